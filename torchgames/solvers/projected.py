"""Variational inequalities on any convex set, of which only the projection is known."""

import torch
from torch import Tensor

from torchgames.solvers.feasible import FeasibleSet
from torchgames.solvers.interior import Operator, linearise
from torchgames.solvers.result import tolerance
from torchgames.solvers.standard import largest

MAX_ITERATIONS = 5_000
ACCURACY = 1e-7  # a projection may itself come from a solver
CAUTION = 0.7  # of the longest step that the operator's local Lipschitz constant allows


def extragradient(operator: Operator, feasible: FeasibleSet, start: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Korpelevich's method, with a step for each observation that adapts. Returns the point and its residual."""
    point, goal = feasible.project(start), max(ACCURACY, tolerance(start.dtype)) / 10
    step = natural = _natural_step(*linearise(operator, point), point, scale)
    for _ in range(MAX_ITERATIONS):
        force = operator(point)
        trial = feasible.project(point - step * force)
        # The distance moved, over the step, only grows as the step shrinks: so this bounds the natural residual.
        residual = largest((trial - point) / scale) / _size(point / scale) * (natural / step).clamp(min=1)
        if not (residual > goal).any():
            break
        ahead = operator(trial)
        longest = (trial - point).norm(dim=-1, keepdim=True) / (ahead - force).norm(dim=-1, keepdim=True)
        safe = (step <= longest) & (residual > goal)
        point = feasible.project(torch.where(safe, point - step * ahead, point))
        step = torch.where(longest > 0, (CAUTION * longest).minimum(1.5 * step), step / 2).where(residual > goal, step)
    return point, residual[..., 0]


def projected_response(operator: Operator, feasible: FeasibleSet, action: Tensor, scale: Tensor) -> Tensor:
    """Differentiate x = project(x − τ (F(x) + f)) in f, with the projection's Jacobian by central differences."""
    force, jacobian = linearise(operator, action)
    step = _natural_step(force, jacobian, action, scale)
    pushed, identity = action - step * force, torch.eye(action.shape[-1], dtype=action.dtype, device=action.device)
    nudge = torch.finfo(action.dtype).eps ** 0.3 * _size(action / scale) * scale
    columns = [feasible.project(pushed + nudge * axis) - feasible.project(pushed - nudge * axis) for axis in identity]
    kept = torch.stack(columns, -1) / (2 * nudge.unsqueeze(-2))
    system = identity - kept + step[..., None] * kept @ jacobian
    return torch.linalg.pinv(system, rtol=tolerance(action.dtype)) @ kept * step[..., None]


def _natural_step(force: Tensor, jacobian: Tensor, point: Tensor, scale: Tensor) -> Tensor:
    stiffness = largest(jacobian.abs().sum(-1), force / (scale * _size(point / scale)))
    return 1 / stiffness.clamp(min=torch.finfo(point.dtype).tiny ** 0.5)


def _size(point: Tensor) -> Tensor:
    return largest(point) + 1e-3
