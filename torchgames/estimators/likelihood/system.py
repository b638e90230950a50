"""The normal equations of one Gauss-Newton step: sparse in the coefficients, with a thin dense border."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.estimators.likelihood.prior import Point, Prior, Pull
from torchgames.solvers.jacobian import sum_by

RIDGE = 1e-13  # relative; it keeps rounding from making the matrix indefinite


def descent_direction(score: Tensor, prior: Prior, pull: Pull, point: Point) -> Point:
    """The negative gradient of the whole objective, from the data's `score` at `point`, as one row."""
    force = pull.precision * pull.deviation
    shared = -force @ pull.shared - prior.shared_precision * point.shared
    return Point((score - force * pull.own)[None], shared[None])


class NormalEquations:
    """(data's information + prior's) · step = gradient, with ties and fixed coefficients taken out.

    Args:
        gram: the data's information, [coefficients, coefficients], dense or sparse.
        damping: Marquardt's, relative to the diagonal.
    """

    def __init__(self, gram: Tensor, prior: Prior, pull: Pull, damping: float = 0.0) -> None:
        self.leader, self.free = prior.freedom.leader, prior.free
        self.restricted = bool((prior.share != 1).any())
        weighted = pull.precision[:, None] * pull.shared
        self.border = self._gather(weighted.T * pull.own)
        diagonal = self._gather(pull.precision * pull.own.square())
        diagonal = torch.where(diagonal > 0, diagonal, 1.0)  # the rows of followers and fixed coefficients
        factorise = self._factorise_sparse if gram.is_sparse else self._factorise_dense
        self.inverse = factorise(gram, diagonal, 1 + RIDGE + damping)
        self.carried = self.inverse(self.border)
        corner = pull.shared.T @ weighted + prior.shared_precision.diag()
        self.schur = corner - self.carried @ self.border.T

    def solve(self, gradient: Point) -> Point:
        """The step for a right-hand side whose parts are [rows, coefficients] and [rows, shared]."""
        direct = self.inverse(self._gather(gradient.coefficients))
        shared = torch.linalg.solve(self.schur, (gradient.shared - direct @ self.border.T).T).T
        step = direct - shared @ self.carried
        return Point(step[:, self.leader] * self.free if self.restricted else step, shared)

    def _gather(self, values: Tensor) -> Tensor:
        return sum_by(values * self.free, self.leader, len(self.leader)) if self.restricted else values

    def _factorise_dense(self, gram: Tensor, diagonal: Tensor, boost: float) -> Callable[[Tensor], Tensor]:
        matrix = self._gather(self._gather(gram).T) + diagonal.diag()
        matrix.diagonal().mul_(boost)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise SolverError("the information matrix is not positive definite")
        return lambda rows: torch.cholesky_solve(rows.T, factor).T

    def _factorise_sparse(self, gram: Tensor, diagonal: Tensor, boost: float) -> Callable[[Tensor], Tensor]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        gram = gram.coalesce()
        values = gram.values() * self.free[gram.indices()].prod(0)
        matrix = sparse.csc_array((values.cpu().numpy(), tuple(self.leader[gram.indices()].cpu().numpy())), gram.shape)
        matrix += sparse.diags_array((matrix.diagonal() + diagonal.cpu().numpy()) * boost - matrix.diagonal())
        try:
            factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise SolverError("the information matrix is singular") from error
        return lambda rows: torch.from_numpy(factor.solve(rows.T.cpu().numpy())).T.to(rows)
