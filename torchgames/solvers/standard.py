"""Polyhedra in the one form that the solvers work on: a flat batch, in float64, with rows of unit length."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

CHUNK_ENTRIES = 2**22  # of all the square matrices that a solver holds for one chunk of observations


class Standard(NamedTuple):
    """lower ≤ x ≤ upper, and matrix x ≤ limit with equality where `equal`. An infinite limit is written 0 = 0.

    Attributes:
        lower, upper: [rows, actions].
        matrix: [rows, constraints, actions].
        limit, equal: [rows, constraints].
    """

    lower: Tensor
    upper: Tensor
    matrix: Tensor
    limit: Tensor
    equal: Tensor

    def take(self, rows: Tensor) -> Standard:
        return Standard(*(part[rows] for part in self))

    def in_units(self, unit: Tensor) -> Standard:
        """The same sets for x / unit, with one unit for each, [rows, 1]."""
        return self._replace(lower=self.lower / unit, upper=self.upper / unit, limit=self.limit / unit)

    def excess(self, point: Tensor) -> Tensor:
        """matrix x − limit, [rows, constraints]."""
        return times(self.matrix, point) - self.limit

    def violation(self, point: Tensor) -> Tensor:
        """How far `point` is from satisfying each constraint, [rows, constraints]."""
        excess = self.excess(point)
        return torch.where(self.equal, excess.abs(), excess.clamp(min=0))

    def inside(self, share: Tensor | float = 1.0) -> Tensor:
        """The point nearest zero that keeps `share` of a margin from the bounds: one, or half the way across."""
        margin = share * ((self.upper - self.lower) / 2).clamp(max=1)
        return torch.zeros_like(margin).clamp(self.lower + margin, self.upper - margin)

    def unit(self, reach: Tensor) -> Tensor:
        """The likely size of a solution that would be about `reach` [rows, any] if nothing held it, [rows, 1]."""
        nearest = self.inside(0.0)
        needed = largest(nearest, self.violation(nearest))
        sizes = [_typical(values) for values in (reach, self.upper - self.lower, self.limit)]
        unit = torch.stack(sizes).amin(0).nan_to_num(posinf=0.0).maximum(needed)
        return torch.where(unit > 0, unit, 1.0)


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """As `torch.broadcast_shapes`, which takes a second to import what it needs."""
    return torch.Size(np.broadcast_shapes(*shapes))


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Batched matrix · vector."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def largest(*parts: Tensor) -> Tensor:
    """The largest magnitude in each row of all the parts, [rows, 1]."""
    return torch.cat(parts, -1).abs().amax(-1, keepdim=True)


def _typical(values: Tensor) -> Tensor:
    """The median of each row's finite nonzero magnitudes, or infinity if it has none."""
    values = torch.nn.functional.pad(values.abs(), (0, 1))
    values = values.masked_fill((values == 0) | values.isinf(), torch.nan)
    return values.nanmedian(-1, keepdim=True).values.nan_to_num(nan=torch.inf)
