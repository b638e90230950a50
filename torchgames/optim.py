"""Mirror descent on simplices, as PyTorch optimizers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torchgames.errors import InputError
from torchgames.solvers.mirror import Entropic, Euclidean, Mirror, require_finite

__all__ = ["ExponentiatedGradient", "ProjectedGradient"]

MOMENTUM = 0.98
WARM_UP = 50  # steps; the average answers late, so long first steps would overshoot into another basin


class _MirrorDescent(torch.optim.Optimizer):
    """Each row (last dimension) of each parameter is a simplex: it stays nonnegative and keeps the sum it began with.

    Args:
        params: parameters or parameter groups.
        lr: the step size, or with `adaptive` a factor on it.
        adaptive: give each row the step r / sqrt(Σ_t ‖g_t‖²), where r is the furthest it has moved from its start, at
            most one. This distance-over-gradients rule (Ivgi, Hinder and Carmon, 2023) needs no tuning, and does
            not depend on the scale of the loss.
        momentum: the parameters, where gradients are taken, lie this share of the way from the latest iterate to the
            average of the iterates. They then settle under noisy gradients without a schedule (Defazio et al., 2024,
            "The Road Less Scheduled"), and the step size sets in over 50 steps. By default 0.98 with `adaptive`, and
            else zero.
    """

    _mirror: Mirror

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, adaptive: bool = True, momentum: float | None = None
    ) -> None:
        if not 0 <= lr < torch.inf:
            raise InputError(f"lr must be a finite number, at least 0, not {lr}")
        momentum = MOMENTUM * adaptive if momentum is None else momentum
        if not 0 <= momentum <= 1:
            raise InputError(f"momentum must be from 0 to 1, not {momentum}")
        super().__init__(params, {"lr": lr, "adaptive": adaptive, "momentum": momentum})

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
        require_finite(gradient for _, _, gradient in moving)
        for group, weights, gradient in moving:
            self.state[weights] = state = self.state[weights] or self._mirror.start(weights)
            if not group.get("momentum"):
                self._mirror.step(weights, gradient, state, group["lr"], group["adaptive"])
                continue
            if "placed" not in state or not torch.equal(weights, state["placed"]):  # as after `load_state_dict`
                state |= {"iterate": weights.clone(), "average": weights.clone(), "steps": 0}
            if group["lr"]:
                lr = group["lr"] * min((state["steps"] + 1) / WARM_UP, 1)
                self._mirror.step(state["iterate"], gradient, state, lr, group["adaptive"])
                weights.copy_(state["iterate"].lerp(state["average"], group["momentum"]))
            state["placed"] = weights.clone()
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


class ExponentiatedGradient(_MirrorDescent):
    """Mirror descent with the entropy: θ ← θ exp(−step · gradient), with each row rescaled to the sum that it had.

    The step adapts by itself, and `lr` is a factor on it. With `adaptive=False`, `lr` is the step.
    """

    _mirror = Entropic()


class ProjectedGradient(_MirrorDescent):
    """Mirror descent with the Euclidean norm: θ ← the point of the simplex nearest to θ − step · gradient.

    Its arguments and methods are those of `ExponentiatedGradient`.
    """

    _mirror = Euclidean()
