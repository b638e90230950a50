"""One loop for a network and θ: Adam for the one, exponentiated gradient for the other, stopped early."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.estimators.gmm.estimator import NONLINEAR
from torchgames.likelihood.loss import LikelihoodLoss
from torchgames.likelihood.shards import Shard
from torchgames.losses import suboptimality_loss
from torchgames.model import InverseGame
from torchgames.network import FeatureNetwork
from torchgames.neural import NeuralGame
from torchgames.optim import ExponentiatedGradient
from torchgames.solvers.mirror import require_finite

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


class Iterates:
    """Two copies of a model: the `latest` iterate, and the running `average`, in which the newest has `weight`."""

    def __init__(self, model: NeuralGame, lr: float, weight: float) -> None:
        self.latest, self.average = (copy.deepcopy(model, {id(model.game): model.game}) for _ in range(2))
        self.latest.train()
        self.average.eval()
        self.rates, self.weight, self.steps = (lr, SIMPLEX_LR), weight, 0
        self.optimizers = (
            torch.optim.Adam(self.latest.network.parameters(), lr, betas=(0.9, 0.99), fused=True),
            ExponentiatedGradient(self.latest.simplex_parameters(), SIMPLEX_LR, momentum=0),
        )

    def step(self, loss: Tensor, pace: float, shard: Shard = Shard()) -> None:
        """Down a loss of `latest`, summed over processes. `pace` is a factor on the step sizes."""
        learned = [weights for weights in self.latest.parameters() if weights.requires_grad]
        gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
        total = shard.sum(torch.cat([gradient.flatten() for gradient in gradients]))
        require_finite([total])
        for weights, gradient in zip(learned, total.split([weights.numel() for weights in learned]), strict=True):
            weights.grad = rounded(gradient, gradient.norm()).view_as(weights)
        for optimizer, rate in zip(self.optimizers, self.rates, strict=True):
            optimizer.param_groups[0]["lr"] = pace * rate
            optimizer.step()
        self.steps += 1
        _follow(self.average, self.latest, max(self.weight, 1 / self.steps))

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format."""
        models = {"latest": dict(self.latest.state_dict()), "average": dict(self.average.state_dict())}
        return models | {"steps": self.steps, "optimizers": [each.state_dict()["state"] for each in self.optimizers]}

    def load(self, stored: Mapping[str, Any]) -> None:
        self.latest.load_state_dict(stored["latest"])
        self.average.load_state_dict(stored["average"])
        self.steps = stored["steps"]
        for optimizer, state in zip(self.optimizers, stored["optimizers"], strict=True):
            optimizer.load_state_dict(optimizer.state_dict() | {"state": copy.deepcopy(state)})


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
        iterates = Iterates(model, self.lr, AVERAGING)
        average = iterates.average
        best, idle = self.validate(average, objective), 0
        for step in range(1, steps + 1):
            loss, shard = self._drawn_loss(iterates.latest, objective, shrinkage * min(self.steps / GRACE, 1))
            iterates.step(loss, pace, shard)
            self.steps += 1
            on_step(average)
            if step % CHECK_EVERY and step < steps:
                continue
            error = self.validate(average, objective)
            idle = 0 if error < best - PROGRESS * len(model.game.owner) else idle + 1
            if error < best:
                best = error
                _follow(model, average, 1.0)
            if idle == PATIENCE:
                return

    @torch.no_grad()
    def validate(self, model: InverseGame, objective: Objective) -> float:
        """The objective per validation period."""
        shard = self.shard.within(periods := len(self.validation.action))
        return float(shard.sum(objective(model, shard.of(self.validation)))) / periods

    def likelihood(self, model: NeuralGame) -> Objective:
        """The likelihood loss, under the noise that `model` leaves. It holds still, so that validations compare."""
        loss = LikelihoodLoss(model).eval()
        loss.measure(self.training, self.shard)
        return lambda model, batch: len(batch.action) * loss(batch, model)

    def inversion(self, model: NeuralGame) -> Objective:
        """The Gaussian loss of the shocks that play implies, at their present sizes.

        Least squares would bias the slope, the nesting and the conduct, so those get no gradient.
        """
        game = model.game
        held = game.per_coefficient([block.name in NONLINEAR for block in game.blocks], torch.bool).to(game.positive)

        def shocks(model: InverseGame, batch: Batch) -> Tensor:
            coefficients, context = model.resolve(batch.context)
            coefficients = coefficients.detach().where(held, coefficients)
            return torch.stack([*game.implied_shocks(coefficients, batch._replace(context=context)).values()], -1)

        sizes = shocks(model, self.training).detach()[self.training.action > 0].square().mean(0).sqrt()
        sizes = rounded(sizes, sizes).clamp(min=torch.finfo(sizes.dtype).eps ** 0.5)
        return lambda model, batch: (shocks(model, batch) / sizes).square().sum() / 2

    @torch.enable_grad()
    def _drawn_loss(self, model: NeuralGame, objective: Objective, shrinkage: float) -> tuple[Tensor, Shard]:
        """This process's part of the loss of a fresh batch, and those that it shares the batch with."""
        periods = len(self.training.action)
        drawn = torch.randperm(periods, generator=self.generator)[: self.batch_size]
        shard = self.shard.within(len(drawn))
        loss = objective(model, self.training.take(drawn[shard.periods])) / len(drawn)
        return loss + shrinkage * penalty(model.network) / (periods * shard.world), shard


@torch.no_grad()
def suboptimality_in_nats(model: InverseGame, batch: Batch) -> Objective:
    """SUB, in the unit in which it is now half a nat per action on this batch, as a Gaussian's loss is."""
    unit = 2 * float(suboptimality_loss(model, batch)) / len(model.game.owner)
    return lambda model, batch: suboptimality_loss(model, batch, "sum") / (unit if unit > 0 else 1.0)


def rounded(values: Tensor, size: Tensor) -> Tensor:
    """`values` to a few millionths of `size`.

    Sums over shards differ in their last bits, and thousands of Adam's steps would magnify that into another network.
    Once rounded they are the same, however many processes there are.
    """
    grid = torch.ldexp(torch.ones_like(size), size.frexp().exponent - BITS).clamp(min=torch.finfo(size.dtype).tiny)
    return (values / grid).round() * grid


def penalty(network: torch.nn.Module) -> Tensor | float:
    """The negative log-prior of the weights."""
    if isinstance(network, FeatureNetwork):
        return network.penalty()
    return WEIGHT_DECAY * sum(weights.square().sum() for weights in network.parameters() if weights.ndim > 1)


@torch.no_grad()
def _follow(follower: NeuralGame, leader: NeuralGame, share: float) -> None:
    for mine, theirs in zip(follower.parameters(), leader.parameters(), strict=True):
        mine.lerp_(theirs, share)
    for kept, current in zip(follower.network.buffers(), leader.network.buffers(), strict=True):
        kept.copy_(current)  # such as the statistics of a batch normalisation
