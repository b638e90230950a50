"""Exact Cournot equilibria under box constraints: each market is one monotone root in its total supply."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchgames.solvers.jacobian import pick, sum_by
from torchgames.solvers.result import Equilibrium, require_converged

UNGUARDED_STEPS = 5
REMEDY = "Coefficients must be finite, and slope plus quadratic cost positive; a collapsed fit has neither."


def fixed_point(function: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, high: Tensor) -> Tensor:
    """Solve z = f(z) on [0, high], elementwise, for a piecewise linear f that returns its value and slope.

    A Newton step lands on the root once it starts on the right piece, which a few nearly always reach. They can
    cycle, so after those, bisection takes over where one would not shrink the bracket.
    """
    low, point = torch.zeros_like(high), start
    tolerance = 64 * torch.finfo(high.dtype).eps
    for iteration in range(200):
        value, slope = function(point)
        step = (value - point) / (1 - slope)
        moving = step.abs() > tolerance * point
        if not moving.any():
            break
        if iteration < UNGUARDED_STEPS:
            point = point.addcmul(step, moving).clamp(low, high)
            continue
        low, high = torch.where(step > 0, point, low), torch.where(step < 0, point, high)
        newton = point + step
        inside = (newton > low) & (newton < high)
        point = torch.where(moving, torch.where(inside, newton, (low + high) / 2), point)
        if not (moving & (high - low > tolerance * high)).any():
            break
    return point


def clear_markets(reach: Tensor, pull: Tensor, lower: Tensor, upper: Tensor, market: Tensor, count: int) -> Equilibrium:
    """Solve x = clip(reach − pull · Q, lower, upper), where Q sums x over each market. All are [..., links].

    The root is found without gradients. A Newton step of length zero then adds them, exactly on the active set.
    """

    slope = -pull

    def supply(total: Tensor) -> tuple[Tensor, Tensor]:
        wanted = torch.addcmul(reach, slope, pick(total, market))
        action = wanted.clamp(lower, upper)
        return sum_by(action, market, count), sum_by(slope * (action == wanted), market, count)

    with torch.inference_mode():
        most = sum_by(reach.clamp(lower, upper), market, count)
        unbounded = sum_by(reach.clamp(min=0), market, count) / (1 + sum_by(pull, market, count))
        total = fixed_point(supply, unbounded.minimum(most), 2 * most)
    total = total.clone()
    if any(part.requires_grad for part in (reach, pull, lower, upper)):
        value, response = supply(total)
        total = total + (value - value.detach()) / (1 - response.detach())
    action = torch.addcmul(reach, slope, pick(total, market)).clamp(lower, upper)
    with torch.no_grad():
        gap = (sum_by(action, market, count) - total).abs()
        residual = (gap / most.clamp(min=torch.finfo(most.dtype).tiny)).amax(-1)
    require_converged(residual, torch.finfo(most.dtype).eps ** 0.5, REMEDY)
    return Equilibrium(action, residual)
