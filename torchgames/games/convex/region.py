"""cvxpy constraints as feasible sets: polyhedra where they are linear, and convex programs where they are not."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import product

import cvxpy as cp
import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.games.convex.evaluation import Values, side_by_side, to_torch
from torchgames.games.convex.rewriting import Maximisation, Rewriter
from torchgames.games.convex.structure import depends, linear_part
from torchgames.solvers.feasible import FeasibleSet, Polyhedron
from torchgames.solvers.standard import largest


class Region:
    """The values of `variables`, end to end, that satisfy the constraints.

    Args:
        choosers: the groups of variables that move together, while all others stay. By default there is one group.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        constraints: Sequence[cp.Constraint],
        choosers: Sequence[Collection[int]] = (),
    ) -> None:
        self.variables, self.constraints = variables, constraints
        self.choosers = choosers or [{variable.id for variable in variables}]
        self.sizes = [variable.size for variable in variables]
        linear = [constraint for constraint in constraints if constraint.expr.is_affine()]
        self.is_linear = len(linear) == len(constraints)
        self._given, self._weight = cp.Parameter(sum(self.sizes)), cp.Parameter(nonneg=True)
        joint, ids = cp.hstack([cp.vec(x, order="C") for x in variables]), {x.id for x in variables}
        distance, extent = self._weight * cp.sum_squares(joint - self._given), (self._weight * self._given) @ joint
        self._nearest = self.maximisation(lambda rewriter: -rewriter.expression(distance, ids))
        self._furthest = self.maximisation(lambda rewriter: rewriter.expression(extent, ids))
        self._rows = [
            (to_torch(linear_part(each.expr)), to_torch(each.expr), isinstance(each, cp.constraints.Equality))
            for each in linear
        ]

    def at(self, values: Values, like: Tensor, explain: Callable[[], None] = lambda: None) -> FeasibleSet:
        """The set for these values, shaped as `like` [..., actions]. On failure, `explain` may say why."""
        polyhedron = self._polyhedron(values, like, explain)
        if self.is_linear:
            return polyhedron
        return _Curved(polyhedron.lower, polyhedron.upper, self, values, explain)

    def _polyhedron(self, values: Values, like: Tensor, explain: Callable[[], None]) -> Polyhedron:
        """The linear constraints, of which those on a single coordinate become its bounds."""
        size, ids = sum(self.sizes), [variable.id for variable in self.variables]
        lower, upper = torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf)
        axes = torch.eye(size, dtype=like.dtype, device=like.device).view(size, *[1] * (like.ndim - 1), size)
        at_axes, at_zero = (
            {**values, **dict(zip(ids, x.split(self.sizes, -1), strict=True))} for x in (axes, 0 * axes[0])
        )
        matrices, limits, equal = [], [], []
        for slope, excess, is_equality in self._rows:
            matrix, limit = slope(at_axes).movedim(0, -1), -excess(at_zero)
            single = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0).sum(-1) == 1
            single &= (matrix != 0).any(-1).reshape(-1, len(single)).all(0)
            if single.any():
                factor, column = matrix[..., single, :].sum(-1), matrix[..., single, :].abs().argmax(-1)
                bound, column = (part.expand(*like.shape[:-1], -1) for part in (limit[..., single] / factor, column))
                lower = lower.scatter_reduce(-1, column, bound.where((factor < 0) | is_equality, -torch.inf), "amax")
                upper = upper.scatter_reduce(-1, column, bound.where((factor > 0) | is_equality, torch.inf), "amin")
            if not single.all():
                matrices.append(matrix[..., ~single, :].mT)
                limits.append(limit[..., ~single])
                equal.append(torch.full_like(single[~single], is_equality))
        if not matrices:
            return _Explained(lower, upper, explain=explain)
        return _Explained(lower, upper, side_by_side(matrices).mT, side_by_side(limits), torch.cat(equal), explain)

    def maximisation(self, objective: Callable[[Rewriter], cp.Expression]) -> Maximisation:
        def build(rewriter: Rewriter) -> cp.Expression:
            for chosen, constraint in product(self.choosers, self.constraints):
                if depends(constraint, chosen):
                    rewriter.constrain(constraint, chosen)
            return objective(rewriter)

        return Maximisation(self.variables, build)

    def nearest(self, values: Values, point: Tensor) -> Tensor:
        size = largest(point).maximum(self._size(values))
        return self._maximise(self._nearest, values, point, 1 / size.square(), size)

    def furthest(self, values: Values, direction: Tensor) -> Tensor:
        size = self._size(values)
        return self._maximise(self._furthest, values, direction, 1 / (size * largest(direction)), size)

    def _size(self, values: Values) -> Tensor:
        size = largest(side_by_side([values[variable.id] for variable in self.variables]))
        return size.where(size > 0, 1.0)

    def _maximise(self, problem: Maximisation, values: Values, given: Tensor, weight: Tensor, size: Tensor) -> Tensor:
        values = {**values, self._given.id: given, self._weight.id: weight.nan_to_num(posinf=1.0)}
        return problem({x.id: values | {x.id: size.expand(*size.shape[:-1], x.size)} for x in self.variables})


@dataclass(frozen=True)
class _Explained(Polyhedron):
    explain: Callable[[], None] = field(default=lambda: None, repr=False)

    def project(self, point: Tensor) -> Tensor:
        return _explaining(self.explain, super().project, point)

    def maximise(self, direction: Tensor) -> Tensor:
        return _explaining(self.explain, super().maximise, direction)


@dataclass(frozen=True)
class _Curved:
    lower: Tensor
    upper: Tensor
    region: Region
    values: Values
    explain: Callable[[], None]

    def project(self, point: Tensor) -> Tensor:
        return self._solve(self.region.nearest, point)

    def maximise(self, direction: Tensor) -> Tensor:
        return self._solve(self.region.furthest, direction)

    def _solve(self, solve: Callable[[Values, Tensor], Tensor], given: Tensor) -> Tensor:
        return _explaining(self.explain, lambda x: solve(self.values, x), given).clamp(self.lower, self.upper)


def _explaining(explain: Callable[[], None], solve: Callable[[Tensor], Tensor], given: Tensor) -> Tensor:
    try:
        return solve(given)
    except SolverError:
        explain()
        raise
