"""Steps of mirror descent on simplices. They are apart from `torch.optim`, whose first use takes over a second."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchgames.errors import InputError, SolverError

State = dict[str, Any]

FIRST_STEP = 0.3
NOT_FINITE = "the gradient is not finite; check the data, and that best responses are bounded"


class Mirror(ABC):
    """A mirror map. Each row (last dimension) of the weights stays nonnegative, and keeps the sum it began with."""

    def start(self, weights: Tensor) -> State:
        """What the other methods need to remember of these weights."""
        mass = weights.sum(-1, keepdim=True)
        if not ((weights >= 0).all() and (mass > 0).all()):
            raise InputError("mirror descent needs nonnegative weights; give other parameters their own optimizer")
        return {
            "steps": 0,
            "mass": mass,
            "start": weights.clone(),
            "average": weights.clone(),
            "distance": torch.full_like(mass, FIRST_STEP),
            "gradients": torch.full_like(mass, torch.finfo(mass.dtype).tiny),
        }

    def step(self, weights: Tensor, gradient: Tensor, state: State, lr: float, adaptive: bool) -> None:
        """Move the weights in place, and their average with them."""
        if adaptive:
            gradient = self._normalise(weights, gradient, state)
        self._move(weights, gradient, lr, state["mass"])
        state["steps"] += 1
        state["average"].lerp_(weights, 2 / (state["steps"] + 1))

    def _normalise(self, weights: Tensor, gradient: Tensor, state: State) -> Tensor:
        # Dividing by the largest entry first, and hypot, keep the squares of huge gradients from overflowing.
        largest = gradient.abs().amax(-1, keepdim=True).clamp_(min=torch.finfo(gradient.dtype).tiny)
        direction, length = self._direction(weights / state["mass"], gradient / largest)
        state["gradients"] = state["gradients"].hypot(length * largest)
        moved = (weights - state["start"]).abs_().sum(-1, keepdim=True).div_(state["mass"])
        state["distance"] = state["distance"].maximum(moved.clamp_(max=1))
        return (direction * (largest / state["gradients"] * state["distance"])).nan_to_num_().clamp_(-1, 1)

    @abstractmethod
    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient less a constant, which would move nothing, and its norm in the mirror map's geometry."""

    @abstractmethod
    def _move(self, weights: Tensor, gradient: Tensor, lr: float, mass: Tensor) -> None: ...


class Entropic(Mirror):
    """θ ← θ exp(−η g), rescaled row by row to its mass."""

    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        # In the local norm, a tiny weight with a huge gradient does not stall the others.
        centred = gradient - (shares * gradient).sum(-1, keepdim=True)
        return centred, (shares * centred.square()).sum(-1, keepdim=True).sqrt_()

    def _move(self, weights: Tensor, gradient: Tensor, lr: float, mass: Tensor) -> None:
        limits = torch.finfo(weights.dtype)
        logits = weights.log().sub_((lr * gradient).clamp_(-limits.max, limits.max))
        # A weight that underflowed to zero could never grow again.
        torch.clamp(logits.softmax(-1).mul_(mass), min=limits.tiny, out=weights)


class Euclidean(Mirror):
    """θ ← the point of the simplex nearest to θ − η g."""

    def _direction(self, shares: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        centred = gradient - gradient.mean(-1, keepdim=True)
        return centred, centred.norm(dim=-1, keepdim=True)

    def _normalise(self, weights: Tensor, gradient: Tensor, state: State) -> Tensor:
        return super()._normalise(weights, gradient, state) * state["mass"]

    def _move(self, weights: Tensor, gradient: Tensor, lr: float, mass: Tensor) -> None:
        point = weights.sub(gradient, alpha=lr)
        point.sub_(point.amax(-1, keepdim=True)).clamp_(min=-mass)
        # Michelot's method: raise the threshold until it cuts off no further weight. The threshold of any subset is
        # low enough to start from, and that of the weights now in use is nearly always the answer.
        kept = weights.sign()
        for attempt in range(weights.shape[-1] + 1):
            threshold = (point * kept).sum(-1, keepdim=True).sub_(mass).div_(kept.sum(-1, keepdim=True))
            above = torch.sub(point, threshold, out=weights).clamp_(min=0).sign()
            previous, kept = kept, above * kept if attempt else above
            if torch.equal(kept, previous):
                return


def require_finite(gradients: Iterable[Tensor]) -> None:
    # A finite sum settles it in one pass; only one that overflows needs a closer look.
    if not all(math.isfinite(gradient.sum()) or gradient.isfinite().all() for gradient in gradients):
        raise SolverError(NOT_FINITE)
