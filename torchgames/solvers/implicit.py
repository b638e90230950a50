"""Implicit differentiation: solvers work without gradients, and the conditions that they solved then supply them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

UNGUARDED_STEPS, MAX_STEPS = 5, 200

Map = Callable[[Tensor], tuple[Tensor, Tensor]]  # its value and its slope, elementwise


def implicit(solution: Tensor, force: Tensor, response: Callable[[Tensor], Tensor]) -> Tensor:
    """`solution`, with the gradient dx = −response(d force) of the implicit function theorem.

    `force` holds the conditions at the solution, with their graph. `response` applies the inverse of their Jacobian.
    """
    return solution - response(force - force.detach())


def self_adjoint(apply: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A symmetric linear map that is computed outside torch, made differentiable: it is its own backward pass."""
    return lambda vector: _SelfAdjoint.apply(vector, apply)


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, apply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.map = apply
        return apply(vector) if vector.any() else torch.zeros_like(vector)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SelfAdjoint.apply(gradient, ctx.map), None


def fixed_point(function: Map, start: Tensor) -> Tensor:
    """Solve z = f(z), elementwise, for a piecewise linear f of slope below one. Differentiable in all that f uses.

    A Newton step lands on the root once it starts on the right piece, which a few nearly always reach. They can
    cycle, so after those, bisection takes over where one would not shrink the bracket.
    """
    point, tolerance = start, 64 * torch.finfo(start.dtype).eps
    low: Tensor | float = -torch.inf
    high: Tensor | float = torch.inf
    with torch.inference_mode():
        for iteration in range(MAX_STEPS):
            value, slope = function(point)
            step = (value - point) / (1 - slope)
            moving = step.abs() > tolerance * point.abs()
            if not moving.any():
                break
            if iteration < UNGUARDED_STEPS:
                point = point.addcmul(step, moving)
                continue
            low, high = torch.where(step > 0, point, low), torch.where(step < 0, point, high)
            newton = point + step
            point = newton.where((newton > low) & (newton < high), (low + high) / 2).where(moving, point)
            if not (moving & (high - low > tolerance * point.abs())).any():
                break
    point = point.detach().clone()
    if not torch.is_grad_enabled():
        return point
    value, slope = function(point)
    return implicit(point, point - value, lambda force: force / (1 - slope.detach()))
