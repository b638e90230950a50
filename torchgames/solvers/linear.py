"""Many small linear programs, solved by HiGHS as one."""

import numpy as np
import torch
from torch import Tensor

from torchgames.solvers.standard import Standard, largest

TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def maximise_linear(direction: Tensor, sets: Standard) -> Tensor:
    """A vertex of each set that maximises direction · x, [rows, actions]. NaN from the first row that has none."""
    unit = sets.unit(direction[:, :0])
    direction = direction / largest(direction).clamp(min=torch.finfo(direction.dtype).tiny)
    return unit * _solve_or_halve(direction, sets.in_units(unit))


def _solve_or_halve(direction: Tensor, sets: Standard) -> Tensor:
    if (vertex := _solve(direction, sets)) is not None:
        return vertex
    vertex = torch.full_like(direction, torch.nan)
    if len(direction) > 1:
        for half in torch.arange(len(direction), device=direction.device).chunk(2):
            vertex[half] = _solve_or_halve(direction[half], sets.take(half))
            if vertex[half].isnan().any():
                break
    return vertex


def _solve(direction: Tensor, sets: Standard) -> Tensor | None:
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    if not all(part.isfinite().all() for part in (direction, sets.matrix, sets.limit)):
        return None
    lower, upper, blocks, limit, equal = (part.cpu().numpy() for part in sets)
    if not (lower <= upper).all():
        return None
    block, row, column = blocks.nonzero()
    places = (block * blocks.shape[1] + row, block * blocks.shape[2] + column)
    matrix = csr_array((blocks[block, row, column], places), (limit.size, lower.size))
    limit, equal, bounds = limit.ravel(), equal.ravel(), np.stack([lower.ravel(), upper.ravel()], 1)
    constraints = (matrix[~equal], limit[~equal], matrix[equal], limit[equal])
    result = linprog(-direction.cpu().numpy().ravel(), *constraints, bounds, "highs-ds", options=TOLERANCES)
    return torch.from_numpy(result.x).to(direction).view_as(direction) if result.success else None
