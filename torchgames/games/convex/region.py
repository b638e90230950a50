"""cvxpy constraints as feasible sets: polyhedra where they are linear, and convex programs where they are not."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import cvxpy as cp
import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.games.convex.evaluation import Values, side_by_side, to_torch
from torchgames.games.convex.rewriting import Maximisation, Rewriter, depends, linear_part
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
        axes = torch.eye(size).to(like).view(size, *[1] * (like.ndim - 1), size)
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

    @cached_property
    def nearest(self) -> Maximisation:
        return self._program(lambda x, point: -cp.sum_squares(x - point))

    @cached_property
    def furthest(self) -> Maximisation:
        return self._program(lambda x, direction: direction @ x)

    def rewriter(self) -> Rewriter:
        """A problem with these constraints, to which an objective can be added."""
        rewriter = Rewriter(self.variables)
        for chosen in self.choosers:
            for constraint in self.constraints:
                if depends(constraint, chosen):
                    rewriter.constrain(constraint, chosen)
        return rewriter

    def _program(self, objective: Callable[[cp.Expression, cp.Parameter], cp.Expression]) -> Maximisation:
        rewriter, given = self.rewriter(), cp.Parameter(sum(self.sizes))
        joint = cp.hstack([cp.vec(variable, order="C") for variable in rewriter.variables.values()])
        return Maximisation(rewriter, objective(joint, given), [given])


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
        return self._solve(self.region.furthest, direction / largest(direction).clamp(min=1e-30))

    def _solve(self, program: Maximisation, given: Tensor) -> Tensor:
        return _explaining(self.explain, lambda x: program(lambda _: self.values, x), given).clamp(
            self.lower, self.upper
        )


def _explaining(explain: Callable[[], None], solve: Callable[[Tensor], Tensor], given: Tensor) -> Tensor:
    try:
        return solve(given)
    except SolverError:
        explain()
        raise
