"""A parametrised cvxpy problem as a batched function of tensors, through cvxpylayers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import cvxpy as cp
import diffcp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.solvers.standard import broadcast

# SCS, as the Clarabel path reports no failures. Its default accuracy gives errors of 2e-4.
SETTINGS = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 20_000, "n_jobs_forward": 1}
SECOND_TRY = {"eps": 1e-8, "max_iters": 200_000}
AT_ONCE = 256


class Unsolved(SolverError):
    """A program that failed at the index `where` of its batch, in its period counted from one."""

    def __init__(self, reason: str, where: tuple[int, ...] = ()) -> None:
        self.reason, self.where, self.period = reason, where, where[-1] + 1 if where else 1
        super().__init__(f"in period {self.period} of the batch, a convex program {reason}")


class Program:
    """Solves to an absolute accuracy of about 1e-9, so scale the objective to about one. Not differentiated.

    It cannot be copied or pickled: keep it out of a module's state.
    """

    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]
    ) -> None:
        self.parameters = list(parameters)
        self.layer = CvxpyLayer(problem, self.parameters, list(variables), solver="DIFFCP")

    @torch.no_grad()
    def __call__(self, *values: Tensor) -> Tensor:
        """From one flat [..., size] for each parameter to the variables end to end, [..., size], or `Unsolved`."""
        leading = broadcast(*(value.shape[:-1] for value in values))
        batch = [value.detach().expand(*leading, -1).reshape(leading.numel(), -1).cpu().double() for value in values]

        def failure(reason: str, row: Tensor) -> Unsolved:
            return Unsolved(reason, tuple(map(int, torch.unravel_index(row, leading))) if leading else ())

        for parameter, value in zip(self.parameters, batch, strict=True):
            wrong_sign = (value < 0) & parameter.is_nonneg() | (value > 0) & parameter.is_nonpos()
            for bad, reason in ((~value.isfinite(), "has data that are not finite"), (wrong_sign, "is not concave")):
                if bad.any():
                    raise failure(reason, bad.any(1).int().argmax())
        solutions = []
        for rows in torch.arange(leading.numel(), device="cpu").split(AT_ONCE):
            try:
                solutions.append(self._solve(batch, rows))
            except Unsolved:  # SCS does not say which row failed
                for row in rows:
                    try:
                        solutions.append(self._solve(batch, row[None], persist=True))
                    except Unsolved as error:
                        raise failure(error.reason, row) from None
        return torch.cat(solutions).view(*leading, -1).to(values[0])

    def _solve(self, batch: list[Tensor], rows: Tensor, persist: bool = False) -> Tensor:
        shaped = [value[rows].view(-1, *each.shape) for each, value in zip(self.parameters, batch, strict=True)]
        settings = SETTINGS | SECOND_TRY if persist else SETTINGS
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", category=DeprecationWarning, module="cvxpylayers")
                warnings.filterwarnings("error", "Solved/Inaccurate")
                solution = self.layer(*shaped, solver_args=settings)
        except (diffcp.SolverError, UserWarning) as error:
            status = next((word for word in ("infeasible", "unbounded") if str(error).endswith(word)), None)
            raise Unsolved(f"is {status}" if status else "was not solved accurately") from None
        return torch.cat([part.reshape(len(rows), -1) for part in solution], 1)
