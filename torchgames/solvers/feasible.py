"""Feasible sets of joint actions, batched over observations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.solvers.interior import solve_on_polyhedra
from torchgames.solvers.linear import maximise_linear
from torchgames.solvers.result import first_period, tolerance
from torchgames.solvers.standard import CHUNK_ENTRIES, Standard, broadcast, times

EMPTY = "the feasible set is empty: its constraints contradict each other"
UNBOUNDED = "the feasible set is unbounded in a direction that pays; give each action a finite bound"


class FeasibleSet(Protocol):
    """A closed convex set of joint actions for each observation, inside the box [lower, upper], both [..., actions]."""

    @property
    def lower(self) -> Tensor: ...

    @property
    def upper(self) -> Tensor: ...

    def project(self, point: Tensor) -> Tensor:
        """The nearest feasible point, [..., actions]."""

    def maximise(self, direction: Tensor) -> Tensor:
        """A feasible x that maximises direction · x, [..., actions]."""


@dataclass(frozen=True)
class Polyhedron:
    """{x : lower ≤ x ≤ upper, matrix x ≤ limit}. Bounds and limits may be infinite.

    Its methods raise `SolverError` where there is no answer. With a matrix they are not differentiated.

    Attributes:
        lower, upper: [..., actions].
        matrix: [constraints, actions] or [..., constraints, actions], or None for a box.
        limit: [..., constraints].
        equal: whether matrix x = limit instead, as for a simplex; for all constraints, or for each, [constraints].
    """

    lower: Tensor
    upper: Tensor
    matrix: Tensor | None = None
    limit: Tensor | None = None
    equal: Tensor | bool = False

    @property
    def shape(self) -> torch.Size:
        """[..., actions], over all that is batched."""
        shapes: list[tuple[int, ...]] = [self.lower.shape, self.upper.shape]
        if self.matrix is not None and self.limit is not None:
            shapes += [(*self.matrix.shape[:-2], 1), (*self.limit.shape[:-1], 1)]
        return broadcast(*shapes)

    def project(self, point: Tensor) -> Tensor:
        _require(self.lower <= self.upper, EMPTY)
        nearest = point.clamp(self.lower, self.upper)
        if self.matrix is None or self.limit is None:
            return nearest
        shape = broadcast(self.shape, point.shape)
        excess = times(self.matrix.to(nearest), nearest.expand(shape)) - self.limit
        rounding = 4 * torch.finfo(nearest.dtype).eps * times(self.matrix.abs().to(nearest), nearest.abs())
        outside = ~(
            torch.where(torch.as_tensor(self.equal, device=excess.device), excess.abs(), excess) <= rounding
        ).all(-1)
        points, nearest = (values.detach().expand(shape).reshape(-1, shape[-1]).clone() for values in (point, nearest))
        for rows, sets in self.chunks(shape[:-1], rows=outside.flatten().nonzero()[:, 0]):
            found = solve_on_polyhedra(points[rows].double().neg().add, sets, torch.finfo(torch.float64).eps)
            converged = found.residual[:, None] <= tolerance(nearest.dtype)
            nearest[rows] = found.point.where(converged, torch.nan).to(nearest)
        _require(nearest.view(shape).isfinite(), f"{EMPTY}, or the point to project is not finite")
        return nearest.view(shape).clamp(self.lower, self.upper)

    def maximise(self, direction: Tensor) -> Tensor:
        _require(self.lower <= self.upper, EMPTY)
        if self.matrix is None:
            indifferent = self.lower.where(self.lower.isfinite(), self.upper.clamp(max=0))
            best = torch.where(direction > 0, self.upper, torch.where(direction < 0, self.lower, indifferent))
            _require(best.isfinite(), UNBOUNDED)
            return best
        shape = broadcast(self.shape, direction.shape)
        directions = direction.detach().expand(shape).reshape(-1, shape[-1])
        _require(directions.view(shape).isfinite(), "the direction to maximise is not finite")
        best = torch.empty_like(directions)
        for rows, sets in self.chunks(shape[:-1]):
            best[rows] = maximise_linear(directions[rows].double(), sets).to(best)
        if best.isnan().any():
            self.project(torch.zeros_like(self.lower))  # to tell the two failures apart
        _require(best.view(shape).isfinite(), UNBOUNDED)
        return best.view(shape).clamp(self.lower, self.upper)

    def unilateral(self, action: Tensor, owner: Tensor) -> Polyhedron:
        """The product of the sets that each player has while the others keep to `action`.

        A constraint on several players becomes one for each. If `action` breaks it, they may stay where they are.
        """
        if self.matrix is None or self.limit is None:
            return self
        owns = torch.nn.functional.one_hot(owner).T.bool()
        touches = (self.matrix != 0).reshape(-1, *self.matrix.shape[-2:]).any(0)
        involved = (touches[:, None] & owns).any(-1)
        if not (shared := involved.sum(-1) > 1).any():
            return self
        row, player = involved.nonzero().T
        matrix, equal = self.matrix[..., row, :] * owns[player], (torch.zeros_like(shared) | self.equal)[row]
        spare = (self.limit - times(self.matrix, action)).clamp(min=0)[..., row].masked_fill(equal, 0.0)
        limit = torch.where(shared[row], times(matrix, action) + spare, self.limit[..., row])
        return replace(self, matrix=matrix, limit=limit, equal=equal)

    def chunks(
        self, leading: torch.Size, scale: Tensor | None = None, rows: Tensor | None = None
    ) -> Iterator[tuple[Tensor, Standard]]:
        """The sets for x / scale, broadcast to `leading` and flattened, a few `rows` at a time with their indices."""
        lower, upper = torch.broadcast_tensors(self.lower, self.upper)
        size = lower.shape[-1]
        matrix = lower.new_zeros(0, size) if self.matrix is None else self.matrix
        limit = lower.new_zeros(0) if self.limit is None else self.limit
        count, scale = matrix.shape[-2], lower.new_ones(size) if scale is None else scale
        equal = torch.as_tensor(self.equal, dtype=torch.bool, device=lower.device)
        leading = leading or torch.Size([1])
        rows = torch.arange(leading.numel(), device=lower.device) if rows is None else rows

        def pick(values: Tensor, part: Tensor, *trailing: int) -> Tensor:
            return values.detach().expand(*leading, *trailing)[torch.unravel_index(part, leading)].double()

        for part in rows.split(max(CHUNK_ENTRIES // (size + count) ** 2, 1)) if len(rows) else ():
            bound = pick(limit, part, count)
            absent = bound == torch.inf
            normals = (pick(matrix, part, count, size) * scale).masked_fill_(absent[..., None], 0.0)
            length = normals.norm(dim=-1)
            length = torch.where(length > 0, length, 1.0)
            low, high = (pick(side, part, size) / scale for side in (lower, upper))
            bound = bound.masked_fill(absent, 0.0) / length
            yield part, Standard(low, high, normals / length[..., None], bound, equal | absent)


def _require(holds: Tensor, failure: str) -> None:
    """Raise for the first observation where any of `holds` [..., actions] is false."""
    if not holds.all():
        raise SolverError(f"in period {first_period(~holds.all(-1))} of the batch, {failure}")
