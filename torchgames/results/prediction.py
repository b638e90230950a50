"""Predicted play, row by row."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context, Observations
from torchgames.data.frames import assigned
from torchgames.data.naming import naming_periods
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.games.markets.market import Market, as_market
from torchgames.games.shortcut import Period
from torchgames.likelihood.uncertainty import Uncertainty, check_level, ends
from torchgames.model import InverseGame
from torchgames.results.newcomers import Newcomers, admits, strangeness, unobserved, with_newcomers
from torchgames.results.record import FitRecord

CELLS_PER_INTERVAL = 20_000  # periods are taken this many actions at a time, as each needs hundreds of draws


class Rows(NamedTuple):
    """Data to predict: its rows as a frame, its contexts, and the (period, action) index of each row, [2, rows]."""

    frame: pd.DataFrame
    observations: Observations
    cells: Tensor
    table: Table | None = None

    @classmethod
    def of_period(cls, frame: pd.DataFrame, period: Period) -> Rows:
        cells = torch.from_numpy(np.array([0 * period.links, period.links]))
        return cls(frame, Observations(*period.batch, periods=[period.label or ""], rows=cells), cells)

    @classmethod
    def of(cls, fit: FitRecord, data: Source | Observations | Rows, compact: bool = False) -> Rows:
        """`compact` allows a stacked grid, for an answer that is given row by row and needs no forecast."""
        game = fit.game
        if isinstance(data, Rows):
            return data
        if not isinstance(data, Observations):
            table = read_table(data, action=game.action_name, known=game.action_labels)
            table = game.compact(table) if compact and type(fit.model) is InverseGame else table
            observations = fit.model.read(unobserved(game, table))
            assert observations.rows is not None
            for column in fit.statistics.get("limits", ()):
                if column not in table and column not in game.given:
                    notice = f"{table.name} has no column '{column}', which the fit's data had, so none applies here."
                    warnings.warn(notice, FitWarning, stacklevel=4)
            frame = data if isinstance(data, pd.DataFrame) and len(data) == len(table) else table.frame()
            return cls(frame, observations, observations.rows, table)
        index = torch.ones_like(data.batch.action, device="cpu").nonzero().T if data.rows is None else data.rows
        period, action = index.numpy()
        labels = {name: np.asarray(names, dtype=object)[action] for name, names in game.action_labels.items()}
        return cls(pd.DataFrame({"period": np.asarray(data.periods, dtype=object)[period], **labels}), data, index)

    def with_columns(self, columns: dict[str, Tensor]) -> pd.DataFrame:
        """The frame with these [periods, actions] as new columns. A column of the user's that is in the way is kept."""
        renamed = {}
        for header in self.frame.columns.tolist():
            if str(header).strip().lower() in columns:
                renamed[header] = f"{header}_given"
                while renamed[header] in self.frame:
                    renamed[header] += "_given"
                warnings.warn(f"The table's own '{header}' is kept as '{renamed[header]}'.", FitWarning, stacklevel=4)
        period, action = self.cells.numpy()
        added = {name: values.numpy(force=True)[period, action] for name, values in columns.items()}
        return assigned(self.frame.rename(columns=renamed) if renamed else self.frame, added)


def _has_shocks(fit: FitRecord) -> bool:
    return bool(fit.forecaster and fit.forecaster.found)


def horizons(fit: FitRecord, periods: Sequence[str]) -> np.ndarray:
    """By how many ticks each period follows the fitted ones; zero if it does not."""
    if fit.history is None or set(fit.history.labels).issuperset(periods) or fit.forecaster is None:
        return np.zeros(len(periods), dtype=int)
    return fit.forecaster.clock.horizons(fit.forecaster.last, fit.history.labels, list(map(str, periods)))


def forecast_context(fit: FitRecord, context: Context, ahead: np.ndarray) -> Context:
    """With the hidden shocks that are forecast so many ticks ahead."""
    return fit.forecaster.ahead(context, ahead) if ahead.any() and fit.forecaster else context


@torch.no_grad()
def predict(
    fit: FitRecord,
    data: Source | Observations | Rows,
    level: float | None = None,
    forecast_level: float | None = None,
    newcomers: Newcomers = "refuse",
    next_period: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Given the frame of the `next_period`, the rows follow the fitted ones whatever their label, and fill it."""
    smaller, known = fit.game, len(fit.game.owner)
    if admits(newcomers) and not isinstance(data, Observations | Rows):
        fit = with_newcomers(fit, unobserved(fit.game, read_table(data, action=fit.game.action_name)))
    rows, game = Rows.of(fit, data, compact=forecast_level is None and not _has_shocks(fit)), fit.game
    ahead = horizons(fit, rows.observations.periods)
    if next_period is not None:
        rows, ahead = rows._replace(frame=next_period), ahead.clip(min=1)
    coefficients, context = fit.model.resolve(rows.observations.batch.context)
    context = forecast_context(fit, context, ahead)
    with naming_periods(rows.observations.periods, rows.table):
        equilibrium = game.equilibrium(coefficients, context)
    for message in doubts(fit, equilibrium.unique):
        warnings.warn(message, FitWarning, stacklevel=4)
    action = equilibrium.action.expand_as(rows.observations.batch.action)
    columns = {"predicted": action}
    if level is not None:
        low, high = _interval(game, required_uncertainty(fit), coefficients, context, len(action), level)
        columns |= {"low": low.minimum(action), "high": high.maximum(action)}
    if forecast_level is not None:
        check_level(forecast_level)
        if fit.forecaster is None:
            raise InputError("a forecast interval rests on past errors, and this fit has kept none; fit again")
        margin, feasible = fit.forecaster.margin(ahead, forecast_level).to(action), game.feasible_set(context)
        margin = margin * _optimism(fit)
        if len(game.owner) > known and isinstance(game, Market) and coefficients.ndim == 1:
            doubt = strangeness(smaller, game, coefficients)  # past errors are those of known firms alone
            low, high = _interval(game, doubt, coefficients, context, len(action), forecast_level)
            margin = margin.hypot((high - action).maximum(action - low))
        low, high = (end.clamp(feasible.lower, feasible.upper) for end in (action - margin, action + margin))
        columns |= {"forecast_low": low, "forecast_high": high}
    if admits(newcomers) and (next_period is None or len(game.owner) > known):
        columns["newcomer"] = (torch.arange(len(game.owner)) >= known).expand_as(action)
    if fit.in_money:
        if (market := as_market(game)) and "intercept" in market.gauges and _is_open(fit, "intercept"):
            notice = "Some intercepts are not identified, so the outcomes in their markets may rest on assumed values."
            warnings.warn(notice, FitWarning, stacklevel=4)
        columns |= {
            f"predicted_{name}": values for name, values in game.outcomes(coefficients, action, context).items()
        }
    return rows.with_columns(columns)


def doubts(fit: FitRecord, unique: bool) -> list[str]:
    """Why predictions of this fit should not be taken at face value."""
    cases = {
        "The equilibrium may not be unique: this is one, and others may exist.": not unique,
        "The fit has collapsed, so its predictions mean nothing.": fit.statistics.get("collapsed"),
    }
    return [message for message, applies in cases.items() if applies]


def required_uncertainty(fit: FitRecord) -> Uncertainty:
    if fit.uncertainty is None:
        cure = "fit with the method 'likelihood'" if "likelihood" in fit.game.methods else "this game has none"
        raise InputError(f"intervals need a likelihood fit, and this one is by '{fit.method}'; {cure}")
    return fit.uncertainty


def _optimism(fit: FitRecord) -> float:
    """The factor by which errors on new periods exceed those on the fitted ones, beyond what the forecaster knows."""
    if "optimism" not in fit.statistics and type(fit.model) is not InverseGame:
        notice = (
            "These intervals rest on periods that the network has seen, so may be too narrow; give as_fit held_out."
        )
        warnings.warn(notice, FitWarning, stacklevel=5)
    return fit.statistics.get("optimism", 1.0)


def _is_open(fit: FitRecord, block: str) -> bool:
    """Whether any coefficient of the block is marked as not identified."""
    marks = torch.tensor([bool(reason) for reason in fit.unidentified or [""] * len(fit.game.centre)])
    return bool(fit.game.split(marks)[block].any())


def _interval(
    game: Game, uncertainty: Uncertainty, coefficients: Tensor, context: Context, periods: int, level: float
) -> tuple[Tensor, Tensor]:
    def of(part: Context) -> Tensor:
        sample = uncertainty.sample(lambda draws: game.equilibrium(draws, part).action, coefficients, game)
        feasible = game.feasible_set(part)
        return ends(sample, level).clamp(feasible.lower, feasible.upper)

    groups = torch.arange(periods).split(max(CELLS_PER_INTERVAL // len(game.owner), 1))
    low, high = torch.cat([of({name: values[group] for name, values in context.items()}) for group in groups], 1)
    return low, high
