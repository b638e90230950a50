"""Forecasters that know no game theory. They learn period by period, in constant memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

import torchgames as tg
from torchgames.forecasting.clock import Clock

RATES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8])  # of exponential smoothing; each link takes its best so far
REFIT_SHARE, LONGEST_WAIT = 1 / 16, 1024  # weights are fitted anew when the periods have grown by that share
CLOCK_LABELS, LONGEST_CYCLE = 8, 1024
MAX_SHIFTERS, CELLS_AT_ONCE = 12, 100_000
LAGS = 3  # the regressors start with the last value, and the distances to it from the one before and a cycle before
REGRESSIONS = ("regression", "short_regression")
RIDGE = 0.1  # periods' worth of shrinkage toward the last value
HUGE = 1e100  # squares of larger values could overflow

Forecasts = dict[str, np.ndarray]


class Periods(NamedTuple):
    """What the baselines read, each [periods, links]. `play` is NaN where a link is absent or not observed.

    Attributes:
        shifters: [periods, links, shifters], with the link's capacity among them.
        signals: which of the shifters move demand, [shifters].
    """

    play: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shifters: np.ndarray
    signals: np.ndarray

    @classmethod
    def of(cls, game: tg.Game, batch: tg.Batch) -> Periods:
        context = {name: values for name, values in batch.context.items() if name not in game.hidden_shocks}
        feasible, action = game.feasible_set(context), batch.action
        lower, upper = (bound.expand_as(action) for bound in (feasible.lower, feasible.upper))
        own = {name: values for name, values in context.items() if values.shape[:-1] == action.shape}
        if not own and not game.hidden_shocks:  # outside markets, all players share one context
            own = {name: values.reshape(len(action), 1, -1)[..., :MAX_SHIFTERS] for name, values in context.items()}
        own = {"bound": upper[..., None], **own}
        shifters = torch.cat([x.to(action).expand(*action.shape, -1) for x in own.values()], -1)[..., :MAX_SHIFTERS]
        signals = np.concatenate([np.full(values.shape[-1], name == "signal") for name, values in own.items()])
        play = action.where((lower < upper) & (action.abs() < HUGE), torch.nan)
        parts = play, lower, upper, shifters.where(shifters.abs() < HUGE, 0.0)
        return cls._make([*(values.detach().cpu().double().numpy() for values in parts), signals[:MAX_SHIFTERS]])

    def take(self, index: slice) -> Periods:
        return Periods(self.play[index], self.lower[index], self.upper[index], self.shifters[index], self.signals)


@dataclass
class Baselines:
    """The `last` value; exponential `smoothing`; the last `share` of capacity; and two regressions for each link.

    The `short_regression` reads the last value, and the signals then and now. The full `regression` adds the value
    before that, the value a day, week or year before if the periods are dates, and all other shifters and the capacity,
    then and now. Every forecast is moved into the link's bounds, and is NaN for a link that has never been seen. None
    depends on how the periods are split among calls.

    Attributes:
        state: arrays [links, ...], as listed in `_blank`.
        labels: those of the first periods, which tell the length of a cycle.
        count, due: the periods so far, and the count at which the weights are next fitted.
    """

    state: dict[str, np.ndarray] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    count: int = 0
    due: float = 1

    @classmethod
    def fitted(cls, periods: Periods, labels: Sequence[str]) -> Baselines:
        """As after `step` and `freeze`, without the weights in between, which only serve forecasts."""
        baselines = cls(due=CLOCK_LABELS)
        baselines.step(periods.take(slice(CLOCK_LABELS)), labels)
        baselines.due = np.inf
        for start in range(CLOCK_LABELS, len(periods.play), most := max(CELLS_AT_ONCE // periods.play.shape[1], 1)):
            baselines.step(periods.take(slice(start, start + most)), labels[start : start + most])
        baselines.freeze()
        return baselines

    def step(self, periods: Periods, labels: Sequence[str]) -> Forecasts:
        """Forecast each period from those before it, and then learn it. Links that join come after the others."""
        self._widen(periods.play.shape[1], periods.signals)
        parts, done = [], 0
        while done < len(periods.play):
            most = max(CELLS_AT_ONCE // periods.play.shape[1], 1)
            run = slice(done, done + int(min(self.due - self.count, most, len(periods.play) - done)))
            parts.append(self._learn(periods.take(run)))
            self.labels += labels[run][: CLOCK_LABELS - len(self.labels)]
            self.count, done = self.count + run.stop - done, run.stop
            if self.count >= self.due:
                self._refit()
        return _bounded({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, periods)

    def freeze(self) -> None:
        """Fit the weights a last time."""
        self._refit()
        self.due = np.inf

    def ahead(self, periods: Periods) -> Forecasts:
        """Forecast all the periods from now, without reading their play. A regression feeds on its own forecasts."""
        state, cycle = self.state, self.state["recent"].shape[1]
        path = np.concatenate([state["recent"].T, periods.play])[..., None].repeat(len(REGRESSIONS), -1)
        then = _before(periods.shifters, state["shifters"], periods.lower < periods.upper)
        given = np.concatenate([periods.shifters - then[:-1], then[:-1]], -1)
        drift = np.einsum("plk,lrk->plr", given, state["weights"][..., LAGS:]) + state["constant"]
        low, high = np.maximum(periods.lower, -HUGE)[..., None], np.minimum(periods.upper, HUGE)[..., None]
        for now, present in enumerate(low < high):
            last, lags = path[now + cycle - 1], _lags(path[now : now + cycle], cycle)[0]
            forecast = last + drift[now] + (lags * state["weights"][..., :LAGS]).sum(-1)
            path[now + cycle] = np.where(present, forecast.clip(low[now], high[now]), last)
        found = {
            "last": state["recent"][:, -1],
            "smoothing": self._chosen(state["levels"]),
            "share": state["share"] * _capacity(periods),
            **_by_regression(path[cycle:]),
        }
        return _bounded(found, periods)

    def stored(self) -> dict[str, Any]:
        """These keys, and those of `state`, are part of the checkpoint format."""
        state = {name: torch.tensor(values) for name, values in self.state.items()}
        return {"state": state, "labels": self.labels, "count": self.count, "due": self.due}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Baselines:
        state = {name: values.numpy() for name, values in stored["state"].items()}
        return cls(state, stored["labels"], stored["count"], stored["due"])

    def _widen(self, links: int, signals: np.ndarray) -> None:
        if not self.state or self.state["shifters"].shape[1] != len(signals):  # those of other columns are of no use
            self.state = _blank(links, signals, 2)
        elif (known := len(self.state["share"])) < links:
            blank = _blank(links - known, signals, self.state["recent"].shape[1])
            self.state = {name: np.concatenate([values, blank[name]]) for name, values in self.state.items()}

    def _learn(self, periods: Periods) -> Forecasts:
        state, play, seen = self.state, periods.play, ~np.isnan(periods.play)
        cycle, capacity = state["recent"].shape[1], _capacity(periods)
        path = np.concatenate([state["recent"].T[:-1], _before(play, state["recent"][:, -1], seen)])
        shares = _before(play / capacity, state["share"], seen)
        then, levels = _before(periods.shifters, state["shifters"], seen), _smoothed(play, state["levels"])
        last = path[cycle - 1 : -1]
        regressors = np.concatenate([_lags(path[:-1], cycle), periods.shifters - then[:-1], then[:-1]], -1)
        change = np.einsum("plk,lrk->plr", regressors, state["weights"]) + state["constant"]
        found = {
            "last": last,
            "smoothing": self._chosen(levels[:-1]),
            "share": shares[:-1] * capacity,
            **_by_regression(last[..., None] + change),
        }
        self._add(np.concatenate([regressors, (play - last)[..., None]], -1))
        state["squares"] = state["squares"] + np.nansum((levels[:-1] - play[..., None]) ** 2, 0)
        state |= {"recent": path[-cycle:].T, "share": shares[-1], "shifters": then[-1], "levels": levels[-1]}
        return found

    def _add(self, rows: np.ndarray) -> None:
        """Pool the centred moments of rows [periods, links, columns] with the earlier (Chan, Golub and LeVeque)."""
        state, used = self.state, ~np.isnan(rows[..., -1:])
        count, earlier = used.sum(0), state["rows"]
        mean = np.where(used, rows, 0.0).sum(0) / count.clip(min=1)
        centred, gap = np.where(used, rows - mean, 0.0).swapaxes(0, 1), mean - state["mean"]
        share = count / (count + earlier).clip(min=1)
        between = (earlier * share * gap)[:, None] * gap[..., None]
        state["moments"] = state["moments"] + centred.mT @ centred + between
        state["mean"], state["rows"] = state["mean"] + share * gap, earlier + count

    def _refit(self) -> None:
        """A link's regression gives the last value until it has twice as many periods as regressors that vary."""
        state = self.state
        mean, moments, rows = state["mean"][:, None], state["moments"][:, None], state["rows"][:, None].clip(min=1)
        size = np.sqrt(moments.diagonal(0, -2, -1)[..., :-1])
        used = state["reads"] & (size > 1e-9 * np.sqrt(rows) * np.abs(mean[..., :-1]))
        unit, ready = np.where(used, size, np.inf), rows > 2 * used.sum(-1, keepdims=True) + 2
        gram = moments[..., :-1, :-1] / unit[..., None, :] / unit[..., None]
        gram += RIDGE / rows[..., None] * np.eye(unit.shape[-1])
        state["weights"] = ready * np.linalg.solve(gram, moments[..., :-1, -1:] / unit[..., None])[..., 0] / unit
        state["constant"] = ready[..., 0] * (mean[..., -1] - (state["weights"] * mean[..., :-1]).sum(-1))
        state["rate"] = len(RATES) - 1 - state["squares"][:, ::-1].argmin(1)
        self.due = self.count + min(max(int(REFIT_SHARE * self.count), 1), LONGEST_WAIT)
        if len(self.labels) == CLOCK_LABELS and state["recent"].shape[1] == 2:
            cycle = min((ticks for ticks in Clock.of(self.labels).cycles if ticks <= LONGEST_CYCLE), default=2)
            state["recent"] = np.pad(state["recent"], [(0, 0), (cycle - 2, 0)], constant_values=np.nan)

    def _chosen(self, levels: np.ndarray) -> np.ndarray:
        return levels[..., np.arange(len(self.state["rate"])), self.state["rate"]]


def _blank(links: int, signals: np.ndarray, cycle: int) -> dict[str, np.ndarray]:
    """The state of links that have never been seen."""
    short = np.concatenate([np.arange(LAGS) == 0, signals, signals])
    shifters, regressors = len(signals), len(short)
    return {
        "recent": np.full((links, cycle), np.nan),  # the last value as of each period of a cycle, oldest first
        "share": np.full(links, np.nan),
        "shifters": np.zeros((links, shifters)),
        "levels": np.full((links, len(RATES)), np.nan),
        "squares": np.zeros((links, len(RATES))),  # the summed squared errors of each level
        "rate": np.full(links, len(RATES) - 1),
        "rows": np.zeros((links, 1)),  # with `mean` and `moments`, of the regressors and the change that followed
        "mean": np.zeros((links, regressors + 1)),
        "moments": np.zeros((links, regressors + 1, regressors + 1)),
        "reads": np.tile([np.ones_like(short), short], (links, 1, 1)),  # the regressors of each regression
        "weights": np.zeros((links, len(REGRESSIONS), regressors)),
        "constant": np.zeros((links, len(REGRESSIONS))),
    }


def _by_regression(values: np.ndarray) -> Forecasts:
    return dict(zip(REGRESSIONS, np.moveaxis(values, -1, 0), strict=True))


def _before(values: np.ndarray, start: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The latest value that was seen before each period, and after the last, [periods + 1, links, ...]."""
    order = np.arange(len(seen) + 1)[:, None] * np.concatenate([seen[:1], seen])
    return np.concatenate([start[None], values])[np.maximum.accumulate(order), np.arange(seen.shape[1])]


def _lags(path: np.ndarray, cycle: int) -> np.ndarray:
    """The regressors [periods, links, LAGS] that follow each run of `cycle` periods in the path."""
    last, previous, earliest = path[cycle - 1 :], path[cycle - 2 : -1], path[: len(path) - cycle + 1]
    return np.nan_to_num(np.stack([last, previous - last, (earliest - last) * (cycle > 2)], -1))


def _smoothed(play: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The level at each rate before each period, and after the last, [periods + 1, links, rates]."""
    seen = ~np.isnan(play)[..., None]
    known = np.logical_or.accumulate(np.concatenate([~np.isnan(start[None, :, :1]), seen]))
    rates = seen * np.where(known[:-1], RATES, 1.0)
    levels = np.concatenate([np.nan_to_num(start)[None], rates * np.nan_to_num(play)[..., None]])
    for level, earlier, kept in zip(levels[1:], levels, 1 - rates, strict=False):
        level += kept * earlier
    return np.where(known, levels, np.nan)


def _capacity(periods: Periods) -> np.ndarray:
    """One where there is none, so that the last share of it is the last value."""
    return np.where((periods.upper > 1 / HUGE) & (periods.upper < HUGE), periods.upper, 1.0)


def _bounded(found: Forecasts, periods: Periods) -> Forecasts:
    return {name: np.clip(values, periods.lower, periods.upper) for name, values in found.items()}
