"""What an equilibrium solver returns, and how it refuses."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchgames.errors import SolverError


class Equilibrium(NamedTuple):
    """A converged equilibrium.

    Attributes:
        action: [..., actions].
        residual: how far each observation is from solving the equilibrium conditions, relative to its size, [...].
        unique: False where other equilibria may exist.
    """

    action: Tensor
    residual: Tensor
    unique: bool = True


def require_converged(residual: Tensor, tolerance: float, remedy: str) -> None:
    """Raise `SolverError` for the first observation whose residual [...] is too large or not a number."""
    converged = (residual <= tolerance).flatten()
    if not converged.all():
        first = int(converged.int().argmin())
        period = first % residual.shape[-1] if residual.ndim else 0
        raise SolverError(
            f"no equilibrium found for period {period + 1} of the batch: the residual is "
            f"{float(residual.flatten()[first]):.2g}, above {tolerance:.2g}. {remedy}"
        )
