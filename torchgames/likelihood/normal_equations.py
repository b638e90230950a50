"""The normal equations of one Gauss-Newton step: sparse in the coefficients, with a thin dense border."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.kernels import cholesky
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.likelihood.prior import LinearisedPrior, Point
from torchgames.solvers.jacobian import DENSE_COEFFICIENTS, sum_by

RIDGE = 1e-13  # relative; it keeps rounding from making the matrix indefinite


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
        if gradient.shared.ndim == 1:
            return Point(*(part[0] for part in self.solve(Point(*(part[None] for part in gradient)))))
        return self._solver.solve(gradient)


class _Whole:
    """One Cholesky factor, by kernels."""

    def __init__(self, information: Tensor, near: LinearisedPrior, boost: float) -> None:
        self.ties = as_array(near.prior.constraints.tie), as_array(near.prior.free)
        parts = (information, near.precision, near.own, near.shared, near.prior.shared_precision)
        self.factor = cholesky.bordered(*map(as_array, parts), *self.ties, boost)
        if not cholesky.factorise(self.factor):
            raise SolverError("the information matrix is not positive definite")

    def solve(self, gradient: Point) -> Point:
        return Point(*cholesky.solve.on_tensors(self.factor, *self.ties, *gradient))


class _Bordered:
    """A factor for the coefficients, and the Schur complement for what they share."""

    def __init__(self, information: Tensor, near: LinearisedPrior, boost: float) -> None:
        prior = near.prior
        self.tie, self.free = prior.constraints.tie, prior.free
        self.restricted = bool((prior.share != 1).any())
        weighted = near.precision[:, None] * near.shared
        self.border = self._gather(weighted.T * near.own)
        diagonal = self._gather(near.precision * near.own.square())
        diagonal = torch.where(diagonal > 0, diagonal, 1.0)  # the rows of tied and fixed coefficients
        factorise = self._factorise_sparse if information.is_sparse else self._factorise_dense
        self.inverse = factorise(information, diagonal, boost)
        self.carried = self.inverse(self.border)
        corner = near.shared.T @ weighted + prior.shared_precision.diag()
        self.schur = corner - self.carried @ self.border.T

    def solve(self, gradient: Point) -> Point:
        direct = self.inverse(self._gather(gradient.coefficients))
        shared = torch.linalg.solve(self.schur, (gradient.shared - direct @ self.border.T).T).T
        step = direct - shared @ self.carried
        return Point(step[:, self.tie] * self.free if self.restricted else step, shared)

    def _gather(self, values: Tensor) -> Tensor:
        return sum_by(values * self.free, self.tie, len(self.tie)) if self.restricted else values

    def _factorise_dense(self, information: Tensor, diagonal: Tensor, boost: float) -> Callable[[Tensor], Tensor]:
        matrix = self._gather(self._gather(information).T) + diagonal.diag()
        matrix.diagonal().mul_(boost)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise SolverError("the information matrix is not positive definite")
        return lambda rows: torch.cholesky_solve(rows.T, factor).T

    def _factorise_sparse(self, information: Tensor, diagonal: Tensor, boost: float) -> Callable[[Tensor], Tensor]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        information = information.coalesce()
        values = information.values() * self.free[information.indices()].prod(0)
        matrix = sparse.csc_array(
            (values.cpu().numpy(), tuple(self.tie[information.indices()].cpu().numpy())), information.shape
        )
        matrix += sparse.diags_array((matrix.diagonal() + diagonal.cpu().numpy()) * boost - matrix.diagonal())
        try:
            factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SolverError("the information matrix is singular") from error
        return lambda rows: torch.from_numpy(factor.solve(rows.T.cpu().numpy())).T.to(rows)
