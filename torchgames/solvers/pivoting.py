"""Many small linear complementarity problems on a box, by block principal pivoting (Júdice and Pires, 1994)."""

import torch
from torch import Tensor

BLOCK_STEPS = 12  # after these, one variable changes at a time, which cannot cycle on a P-matrix (Murty, 1974)
STEPS_PER_VARIABLE = 20


def solve_box(matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The x [..., n] within its bounds at which margin − matrix · x is zero, or pushes outward. Differentiable.

    Also returns whether each problem [...] was solved, at a point where its free part has a positive determinant.
    """
    margin, lower, upper, curvature = torch.broadcast_tensors(margin, lower, upper, matrix.diagonal(dim1=-2, dim2=-1))
    side, size = -(lower >= upper).long(), margin.shape[-1]  # −1 at the lower bound, 1 at the upper, and 0 between

    def solution() -> Tensor:
        goal = margin.where(side == 0, upper.where(side > 0, lower))
        return torch.linalg.solve_ex(held(matrix, side == 0), goal[..., None]).result[..., 0]

    with torch.no_grad():
        for step in range(BLOCK_STEPS + STEPS_PER_VARIABLE * size):
            point = solution()
            push = (margin - (matrix @ point[..., None])[..., 0]) / curvature
            slack = 64 * torch.finfo(point.dtype).eps * point.abs().amax(-1, keepdim=True)
            passed = (point > upper + slack).long() - (point < lower - slack).long()
            wrong = torch.where(side == 0, passed != 0, side * push < -slack) & (lower < upper)
            if not wrong.any():
                break
            side = passed.where(wrong if step < BLOCK_STEPS else wrong & (wrong.cumsum(-1) == 1), side)
        solved = ~wrong.any(-1) & point.isfinite().all(-1) & (torch.linalg.slogdet(held(matrix, side == 0)).sign > 0)
    return (solution() if torch.is_grad_enabled() else point).clamp(lower, upper), solved


def held(matrix: Tensor, free: Tensor) -> Tensor:
    """The matrix [..., n, n], with the identity's row for each variable that is not `free` [..., n]."""
    return matrix.where(free[..., None], torch.eye(free.shape[-1], dtype=matrix.dtype, device=matrix.device))
