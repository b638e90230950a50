"""Mirror descent on simplices, as PyTorch optimizers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchgames.errors import InputError, SolverError

__all__ = ["ExponentiatedGradient", "ProjectedGradient"]

FIRST_STEP = 0.3


class _MirrorDescent(torch.optim.Optimizer):
    """Each row (last dimension) of each parameter is a simplex: it stays nonnegative and keeps the sum it began with.

    Args:
        params: parameters or parameter groups.
        lr: the step size, or with `adaptive` a factor on it.
        adaptive: give each row the step r / sqrt(Σ_t ‖g_t‖²), where r is the furthest it has moved from its start, at
            most one. This distance-over-gradients rule (Ivgi, Hinder and Carmon, 2023) needs no tuning, and does
            not depend on the scale of the loss.
    """

    def __init__(self, params: ParamsT, lr: float = 1.0, *, adaptive: bool = True) -> None:
        if not 0 <= lr < torch.inf:
            raise InputError(f"lr must be a finite number, at least 0, not {lr}")
        super().__init__(params, {"lr": lr, "adaptive": adaptive})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A gradient that is not finite raises `SolverError`, and changes nothing."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        moving = [
            (group, weights, weights.grad)
            for group in self.param_groups
            for weights in group["params"]
            if weights.grad is not None and weights.numel()
        ]
        if not all(gradient.abs().amax() < torch.inf for _, _, gradient in moving):
            raise SolverError("the gradient is not finite; check the data, and that best responses are bounded")
        for group, weights, gradient in moving:
            state = self.state[weights] or self._start(weights)
            if group["adaptive"]:
                gradient = self._normalise(weights, gradient, state)
            weights.copy_(self._move(weights, group["lr"] * gradient, state["mass"]))
            state["steps"] += 1
            state["average"].lerp_(weights, 2 / (state["steps"] + 1))
        return loss

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Inside this block, the parameters hold the average of their iterates, weighted by step number."""
        latest = {weights: weights.detach().clone() for weights, state in self.state.items() if state}
        try:
            for weights in latest:
                weights.detach().copy_(self.state[weights]["average"])
            yield
        finally:
            for weights, value in latest.items():
                weights.detach().copy_(value)

    def _start(self, weights: Tensor) -> dict[str, Any]:
        mass = weights.sum(-1, keepdim=True)
        if not ((weights >= 0).all() and (mass > 0).all()):
            raise InputError("mirror descent needs nonnegative weights; give other parameters their own optimizer")
        self.state[weights].update(
            steps=0,
            mass=mass,
            start=weights.clone(),
            average=weights.clone(),
            distance=torch.full_like(mass, FIRST_STEP),
            gradients=torch.full_like(mass, torch.finfo(mass.dtype).tiny),
        )
        return self.state[weights]

    def _normalise(self, weights: Tensor, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        # Dividing by the largest entry first, and hypot, keep the squares of huge gradients from overflowing.
        largest = gradient.abs().amax(-1, keepdim=True).clamp_(min=torch.finfo(gradient.dtype).tiny)
        direction, length = self._direction(weights / state["mass"], gradient / largest)
        state["gradients"] = state["gradients"].hypot(length * largest)
        moved = (weights - state["start"]).abs_().sum(-1, keepdim=True).div_(state["mass"])
        state["distance"] = state["distance"].maximum(moved.clamp_(max=1))
        return (direction * (largest / state["gradients"] * state["distance"])).nan_to_num_().clamp_(-1, 1)

    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient less a constant, which would move nothing, and its norm in the mirror map's geometry."""
        raise NotImplementedError

    def _move(self, weights: Tensor, step: Tensor, mass: Tensor) -> Tensor:
        raise NotImplementedError


class ExponentiatedGradient(_MirrorDescent):
    """Mirror descent with the entropy: θ ← θ exp(−η g), rescaled row by row to its mass."""

    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        # In the local norm, a tiny weight with a huge gradient does not stall the others.
        centred = gradient - (shares * gradient).sum(-1, keepdim=True)
        return centred, (shares * centred.square()).sum(-1, keepdim=True).sqrt_()

    def _move(self, weights: Tensor, step: Tensor, mass: Tensor) -> Tensor:
        limits = torch.finfo(weights.dtype)
        logits = weights.log() - step.clamp(-limits.max, limits.max)
        # A weight that underflowed to zero could never grow again.
        return logits.softmax(-1).mul_(mass).clamp_(min=limits.tiny)


class ProjectedGradient(_MirrorDescent):
    """Mirror descent with the Euclidean norm: θ ← the point of the simplex nearest to θ − η g."""

    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        centred = gradient - gradient.mean(-1, keepdim=True)
        return centred, centred.norm(dim=-1, keepdim=True)

    def _normalise(self, weights: Tensor, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        return super()._normalise(weights, gradient, state) * state["mass"]

    def _move(self, weights: Tensor, step: Tensor, mass: Tensor) -> Tensor:
        point = weights - step
        point = (point - point.amax(-1, keepdim=True)).maximum(-mass)
        # Michelot's method: raise the threshold until it cuts off no further weight.
        kept = torch.ones_like(point)
        count = kept.sum(-1, keepdim=True)
        while True:
            excess = point - ((point * kept).sum(-1, keepdim=True) - mass) / count
            kept *= excess > 0
            previous, count = count, kept.sum(-1, keepdim=True)
            if torch.equal(count, previous):
                return excess.clamp_(min=0)
