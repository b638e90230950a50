"""Many small linear complementarity problems on a box, by block principal pivoting (Júdice and Pires, 1994)."""

import torch
from torch import Tensor

BLOCK_STEPS = 12  # after these, one variable changes at a time, which cannot cycle on a P-matrix (Murty, 1974)
STEPS_PER_VARIABLE = 20
PROXIMAL_STEPS = 100


def solve_box(matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The x [..., n] within its bounds at which margin − matrix · x is zero, or pushes outward. Differentiable.

    Also returns whether each problem [...] was solved, at a point where its free part has a positive determinant.
    """
    margin, lower, upper, _ = torch.broadcast_tensors(margin, lower, upper, matrix[..., 0])
    problem = (matrix, margin, lower, upper)
    with torch.no_grad():
        point, side, solved = _pivot(-(lower >= upper).long(), *problem)
        if not solved.all() and matrix.isfinite().all():
            hard = [part[~solved] for part in (matrix.expand(*margin.shape, -1), margin, lower, upper)]
            point[~solved], side[~solved], solved[~solved] = _proximal(*hard)
    return (_solution(side, *problem) if torch.is_grad_enabled() else point).clamp(lower, upper), solved


def _solution(side: Tensor, matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`side` is −1 for a variable at its lower bound, 1 at its upper one, and 0 between."""
    goal = margin.where(side == 0, upper.where(side > 0, lower))
    return torch.linalg.solve_ex(held(matrix, side == 0), goal[..., None]).result[..., 0]


def _pivot(
    side: Tensor, matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor, steps: int | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The last point, its sides, and whether it is a solution."""
    for step in range(steps or BLOCK_STEPS + STEPS_PER_VARIABLE * margin.shape[-1]):
        point = _solution(side, matrix, margin, lower, upper)
        push = (margin - (matrix @ point[..., None])[..., 0]) / matrix.diagonal(dim1=-2, dim2=-1)
        slack = 64 * torch.finfo(point.dtype).eps * point.abs().amax(-1, keepdim=True)
        passed = (point > upper + slack).long() - (point < lower - slack).long()
        wrong = torch.where(side == 0, passed != 0, side * push < -slack) & (lower < upper)
        if not wrong.any():
            break
        side = passed.where(wrong if step < BLOCK_STEPS else wrong & (wrong.cumsum(-1) == 1), side)
    stable = torch.linalg.slogdet(held(matrix, side == 0)).sign > 0
    return point, side, ~wrong.any(-1) & point.isfinite().all(-1) & stable


def _proximal(matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `_pivot`, for a matrix on which that cycles: the proximal point method, whose steps are monotone problems."""
    least = torch.linalg.eigvalsh(matrix + matrix.mT)[..., :1].abs()
    point, side = torch.zeros_like(margin).clamp(lower, upper), -(lower >= upper).long()
    for _ in range(PROXIMAL_STEPS):
        point, side, _ = _pivot(
            side, matrix + least.expand_as(margin).diag_embed(), margin + least * point, lower, upper
        )
        if (found := _pivot(side, matrix, margin, lower, upper, steps=1))[2].all():
            break
    return found


def held(matrix: Tensor, free: Tensor) -> Tensor:
    """The matrix [..., n, n], with the identity's row for each variable that is not `free` [..., n]."""
    return matrix.where(free[..., None], torch.eye(free.shape[-1], dtype=matrix.dtype, device=matrix.device))
