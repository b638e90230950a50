"""Mirror descent on the suboptimality loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError
from torchgames.estimators.shards import Shard
from torchgames.model import InverseGame
from torchgames.optim import ExponentiatedGradient, ProjectedGradient

OPTIMIZERS = {"entropic": ExponentiatedGradient, "euclidean": ProjectedGradient}
STEPS = 500
REFILL_EVERY = 10  # steps between two guesses at the unobserved actions


@dataclass(frozen=True)
class Descent:
    """The settings of mirror descent. The defaults need no tuning.

    Attributes:
        steps: how many. By default 500, or a few where they only start the likelihood fit.
        mirror: the mirror map.
        lr: a constant step size, in place of the adaptive one.
        average: end at the average of the iterates, rather than at the last.
        batch_size: periods drawn for each step; all of them by default.
        seed: for those draws.
    """

    steps: int | None = None
    mirror: Literal["entropic", "euclidean"] = "entropic"
    lr: float | None = None
    average: bool = True
    batch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.mirror not in OPTIMIZERS:
            raise InputError(f"unknown mirror map '{self.mirror}'; choose from {', '.join(OPTIMIZERS)}")
        if self.lr is not None and not 0 < self.lr < torch.inf:
            raise InputError(f"lr must be a positive number, not {self.lr}")
        if any(count is not None and count < 1 for count in (self.steps, self.batch_size)):
            raise InputError("steps and batch_size must be at least 1")


def descend(
    model: InverseGame,
    batch: Batch,
    settings: Descent = Descent(),
    *,
    shard: Shard = Shard(),
    on_step: Callable[[int], None] | None = None,
) -> None:
    """Minimise the mean suboptimality loss in place. A model with copies takes a batch [copies, periods, ...]."""
    batch = shard.of(batch.like(model.gain))
    optimizer = OPTIMIZERS[settings.mirror](model.parameters(), settings.lr or 1.0, adaptive=settings.lr is None)
    periods = batch.action.new_tensor(batch.action.shape[-2])
    share = periods / shard.sum(periods)
    subgradients = _subgradients(model, batch, settings)
    for step in range(1, (settings.steps or STEPS) + 1):
        with torch.enable_grad():
            coefficients = model.coefficients()
        with torch.no_grad():
            gradient = shard.sum(share * next(subgradients)(coefficients))
        model.curvature.grad = model.signed.grad = None
        coefficients.backward(gradient)
        optimizer.step()
        if on_step:
            on_step(step)
    with optimizer.averaged() if settings.average else nullcontext():
        final = [weights.detach().clone() for weights in model.parameters()]
    for weights, value in zip(model.parameters(), final, strict=True):
        weights.detach().copy_(value)


def _subgradients(model: InverseGame, batch: Batch, settings: Descent) -> Iterator[Callable[[Tensor], Tensor]]:
    """The subgradient oracle for each step, built anew only when its periods or their filled-in actions change."""
    generator = torch.Generator().manual_seed(settings.seed)
    axis = batch.action.ndim - 2
    sampled = settings.batch_size is not None and settings.batch_size < batch.action.shape[axis]
    lasts = 1 if sampled else REFILL_EVERY if batch.action.isnan().any() else settings.steps or STEPS
    while True:
        part = batch
        if sampled:
            drawn = torch.randperm(batch.action.shape[axis], generator=generator)[: settings.batch_size]
            part = batch.take((slice(None),) * axis + (drawn,))
        coefficients, context = model.resolve(part.context)
        oracle = model.game.subgradient(model.game.complete(coefficients, part.action, context), context)
        yield from [oracle] * lasts
