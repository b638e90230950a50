"""Marginal costs, markups, elasticities and diversion ratios at the play that was observed."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context, Observations
from torchgames.data.header import clean
from torchgames.data.table import Source
from torchgames.errors import FitWarning, InputError
from torchgames.games.markets.market import Market, as_market
from torchgames.likelihood.uncertainty import ends
from torchgames.results.prediction import Rows, required_uncertainty
from torchgames.results.record import FitRecord
from torchgames.results.tables import parameters
from torchgames.results.what_if.observed import observations_in
from torchgames.results.what_if.scenario import named


class Trade(NamedTuple):
    """A market as it was observed. What was not is filled in from the model. Tensors are [periods, links]."""

    rows: Rows
    game: Market
    coefficients: Tensor
    context: Context
    price: Tensor
    quantity: Tensor
    seen: Tensor

    @classmethod
    def of(cls, fit: FitRecord, data: Source | Observations, compact: bool = False) -> Trade:
        if (game := as_market(fit.game)) is None:
            raise InputError(
                f"markups and elasticities are for Cournot, Bertrand and Logit, not {type(fit.game).__name__}"
            )
        if not fit.in_money:
            raise InputError(
                "markups and elasticities need a fit in money; fit a table with both prices and quantities"
            )
        if (observations := observations_in(fit, rows := Rows.of(fit, data, compact))) is None:
            raise InputError(
                "markups and elasticities are those of observed rows; give a table with price and quantity"
            )
        context, action, outcomes = observations.batch.like(game.centre)
        coefficients, context = fit.model.resolve(context)
        played = game.complete(coefficients, action, context)
        outcome = game.outcomes(coefficients, played, context)[game.outcome_name]
        measured = outcomes.get(game.outcome_name, outcome)
        known = {game.action_name: played, game.outcome_name: outcome.where(measured.isnan(), measured)}
        seen = game.present(context) & ~action.isnan()
        return cls(rows, game, coefficients, context, known["price"], known["quantity"], seen)


def has_markups(fit: FitRecord) -> bool:
    return fit.in_money and as_market(fit.game) is not None


def assumed_margins(fit: FitRecord) -> str:
    """A warning if most of the slopes, or the conduct, are not identified: markups follow from those."""
    table = parameters(fit, 0.9).query("parameter in ('slope', 'conduct')")
    for name, rows in table.groupby("parameter"):
        if 2 * len(open_rows := rows[~rows["identified"].fillna(True)]) > len(rows):
            return (
                f"The data do not identify the {name}, so marginal costs and markups rest on assumed values, and their "
                f"intervals may miss. {open_rows['note'].iloc[0]}"
            )
    return ""


@torch.no_grad()
def markups(fit: FitRecord, data: Source | Observations, level: float | None) -> pd.DataFrame:
    """A freely chosen price reveals its cost through the first-order conditions. So does a quantity, if the fit finds
    that prices follow it, so that it is no error of measurement. Other costs are the fitted curve's."""
    rows, game, coefficients, context, price, quantity, seen = Trade.of(fit, data, compact=True)
    action = price if game.action_name == "price" else quantity
    exact = fit.memory.get("reliability") and not any(name.endswith("_capacity") for name in context)

    def measures(coefficients: Tensor) -> Tensor:
        cost = game.cost_at(coefficients, action, context)
        if game.action_name == "price" or exact:
            free = (action > 0) & (action < context[game.bound_name])
            cost = (price - game.markups(coefficients, quantity, context)).where(free, cost)
        elasticity = game.elasticities(coefficients, price, quantity, context).where(quantity > 0, torch.nan)
        return torch.stack([cost, price - cost, elasticity], -1)[..., seen, :]

    if doubt := assumed_margins(fit):
        warnings.warn(doubt, FitWarning, stacklevel=5)
    found = _with_ends(fit, measures, coefficients, ("marginal_cost", "markup", "elasticity"), level)
    return rows.with_columns({name: (torch.nan * price).masked_scatter(seen, values) for name, values in found.items()})


@torch.no_grad()
def substitution(
    fit: FitRecord, data: Source | Observations, market: str | None, period: str | None, level: float | None
) -> pd.DataFrame:
    """One row for each ordered pair of products: what a rise in the first's price does to the second's sales."""
    rows, game, coefficients, context, price, quantity, seen = Trade.of(fit, data)
    if game.action_name != "price":
        raise InputError("Cournot firms sell one good at one price, so there are no cross elasticities or diversion")
    at = _chosen(rows.observations.periods, period, "period", default=-1)
    home = game.market == _chosen(game.markets, market, "market", default=0 if len(game.markets) == 1 else None)
    if not len(links := (seen[at] & home).nonzero()[:, 0]):
        raise InputError(f"nothing is observed in that market in period '{rows.observations.periods[at]}'")
    context, price, quantity = {name: values[at] for name, values in context.items()}, price[at], quantity[at]

    def measures(coefficients: Tensor) -> Tensor:
        if coefficients.ndim > 1:
            return torch.stack([measures(draw[0]) for draw in coefficients])
        slopes = game.price_effects(coefficients, quantity, context, links)
        diversion = (-slopes / slopes.diagonal()[:, None]).fill_diagonal_(torch.nan)
        return torch.stack([slopes * price[links, None] / quantity[links], diversion], -1).flatten(0, 1)

    coefficients = coefficients if coefficients.ndim == 1 else coefficients[at]
    found = _with_ends(fit, measures, coefficients, ("elasticity", "diversion"), level)
    first, second = (index.flatten() for index in np.meshgrid(links.cpu(), links.cpu(), indexing="ij"))
    labels = {name: np.array(game.action_labels[name]) for name in ("firm", "product") if name in game.action_labels}
    return pd.DataFrame(
        {name: names[first] for name, names in labels.items()}
        | {f"to_{name}": names[second] for name, names in labels.items()}
        | {name: values.cpu().numpy() for name, values in found.items()}
    )


def _with_ends(
    fit: FitRecord,
    measures: Callable[[Tensor], Tensor],
    coefficients: Tensor,
    names: Sequence[str],
    level: float | None,
) -> dict[str, Tensor]:
    """The `measures` [rows, names] as columns, with the ends of their intervals at any `level`."""
    found = dict(zip(names, measures(coefficients).T, strict=True))
    if level is not None:
        low, high = ends(required_uncertainty(fit).sample(measures, coefficients, fit.game), level)
        for place, name in enumerate(names):
            found[f"{name}_low"], found[f"{name}_high"] = low[:, place], high[:, place]
    return found


def _chosen(names: list[str], name: object, kind: str, default: int | None) -> int:
    if name is None and default is not None:
        return default
    if (wanted := clean(str(name))) not in names:
        fault = f"name one {kind}" if name is None else f"unknown {kind} '{wanted}'"
        raise InputError(f"{fault}; there are {named(names)}")
    return names.index(wanted)
