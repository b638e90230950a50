"""Observed periods keep their own shocks in a what-if, so that its baseline is what happened."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.games.markets.invertible import InvertibleMarket
from torchgames.games.markets.market import as_market
from torchgames.results.prediction import Rows
from torchgames.results.record import FitRecord
from torchgames.solvers.result import Equilibrium

OwnShocks = Literal["auto", "observed", "none"]


class Observed(NamedTuple):
    """The baseline's play and outcomes, [periods, actions], and the bounds that they were read under."""

    batch: Batch

    @classmethod
    def of(cls, fit: FitRecord, rows: Rows, periods: Tensor, choice: OwnShocks) -> Observed | None:
        """In these periods of the rows. "auto" leaves out what a fit takes for errors of measurement."""
        if choice not in get_args(OwnShocks):
            raise InputError(f"shocks must be one of {', '.join(get_args(OwnShocks))}, not {choice!r}")
        if choice == "none" or (choice == "auto" and not has_shocks(fit)):
            return None
        try:
            observations = observations_in(fit, rows) if fit.game.hidden_shocks else None
        except InputError as error:
            if choice == "observed" or "gmm" in fit.game.methods:
                raise
            notice = f"The rows are played without their own shocks, as their play cannot be read. {error}"
            warnings.warn(notice, FitWarning, stacklevel=2)
            return None
        if observations is None and choice == "observed":
            raise InputError(f"observed shocks need a game that has shocks, and rows with their {fit.game.action_name}")
        return cls(observations.batch.take(periods).like(fit.game.centre)) if observations else None

    def during(self, periods: Tensor) -> Observed:
        return Observed(self.batch.take(periods))

    def shocks(self, game: Game, coefficients: Tensor, context: Context) -> Mapping[str, Tensor]:
        """Under which the play is the equilibrium of the baseline's `context`. Unobserved periods keep its own."""
        plain = {
            name: values
            for name, values in self.on_sale(game, context, context).items()
            if name not in game.hidden_shocks
        }
        implied = game.implied_shocks(coefficients, self.batch._replace(context=plain))
        if market := as_market(game):  # a product keeps its shocks under a new owner
            implied = {name: market.by_product(values, plain) for name, values in implied.items()}
        seen = (self.batch.action.nan_to_num() != 0).any(-1, keepdim=True)
        return {name: torch.where(seen, values, context.get(name, 0.0)) for name, values in implied.items()}

    def as_equilibrium(self, game: Game, coefficients: Tensor) -> Equilibrium | None:
        """The play, if all of it was seen and the game inverts it exactly. There is then nothing to solve."""
        action = self.batch.action
        sold = self.batch.outcomes.get("quantity", 0 * action) > 0
        if not isinstance(as_market(game), InvertibleMarket) or not (sold == (action != 0)).all():
            return None
        action = action.expand(*coefficients.shape[:-2], -1, -1)
        return Equilibrium(action, action.new_zeros(action.shape[:-1]))

    def on_sale(self, game: Game, context: Context, baseline: Context) -> Context:
        """Without the links that the baseline has rows for, and that the observed sales show were not on sale."""
        if (market := as_market(game)) is None:
            return context
        unsold = market.by_product((~market.present(self.batch.context)).long(), baseline) > 0
        unsold &= market.present(baseline) | (market.product is not None)
        return {**context, market.bound_name: context[market.bound_name].masked_fill(unsold, 0.0)}


def has_shocks(fit: FitRecord) -> bool:
    """Whether the fit takes its residuals for shocks that the players saw."""
    if "gmm" in fit.game.methods or fit.memory.get("reliability"):
        return True
    return fit.forecaster is not None and fit.forecaster.found


def observations_in(fit: FitRecord, rows: Rows) -> Observations | None:
    """The rows with what was observed in them, or None if no play was."""
    needed = {fit.game.action_name, *["quantity"] * ("gmm" in fit.game.methods)}
    if rows.table is not None and not all(column in rows.table for column in needed):
        return None
    unneeded = getattr(fit.game, "instruments", ())
    observations = rows.observations if rows.table is None else fit.model.read(rows.table.without(*unneeded))
    return observations if observations.batch.action.nan_to_num().any() else None
