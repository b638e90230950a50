"""One loop for a network and θ: Adam for the one, exponentiated gradient for the other, stopped early."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.likelihood.loss import LikelihoodLoss
from torchgames.likelihood.shards import Shard
from torchgames.losses import suboptimality_loss
from torchgames.model import InverseGame
from torchgames.network import FeatureNetwork
from torchgames.neural import NeuralGame
from torchgames.optim import ExponentiatedGradient

Objective = Callable[[InverseGame, Batch], Tensor]  # the sum over a batch's periods, in about nats

SIMPLEX_LR = 0.1
AVERAGING = 0.05  # the newest iterate's weight in the running average, which is what gets validated and kept
CHECK_EVERY, PATIENCE = 25, 8  # steps between validations, and validations without progress that end a round
PROGRESS = 1e-3  # nats per action
GRACE = 100  # steps over which the penalty sets in, or it would silence a network that has yet to learn anything
BITS = 18
WEIGHT_DECAY = 5.0  # nats per squared weight, for a user's own network


class Round(NamedTuple):
    """A stretch of training: its most steps, and factors on the step sizes and on the network's penalty."""

    steps: int
    pace: float
    shrinkage: float


@dataclass
class JointDescent:
    """Trains on some periods and validates on others. All processes draw the same batches, and share each out."""

    training: Batch
    validation: Batch
    batch_size: int
    lr: float
    generator: torch.Generator
    shard: Shard
    steps: int = 0

    def run(self, model: NeuralGame, objective: Objective, plan: Round, on_step: Callable[[NeuralGame], None]) -> None:
        """Train for one round. However it ends, `model` is left at its best so far."""
        steps, pace, shrinkage = plan
        latest, average = copy.deepcopy(model).train(), copy.deepcopy(model).eval()
        optimizers = (
            torch.optim.Adam(latest.network.parameters(), pace * self.lr, betas=(0.9, 0.99), fused=True),
            ExponentiatedGradient(latest.simplex_parameters(), pace * SIMPLEX_LR, momentum=0),
        )
        best, idle = self.validate(average, objective), 0
        for step in range(1, steps + 1):
            self._set_gradients(latest, objective, shrinkage * min(self.steps / GRACE, 1))
            for optimizer in optimizers:
                optimizer.step()
            _follow(average, latest, max(AVERAGING, 1 / step))
            self.steps += 1
            on_step(average)
            if step % CHECK_EVERY and step < steps:
                continue
            loss = self.validate(average, objective)
            idle = 0 if loss < best - PROGRESS * len(model.game.owner) else idle + 1
            if loss < best:
                best = loss
                _follow(model, average, 1.0)
            if idle == PATIENCE:
                return

    @torch.no_grad()
    def validate(self, model: InverseGame, objective: Objective) -> float:
        """The objective per validation period."""
        shard = self.shard.within(periods := len(self.validation.action))
        return float(shard.sum(objective(model, shard.of(self.validation)))) / periods

    def suboptimality(self, model: NeuralGame) -> Objective:
        """SUB, in the unit in which it is now half a nat per action, as a Gaussian's loss is."""

        def total(model: InverseGame, batch: Batch) -> Tensor:
            return suboptimality_loss(model, batch, "sum")

        unit = 2 * self.validate(model, total) / len(model.game.owner)
        return lambda model, batch: total(model, batch) / (unit if unit > 0 else 1.0)

    def likelihood(self, model: NeuralGame) -> Objective:
        """The likelihood loss, under the noise that `model` leaves. It holds still, so that validations compare."""
        loss = LikelihoodLoss(model).eval()
        loss.measure(self.training, self.shard)
        return lambda model, batch: len(batch.action) * loss(batch, model)

    @torch.enable_grad()
    def _set_gradients(self, model: NeuralGame, objective: Objective, shrinkage: float) -> None:
        periods = len(self.training.action)
        drawn = torch.randperm(periods, generator=self.generator)[: self.batch_size]
        shard = self.shard.within(len(drawn))
        loss = objective(model, self.training.take(drawn[shard.rank :: shard.world])) / len(drawn)
        loss = loss + shrinkage * _penalty(model.network) / (periods * shard.world)
        learned = [weights for weights in model.parameters() if weights.requires_grad]
        gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
        total = shard.sum(torch.cat([gradient.flatten() for gradient in gradients]))
        for weights, gradient in zip(learned, total.split([weights.numel() for weights in learned]), strict=True):
            weights.grad = rounded(gradient, gradient.norm()).view_as(weights)


def rounded(values: Tensor, size: Tensor) -> Tensor:
    """`values` to a few millionths of `size`.

    Sums over shards differ in their last bits, and thousands of Adam's steps would magnify that into another network.
    Once rounded they are the same, however many processes there are.
    """
    grid = torch.ldexp(torch.ones_like(size), size.frexp().exponent - BITS).clamp(min=torch.finfo(size.dtype).tiny)
    return (values / grid).round() * grid


def _penalty(network: torch.nn.Module) -> Tensor | float:
    if isinstance(network, FeatureNetwork):
        return network.penalty()
    return WEIGHT_DECAY * sum(weights.square().sum() for weights in network.parameters() if weights.ndim > 1)


@torch.no_grad()
def _follow(follower: NeuralGame, leader: NeuralGame, share: float) -> None:
    for mine, theirs in zip(follower.parameters(), leader.parameters(), strict=True):
        mine.lerp_(theirs, share)
    for kept, current in zip(follower.network.buffers(), leader.network.buffers(), strict=True):
        kept.copy_(current)  # such as the statistics of a batch normalisation
