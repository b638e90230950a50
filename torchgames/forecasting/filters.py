"""Exponential smoothing of series with gaps, which can go on from where it stopped."""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernels_suit
from torchgames.kernels.filters import censored_levels, discounted_sums

Key = tuple[str, float, int]  # a series, the factor on its past, and the lag at which it recurs


class Filters:
    """Named series [ticks, ...] on a regular clock, with NaN for what is missing. Extending makes a new one.

    Attributes:
        start, end: the first tick that is still held, and the one after the last.
    """

    def __init__(self, series: dict[str, np.ndarray], start: int = 0) -> None:
        self.series, self.start = series, start
        self.end = start + len(next(iter(series.values())))
        self._sums: dict[Key, np.ndarray] = {}

    def at(self, name: str, ticks: np.ndarray) -> np.ndarray:
        return self._rows(self.series[name], ticks)

    def mean(self, name: str, ticks: np.ndarray, decay: float, lag: int = 1) -> np.ndarray:
        """Σ_k decay^k x[tick − k · lag] over the values that are there, divided by the sum of their weights."""
        if (key := (name, decay, lag)) not in self._sums:
            assert self.start == 0, "a filter cannot begin once its series' start is forgotten"
            self._sums[key] = _discounted(self.series[name], decay, np.zeros((lag, 2, *self.series[name].shape[1:])))
        sums = self._rows(self._sums[key], ticks)
        return sums[:, 0] / np.where(sums[:, 1] > 1e-200, sums[:, 1], np.nan)

    def extended(self, more: dict[str, np.ndarray], keep: int) -> Filters:
        """The last `keep` ticks, and then `more`. `keep` is at least every lag."""
        series = {name: np.concatenate([values[-keep:], more[name]]) for name, values in self.series.items()}
        longer = Filters(series, max(self.end - keep, self.start))
        for key, sums in self._sums.items():
            name, decay, lag = key
            before = sums[-lag:]
            if len(before) < lag:
                before = np.concatenate([np.zeros((lag - len(before), *before.shape[1:])), before])
            longer._sums[key] = np.concatenate([sums[-keep:], _discounted(more[name], decay, before)])
        return longer

    def _rows(self, values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        if len(ticks) == 1 and (row := int(ticks[0]) - self.start) >= 0:  # as in a live stream, where each call counts
            return values[row][None]
        rows = values[np.maximum(ticks - self.start, 0)]
        rows[ticks < self.start] = np.nan
        return rows


def on_grid(values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Rows [periods, ...] at their rising `ticks`, with NaN between them."""
    grid = np.full((ticks[-1] + 1, *values.shape[1:]), np.nan)
    grid[ticks] = values
    return grid


def censored(lower: np.ndarray, upper: np.ndarray, decay: float, before: np.ndarray) -> np.ndarray:
    """The likeliest path [ticks, ...] of an autoregression after `before`, given bounds on it at each tick.

    Where the bounds meet, it was observed; where they are NaN, it decays.
    """
    if kernels_suit():
        flat = (_flat(lower), _flat(upper), float(decay), np.ascontiguousarray(before).ravel())
        return censored_levels(*flat).reshape(lower.shape)
    return np.stack(
        [before := np.fmin(np.fmax(decay * before, low), high) for low, high in zip(lower, upper, strict=True)]
    )


def _discounted(values: np.ndarray, decay: float, before: np.ndarray) -> np.ndarray:
    """The discounted sums of the values and of their weights, [ticks, 2, ...], after a lag's such rows `before`."""
    if kernels_suit():
        flat = before.reshape(len(before), 2, values[0].size)
        return discounted_sums(_flat(values), decay, flat).reshape(len(values), *before.shape[1:])
    sums = np.concatenate([before, np.stack([np.nan_to_num(values), ~np.isnan(values)], 1)])
    for tick in range(len(values)):
        sums[len(before) + tick] += decay * sums[tick]
    return sums[len(before) :]


def _flat(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(len(values), values[0].size)
