"""Forecasts of play under hidden shocks that persist.

The gap between observed play and the equilibrium without shocks is the shocks' effect, plus noise. A pooled
autoregression forecasts it, at each horizon directly (Marcellino, Stock and Watson, 2006). The result is given as the
shocks under which that play is the equilibrium, so what-ifs and intervals can start from it.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.forecasting.clock import LONGEST_GAP, Clock
from torchgames.forecasting.combination import combination, plain_forecasts
from torchgames.forecasting.features import EVER, LAST, SLOW, Features, features
from torchgames.forecasting.filters import Filters, censored, on_grid
from torchgames.forecasting.history import History
from torchgames.forecasting.regression import pooled_regression
from torchgames.forecasting.series import Series
from torchgames.likelihood.persistence import Autocorrelation, autocorrelation
from torchgames.model import InverseGame

FORGOTTEN = 0.1  # the autocorrelation below which a forecast of the shocks would add more noise than it removes
FEWEST_ERRORS = 200
STEADY = 0.25  # the weight of a series' usual volatility beside its recent one


class Horizon(NamedTuple):
    """What was learned for one horizon.

    Attributes:
        weights: [responses, features]; empty if no shock lasts so long.
        shares: of this forecast and of the plain ones in their combination, [responses, forecasts].
        trust: the share of the game's response to a link's own shifters that the weights only correct.
        spread, errors: the size of each action's error per unit of volatility, [actions]; past errors in that unit.
    """

    weights: np.ndarray
    shares: np.ndarray
    trust: float
    spread: np.ndarray
    errors: np.ndarray


class Forecaster:
    """Learns from a history how its shocks persist. It does not change; `after` gives one that has seen more.

    Attributes:
        found: whether the history shows shocks that persist or recur. If not, a forecast is the plain equilibrium.
        persistence: the residuals' autocorrelation from one tick to the next.
        cycles: the lengths in ticks of the calendar's cycles that the history holds twice.
    """

    def __init__(self, model: InverseGame, history: History) -> None:
        self.clock, self.last = Clock.of(history.periods), history.labels[-1]
        ticks = self.clock.ticks(history.periods)
        kept = ticks > ticks[-1] - 2 * LONGEST_GAP
        self._batch, self._ticks = history.batch.take(torch.from_numpy(kept)), ticks[kept] - ticks[kept][0]
        self._series = Series(model, self._batch)
        self.cycles = [length for length in self.clock.cycles if length + max(2, length / 8) <= self._ticks[-1]]
        residuals = torch.from_numpy(on_grid(self._series.residuals, self._ticks))
        tests = [autocorrelation(residuals, lag) for lag in (1, *self.cycles)]
        self.found = (
            history.shocks
            and bool(model.game.hidden_shocks)
            and (any(test.significant for test in tests) or self._series.outdone)
        )
        self.persistence, self._cyclical = tests[0].value, any(test.significant for test in tests[1:])
        self._horizons: dict[int, Horizon] = {}
        if self.found:
            series = self._series.observed(self._batch, self._ticks)
            exact = np.where(series["least"] == series["most"], series["least"], np.nan).reshape(len(self._ticks), -1)
            lasting = autocorrelation(torch.from_numpy(on_grid(exact, self._ticks))).value
            self._lasting = max(self.persistence, lasting)
            self._past = self._learned = Filters(self._on_clock(series, self._ticks, np.zeros_like(series["least"][0])))
            self._horizon(1)
            self._features(
                self._past, self._batch.take(slice(1)).context, self._ticks[:1], np.full(1, 2)
            )  # starts all filters

    def after(self, batch: Batch, labels: Sequence[str]) -> Forecaster:
        """With these further periods in its state, and the same weights."""
        later = copy.copy(self)
        later.last = labels[-1]
        if self.found:
            ticks = self.clock.gaps([self.last, *labels]).cumsum() - 1
            latest, shocks = (self._past.series[name][-1] for name in ("play", "shocks"))
            more = self._on_clock(self._series.observed(batch, ticks, latest), ticks, shocks)
            later._past = self._past.extended(more, max(self.cycles, default=1) + 1)
        return later

    def ahead(self, context: Context, horizons: np.ndarray) -> Context:
        """The context [periods, ...] with the shocks forecast so many ticks from now. A horizon of zero gets none."""
        if not self.found or not horizons.any():
            return context
        shocks = self._shocks(self._past, context, np.full_like(horizons, self._past.end - 1), horizons.clip(min=1))
        later = torch.from_numpy(horizons > 0)[:, None]
        return {**context, **{name: values * later.to(values) for name, values in shocks.items()}}

    def unexplained(self) -> Autocorrelation:
        """What persists in the errors of the history's forecasts one tick ahead."""
        errors = self._horizon(1).errors if self.found else self._series.residuals
        return autocorrelation(torch.from_numpy(on_grid(errors, self._ticks)))

    def along(self, batch: Batch, labels: Sequence[str]) -> Context:
        """The batch's context, with each period's shocks forecast from the periods before it."""
        if not self.found:
            return batch.context
        gaps = self.clock.gaps([self.last, *labels])
        origins = self._past.end - 1 + gaps.cumsum() - gaps
        return {**batch.context, **self._shocks(self.after(batch, labels)._past, batch.context, origins, gaps)}

    def margin(self, horizons: np.ndarray, level: float) -> Tensor:
        """The distance from a forecast [periods, actions] within which a share `level` of observations fall.

        It is the conformal quantile of past errors, each in units of its action's volatility at the time. Errors of a
        fit with barely more observations than coefficients say little, so it is then at least that of the last value.
        """
        margin = self._margin(horizons, level)
        if self._series.overfitted:
            margin = np.maximum(margin, _conformal(self._series.changes, level))
        return torch.from_numpy(margin)

    def _margin(self, horizons: np.ndarray, level: float) -> np.ndarray:
        if not self.found:
            return np.tile(_conformal(self._series.errors, level), (len(horizons), 1))
        recent = self._volatility(self._past, np.array([self._past.end - 1]))[0] * self._series.unit[: self._actions]
        learned = [self._horizon(int(ticks)) for ticks in horizons.clip(min=1)]
        widths = {id(each): recent * each.spread * _quantile(each.errors, level) for each in learned}
        return np.stack([widths[id(each)] for each in learned])

    @property
    def _actions(self) -> int:
        return self._batch.action.shape[-1]

    def _on_clock(self, series: dict[str, np.ndarray], ticks: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
        """With the filtered shocks, which were `before` a tick before the first, in place of their bounds."""
        series = {name: on_grid(values, ticks) for name, values in series.items()}
        series["shocks"] = censored(series.pop("least"), series.pop("most"), self._lasting, before)
        return series

    def _shocks(self, past: Filters, context: Context, origins: np.ndarray, horizons: np.ndarray) -> dict[str, Tensor]:
        now, found = self._features(past, context, origins, horizons)
        values, plain = found.level + now["game"], plain_forecasts(past, origins, now["capacity"])
        for ticks in np.unique(horizons):
            rows, (weights, shares, trust, *_) = horizons == ticks, self._horizon(int(ticks))
            if not weights.size:
                values[rows] = np.nan
                continue
            values[rows] += (found.values[rows, :, : weights.shape[1]] * weights).sum(-1) + trust * now["own"][rows]
            values[rows] = values[rows] * shares[:, 0] + (plain[rows] * shares[:, 1:]).sum(-1)
        # Of a link that has never been seen, and of a time beyond the shocks' memory, the game alone speaks.
        return self._series.shocks_behind(np.where(np.isnan(values), now["own"] + now["game"], values), context)

    def _features(
        self, past: Filters, context: Context, origins: np.ndarray, horizons: np.ndarray
    ) -> tuple[dict[str, np.ndarray], Features]:
        now = self._series.given(context)
        left = self._lasting ** horizons[:, None]
        carried = self._series.effect(left[..., None] * np.nan_to_num(past.at("shocks", origins)), context)
        residual = np.nan_to_num(past.mean("residual", origins, LAST))
        now["replay"] = carried - now["game"] - now["own"] - left * residual
        return now, features(past, origins, horizons, now, self.cycles)

    def _horizon(self, ticks: int) -> Horizon:
        """Horizons that differ by less than a factor of √2 share their weights, and none outlasts the history."""
        ticks = min(ticks if ticks in self.cycles else round(2 ** (round(2 * np.log2(ticks)) / 2)), self._reach)
        if ticks not in self._horizons:
            self._horizons[ticks] = self._learn(ticks) if self._remembers(ticks) else self._forgetful()
        return self._horizons[ticks]

    def _remembers(self, ticks: int) -> bool:
        if ticks == 1 or self._cyclical or self._lasting**ticks > FORGOTTEN:
            return True
        slow = autocorrelation(torch.from_numpy(on_grid(self._series.residuals, self._ticks)), ticks)
        return slow.significant and slow.value > FORGOTTEN

    def _forgetful(self) -> Horizon:
        errors = self._series.errors / self._series.unit[: self._actions] / self._volatility(self._learned, self._ticks)
        return Horizon(np.empty(0), np.empty(0), 1.0, spread := _mean_size(errors), errors / spread)

    def _learn(self, ticks: int) -> Horizon:
        origins, past, lasting = self._ticks - ticks, self._learned, self.persistence ** (ticks - 1)
        now, found = self._features(past, self._batch.context, origins, np.full_like(origins, ticks))
        target = past.at("play", self._ticks) - found.level - (1 - lasting) * now["own"]
        kinds, overlap = self._series.kinds, (ticks + 2) / 3  # errors that span the same periods are correlated
        fits = [
            pooled_regression(found.values[:, kind], target[:, kind], lasting * found.mean, found.deviation, overlap)
            for kind in kinds
        ]
        plain = past.at("value", self._ticks)[..., None] - plain_forecasts(past, origins, now["capacity"])
        errors = np.concatenate([np.concatenate([fit.errors for fit in fits], 1)[..., None], plain], -1)
        shares = np.concatenate([combination(errors[:, kind], overlap) for kind in kinds])
        errors = self._series.within_bounds((errors * shares).sum(-1)[:, : self._actions], self._batch)
        errors /= self._volatility(past, origins)
        weights, spread = np.concatenate([fit.weights for fit in fits]), _mean_size(errors)
        return Horizon(weights, shares, 1 - lasting, spread, errors / spread)

    @property
    def _reach(self) -> int:
        return max(self._learned.end // 4, 1)

    def _volatility(self, past: Filters, origins: np.ndarray) -> np.ndarray:
        recent, usual = (np.nan_to_num(past.mean("movement", origins, decay), nan=1.0) for decay in (SLOW, EVER))
        return (recent + STEADY * usual + STEADY**2)[:, : self._actions]


def _conformal(errors: np.ndarray, level: float) -> np.ndarray:
    """The size that a share `level` of such errors [periods, actions] stay within, [actions]."""
    spread = _mean_size(errors)
    return spread * _quantile(errors / spread, level)


def _mean_size(errors: np.ndarray) -> np.ndarray:
    """Each column's mean absolute value, with two observations' worth of the median column's. Never zero."""
    sums, counts = np.nansum(np.abs(errors), 0), (~np.isnan(errors)).sum(0)
    usual = np.median((sums / counts.clip(min=1))[sums > 0]) if sums.any() else 1.0
    return (sums + 2 * usual) / (counts + 2)


def _quantile(errors: np.ndarray, level: float) -> float:
    """Of the sizes of the latest errors [periods, actions], which are the most like those to come."""
    sizes = np.abs(errors[~np.isnan(errors)])
    sizes = sizes[-max(len(sizes) // 2, FEWEST_ERRORS) :]
    return float(np.quantile(sizes, min(level * (1 + 1 / len(sizes)), 1))) if len(sizes) else np.inf
