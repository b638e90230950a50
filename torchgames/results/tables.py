"""A fit as tables: its parameters, the players' deviations, and a printed summary."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Observations
from torchgames.data.naming import naming_periods
from torchgames.data.table import Source, read_table
from torchgames.errors import InputError
from torchgames.games.markets.linear import LinearMarket
from torchgames.games.markets.market import CONDUCT_OPEN, Market
from torchgames.likelihood.uncertainty import check_level, standard_errors
from torchgames.losses import deviation_gains
from torchgames.model import InverseGame
from torchgames.neural import NeuralGame
from torchgames.results.record import FitRecord

NOT_ASSESSED = "Whether the data identify it was not assessed."
NO_MONEY = "Nothing sets the unit of money, so it is only relative; prices and quantities that both vary would pin it."
FIXED = "Fixed, not estimated."
VAGUE = 0.3  # a standard error at which the conduct could be either Nash play or collusion
MOVED = "A network moves it from period to period, around this value."


def parameters(fit: FitRecord, level: float) -> pd.DataFrame:
    """An unidentified coefficient shows the value that predictions use and the prior's doubt, but no interval."""
    check_level(level)
    game, derived = fit.game, fit.game.derived(fit.coefficients)
    blocks, positions = {block.name: block for block in game.blocks}, game.split(torch.arange(len(game.centre)))
    sources = {name: name for name in blocks} | {name: block for name, (block, _) in derived.items()}
    source = torch.cat([positions[block] for block in sources.values()])

    def values(coefficients: Tensor) -> Tensor:
        return torch.cat([game.reported(coefficients), *(part for _, part in game.derived(coefficients).values())], -1)

    parts = [{"parameter": [name] * blocks[block].size, **blocks[block].labels} for name, block in sources.items()]
    labels = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    columns = list(dict.fromkeys(["parameter", "firm", "market", *labels]))
    table, estimate = labels.reindex(columns=columns).astype(object).fillna(""), values(fit.coefficients).cpu().numpy()
    notes = np.array(fit.unidentified or [NOT_ASSESSED] * len(game.centre), dtype=object)[source.numpy()]
    error = np.full_like(estimate, np.nan)
    if fit.uncertainty is not None:
        error = standard_errors(values, fit.coefficients, fit.uncertainty.errors).cpu().numpy()
    if "scaled_conduct" in blocks and fit.unidentified:  # it can be known where its two factors are not
        notes[(table["parameter"] == "conduct").to_numpy()] = (
            "" if error[table["parameter"] == "conduct"] < VAGUE else CONDUCT_OPEN
        )
    moved = table["parameter"].isin(fit.model.moved_blocks if isinstance(fit.model, NeuralGame) else [])
    unpinned = (notes != "") & (fit.method == "gmm")  # GMM holds at a value what it cannot estimate
    margin = NormalDist().inv_cdf((1 + level) / 2) * np.where(notes == "", error, np.nan)
    lower, upper = np.where(game.positive.cpu()[source], 0, -np.inf), np.full_like(estimate, np.inf)
    if freedom := fit.memory.get("bounds") or fit.memory.get("freedom"):
        own = slice(len(game.centre))  # derived parameters follow, and have no restrictions
        lower[own], upper[own] = np.maximum(lower[own], freedom["lower"].cpu().numpy()), freedom["upper"].cpu().numpy()
    table = table.assign(
        estimate=estimate,
        std_error=error,
        low=np.maximum(estimate - margin, lower),
        high=np.minimum(estimate + margin, upper),
        identified=pd.Series(notes == "", dtype="boolean").mask(notes == NOT_ASSESSED),
        note=np.select([(error == 0) & ~unpinned, moved], [FIXED, MOVED], notes),
    )
    if not isinstance(game, Market) or game.conduct in (0, "estimate"):
        return table
    given = dict.fromkeys(columns, "") | dict.fromkeys(["estimate", "low", "high"], game.conduct)
    given |= {"parameter": "conduct", "std_error": 0.0, "identified": True, "note": FIXED}
    return pd.concat([table, pd.DataFrame([given]).astype(table.dtypes)], ignore_index=True)


@torch.no_grad()
def deviations(fit: FitRecord, data: Source | Observations) -> pd.DataFrame:
    """Columns: period, the player, `gain` in the fit's unit of utility, and its `share` of all gains."""
    game = fit.game
    observations = data
    if not isinstance(observations, Observations):
        table = read_table(observations, action=game.action_name, known=game.action_labels)
        observations = fit.model.read(game.compact(table) if type(fit.model) is InverseGame else table)
    seen = ~observations.batch.action.isnan()
    if observations.rows is not None:
        seen &= torch.zeros_like(seen).index_put_(tuple(observations.rows), seen.new_ones(()))
    if not seen.any():
        raise InputError(f"deviations need an observed {game.action_name}, and these data have none")
    (coefficients, context), labels = fit.model.resolve(observations.batch.context), observations.periods
    with naming_periods(labels):
        if observations.calendar and isinstance(game, LinearMarket):
            labels, batch = list(observations.calendar.labels), Batch(context, observations.batch.action)
            period, player, gain = _stacked_gains(
                game, coefficients, batch, observations.calendar.period.where(seen, -1)
            )
        else:
            gains = deviation_gains(game, coefficients, observations.batch.action, context).clamp(min=0).cpu()
            period, player = game.per_player(seen.to(game.centre)).cpu().nonzero().T.numpy()
            gain = gains.numpy()[period, player]
    order = np.argsort(-gain, kind="stable")
    found = pd.DataFrame(
        {
            "period": pd.Index(labels).take(period[order]),
            "firm" if "firm" in game.action_labels else "player": pd.Index(game.players).take(player[order]),
            "gain": gain[order],
        }
    )
    return found.assign(share=(found["gain"] / found["gain"].sum()).fillna(0.0))


def _stacked_gains(game: LinearMarket, coefficients: Tensor, batch: Batch, period: Tensor) -> list[np.ndarray]:
    """Periods, players and gains, where a player's links in one row may each be of another `period` (−1 for none)."""
    action = game.complete(coefficients, batch.action.to(coefficients), batch.context)
    response, seen = game.best_response(coefficients, action, batch.context), period >= 0
    gains = game.gains_by_link(coefficients, response, action, batch.context).cpu()[seen].numpy()
    pairs, pair = np.unique((period * len(game.players) + game.owner.cpu())[seen].numpy(), return_inverse=True)
    return [*np.divmod(pairs, len(game.players)), np.bincount(pair, gains).clip(min=0)]


def summary(fit: FitRecord) -> str:
    """One line per block."""
    table, game, facts = parameters(fit, 0.9), fit.game, fit.statistics
    blocks = pd.DataFrame({name: _describe(rows) for name, rows in table.groupby("parameter", sort=False)}).T
    blocks = blocks.drop(
        columns=["identified"] * (fit.unidentified is None) + ["std_error"] * (fit.uncertainty is None)
    )
    players, periods = _counted(len(game.players), "player"), _counted(facts.get("periods", 0), "period")
    head = f"{type(game).__name__} fit by {fit.method}: {players}, {periods}"
    if "iterations" in facts:
        head += f", {'not ' * (not facts.get('converged'))}converged in {_counted(facts['iterations'], 'iteration')}"
    lines = [head, blocks.to_string()]
    lines.append(
        "Parameters are in the data's money." if fit.in_money else "Only the ratios of parameters have a meaning."
    )
    lines += [facts["rests_on"]] if facts.get("rests_on") else []
    if isinstance(fit.model, NeuralGame):
        lines.append(fit.model.describe())
    lines += [fit.lags.describe()] if fit.lags else []
    if unknown := int((~table["identified"]).sum()):
        lines.append(
            f"{unknown:,} of {len(table):,} are not identified; the full table says why. They are left out above, or "
            "in brackets if a block has no others."
        )
    return "\n".join([*lines, *(f"Warning: {message}" for message in fit.warnings)])


def _describe(block: pd.DataFrame) -> dict[str, object]:
    known = block[block["identified"].fillna(True)]
    shown, style = (known, "{:.4g}") if len(known) else (block, "({:.2g})")
    return {
        "count": len(block),
        "identified": len(known),
        **{name: style.format(shown["estimate"].agg(name)) for name in ("min", "median", "max")},
        "std_error": f"{known['std_error'].median():.2g}" if len(known) else "-",
    }


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
