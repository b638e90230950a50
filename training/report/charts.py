"""Where things go on a chart. Places are shares of its width or height, so that it fits any screen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

MARGIN = 0.04
EDGES, ROADS, NAMED_JUNCTIONS = 40, 1_000, 50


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


def two_sided(labels: pd.DataFrame, sizes: np.ndarray) -> dict[str, Any]:
    """The largest rows, as edges from their first label to their second; or as bars if they have only one."""
    frame = labels.astype(str).reset_index(drop=True)
    varied = [column for column in frame if frame[column].nunique() > 1]
    sides = varied[:2] if len(varied) > 1 else list(frame)[:2]
    totals = pd.Series(sizes).groupby([frame[column] for column in sides], sort=False).sum(min_count=1)
    shown, widths = _largest(totals, EDGES)
    view: dict[str, Any] = {"sides": sides, "shown": len(shown), "count": len(totals)}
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


def road_map(starts: Sequence[str], ends: Sequence[str], sizes: np.ndarray) -> dict[str, Any]:
    """The busiest roads, with junctions placed by classical scaling of the number of roads between them."""
    from scipy.sparse import coo_array, csgraph

    shown, widths = _largest(pd.Series(sizes), ROADS)
    numbers, names = pd.factorize(np.asarray([starts, ends])[:, shown.index].ravel())
    start, end = numbers.reshape(2, -1)
    graph = coo_array((np.ones(len(start)), (start, end)), shape=(len(names), len(names)))
    hops = csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True)
    squares = np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 1, hops) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    directions = np.linalg.eigh(centred).eigenvectors[:, [0, min(1, len(names) - 1)]]
    places = np.stack([Axis.around(direction)(direction) for direction in directions.T], 1)
    return {
        "shown": len(shown),
        "count": len(sizes),
        "roads": list(zip(places[start].tolist(), places[end].tolist(), widths, strict=True)),
        "junctions": dict(zip(names, places.tolist(), strict=True)) if len(names) <= NAMED_JUNCTIONS else {},
    }


def _largest(sizes: pd.Series, count: int) -> tuple[pd.Series, pd.Series]:
    """The largest sizes, and each as a share of the first."""
    shown = sizes.iloc[np.argsort(-sizes.abs().fillna(0).to_numpy(), kind="stable")[:count]]
    return shown, (shown.abs() / shown.abs().max()).fillna(0)


def _spaced(names: pd.Series, neighbours: pd.Series) -> pd.Series:
    order = neighbours.groupby(names, sort=False).mean().sort_values(kind="stable").index
    return pd.Series((np.arange(len(order)) + 0.5) / len(order), order)
