"""What an equilibrium solver returns, and how it refuses."""

from __future__ import annotations

from typing import NamedTuple

import torch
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


def tolerance(dtype: torch.dtype) -> float:
    """The largest relative residual that a general solver accepts."""
    return max(1e-9, 300 * torch.finfo(dtype).eps)


def first_period(failed: Tensor) -> int:
    """The period, counted from one along the last dimension, of the first true entry of `failed` [...]."""
    return int(failed.flatten().int().argmax()) % (failed.shape[-1] if failed.ndim else 1) + 1


def require_converged(residual: Tensor, tolerance: float, remedy: str) -> None:
    """Raise `SolverError` for the first observation whose residual [...] is too large or not a number."""
    converged = (residual <= tolerance).flatten()
    if not converged.all():
        first, period = int(converged.int().argmin()), first_period(~converged.view(residual.shape))
        raise SolverError(
            f"no equilibrium found for period {period} of the batch: the residual is "
            f"{float(residual.flatten()[first]):.2g}, above {tolerance:.2g}. {remedy}"
        )
