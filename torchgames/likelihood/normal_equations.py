"""The normal equations of one Gauss-Newton step: sparse in the coefficients, with a thin dense border."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.kernels import cholesky
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.likelihood.prior import LinearisedPrior, Point
from torchgames.solvers.jacobian import DENSE_COEFFICIENTS, sum_by

RIDGE = 1e-13  # relative; it keeps rounding from making the matrix indefinite
TOLERANCE, BORDER_TOLERANCE = 1e-6, 1e-10  # of an iterative solver; the Schur complement is a small difference

Inverse = Callable[[Tensor, float], Tensor]  # of right-hand sides [n, coefficients], to a tolerance


def descent_direction(score: Tensor, near: LinearisedPrior) -> Point:
    """The negative gradient of the whole objective, from the data's `score` at the prior's point."""
    force = near.precision * near.deviation
    return Point(score - force * near.own, -force @ near.shared - near.prior.shared_precision * near.point.shared)


class NormalEquations:
    """(data's information + prior's) · step = gradient, with ties and fixed coefficients taken out.

    Args:
        information: that of the data, [coefficients, coefficients], dense or sparse.
        damping: Marquardt's, relative to the diagonal.
    """

    def __init__(self, information: Tensor, near: LinearisedPrior, damping: float = 0.0) -> None:
        small = not information.is_sparse and len(information) <= DENSE_COEFFICIENTS
        compiles = small and kernels_suit(information, near.own) and information.shape == 2 * near.own.shape
        self._solver = (_Whole if compiles else _Bordered)(information, near, 1 + RIDGE + damping)

    def solve(self, gradient: Point) -> Point:
        """The step for a right-hand side whose parts are [coefficients] and [shared], or rows of those."""
        return self._solver.solve(gradient)


class _Whole:
    """One Cholesky factor, by kernels."""

    def __init__(self, information: Tensor, near: LinearisedPrior, boost: float) -> None:
        self.ties = as_array(near.prior.constraints.tie), as_array(near.prior.free)
        parts = (information, near.precision, near.own, near.shared, near.prior.shared_precision)
        self.factor = as_array(cholesky.bordered.on_tensors(*parts, *self.ties, boost))
        if not cholesky.factorise(self.factor):
            raise SolverError("the information matrix is not positive definite")

    def solve(self, gradient: Point) -> Point:
        own, shared = map(as_array, gradient)
        steps = cholesky.solve(self.factor, *self.ties, np.atleast_2d(own), np.atleast_2d(shared))
        return Point(*(torch.from_numpy(step if own.ndim == 2 else step[0]) for step in steps))


class _Bordered:
    """A factor for the coefficients, and the Schur complement for what they share."""

    def __init__(self, information: Tensor, near: LinearisedPrior, boost: float) -> None:
        self.prior = prior = near.prior
        self.tie, self.free = prior.constraints.tie, prior.free
        self.restricted = bool((prior.share != 1).any())
        weighted = near.precision[:, None] * near.shared
        self.border = self._gather(weighted.T * near.own)
        diagonal = self._gather(near.precision * near.own.square())
        diagonal = torch.where(diagonal > 0, diagonal, 1.0)  # the rows of tied and fixed coefficients
        factorise = self._factorise_sparse if information.is_sparse else self._factorise_dense
        self.inverse = factorise(information, diagonal, boost)
        self.carried = self.inverse(self.border, BORDER_TOLERANCE)
        corner = near.shared.T @ weighted + prior.shared_precision.diag()
        self.schur = corner - self.carried @ self.border.T

    def solve(self, gradient: Point) -> Point:
        if gradient.shared.ndim == 1:
            return Point(*(part[0] for part in self.solve(Point(*(part[None] for part in gradient)))))
        own = self._gather(gradient.coefficients)
        shared = torch.linalg.solve(self.schur, (gradient.shared - own @ self.carried.T).T).T
        step = self.inverse(own, TOLERANCE).addmm_(shared, self.carried, alpha=-1)
        return Point(step[:, self.tie] * self.free if self.restricted else step, shared)

    def _gather(self, values: Tensor) -> Tensor:
        return sum_by(values * self.free, self.tie, len(self.tie)) if self.restricted else values

    def _factorise_dense(self, information: Tensor, diagonal: Tensor, boost: float) -> Inverse:
        matrix = self._gather(self._gather(information).T) + diagonal.diag()
        matrix.diagonal().mul_(boost)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise SolverError("the information matrix is not positive definite")
        return lambda rows, _: torch.cholesky_solve(rows.T, factor).T

    def _factorise_sparse(self, information: Tensor, diagonal: Tensor, boost: float) -> Inverse:
        from scipy import sparse  # which small games need not wait for

        from torchgames.solvers.sparse import Factor, Plan, lu_factor

        information, plans = information.coalesce(), self.prior.plans
        indices, values = information.indices(), information.values()
        if self.restricted:
            indices, values = self.tie[indices], values * self.free[indices].prod(0)
        if kernels_suit(values):
            if not plans or not torch.equal(plans[0][0], indices):
                plans[:] = [(indices, Plan(indices[0].numpy(), indices[1].numpy(), len(diagonal)))]
            factor = Factor(plans[0][1], as_array(values), as_array(diagonal), boost)
            return lambda rows, tolerance: torch.from_numpy(factor.solve(rows.numpy(), tolerance))
        matrix = sparse.csc_array((values.cpu().numpy(), tuple(indices.cpu().numpy())), information.shape)
        matrix += sparse.diags_array((matrix.diagonal() + diagonal.cpu().numpy()) * boost - matrix.diagonal())
        lu = lu_factor(matrix)
        return lambda rows, _: torch.from_numpy(lu.solve(rows.T.cpu().numpy())).T.to(rows)
