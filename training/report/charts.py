"""Where things go on a chart. Places are shares of its width or height, so that it fits any screen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

MARGIN = 0.04
EDGES = 40


@dataclass(frozen=True)
class Axis:
    """Calling it places values between 0 and 1."""

    low: float
    high: float

    @classmethod
    def around(cls, *values: Any) -> Self:
        numbers = np.concatenate([np.ravel(part) for part in values]).astype(float)
        numbers = numbers[np.isfinite(numbers)]
        low, high = (float(numbers.min()), float(numbers.max())) if len(numbers) else (0.0, 1.0)
        margin = MARGIN * max(high - low, 1e-3 * abs(high)) or 1.0
        return cls(low - margin, high + margin)

    def __call__(self, values: Any) -> Any:
        return (values - self.low) / (self.high - self.low)

    def ticks(self) -> list[float]:
        """At most six round values."""
        least = (self.high - self.low) / 6
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        return [step * count for count in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def path(values: np.ndarray, axis: Axis) -> str:
    """An SVG path through evenly spaced values in a 1,000 by 100 box, with a gap at each NaN."""
    across, down = np.linspace(0, 1000, len(values)), 100 * (1 - axis(values))
    known = np.isfinite(values)
    joined = np.r_[False, known[:-1]]
    return "".join(
        f"L{x:.0f} {y:.0f}" if join else f"M{x:.0f} {y:.0f}h0"
        for x, y, join in zip(across[known], down[known], joined[known], strict=True)
    )


def network(labels: Mapping[str, Sequence[str]], typical: np.ndarray) -> dict[str, Any]:
    """The largest actions, as edges from their first label to their second; or as bars if they have only one."""
    frame = pd.DataFrame({column: list(map(str, names)) for column, names in labels.items()})
    varied = [column for column in frame if frame[column].nunique() > 1]
    sides = varied[:2] if len(varied) > 1 else list(frame)[:2]
    sizes = pd.Series(typical).groupby([frame[column] for column in sides], sort=False).sum(min_count=1)
    shown = sizes.iloc[np.argsort(-sizes.abs().fillna(0).to_numpy(), kind="stable")[:EDGES]]
    widths = (shown.abs() / shown.abs().max()).fillna(0)
    view: dict[str, Any] = {"sides": sides, "shown": len(shown), "count": len(sizes)}
    if len(sides) == 1:
        return view | {"bars": list(zip(shown.index, shown, widths, strict=True))}
    left, right = (pd.Series(shown.index.get_level_values(level)) for level in (0, 1))
    # Each side is sorted by where its neighbours are, which leaves few crossings.
    heights = pd.Series(pd.factorize(right)[0])
    for _ in range(4):
        starts = _spaced(left, heights)
        ends = _spaced(right, left.map(starts))
        heights = right.map(ends)
    starts = _spaced(left, heights)
    edges = zip(left, right, shown, widths, strict=True)
    return view | {"left": starts.to_dict(), "right": ends.to_dict(), "edges": list(edges)}


def _spaced(names: pd.Series, neighbours: pd.Series) -> pd.Series:
    order = neighbours.groupby(names, sort=False).mean().sort_values(kind="stable").index
    return pd.Series((np.arange(len(order)) + 0.5) / len(order), order)
