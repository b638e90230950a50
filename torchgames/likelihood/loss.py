"""The objective of `fit`, as a loss for any training loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Observations, as_batch
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.prior import Prior, scale_source
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.running import RunningNoise
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame
from torchgames.solvers.eager import eager, is_transformed


class LikelihoodLoss(nn.Module):
    """The negative log-likelihood of a batch, in nats per period. It is differentiable in all of the model's weights.

    Observed play, and any outcomes such as prices, are the equilibrium plus noise with heavy tails, censored at the
    bounds. What is NaN is left out. Like batch normalisation, the loss tracks the noise levels in training mode, and
    only uses them after `eval()`. Training mode also gives an unusually noisy period less weight, and lets the data
    pull on an action that is wrongly stuck on a bound.

    Args:
        model: an `InverseGame` or a `NeuralGame`. It is a submodule, so `to`, `train` and `eval` reach it too.
        periods: the size of the training set. Given it, the loss includes each period's share of the prior of `fit`,
            which matters below a thousand periods or so.

    Attributes:
        outcomes: the names of those that it has seen.
        scale: the noise level of each action, then of each outcome, [responses]. Empty until the first batch.
        unit: the factor on predicted outcomes. Play does not show the unit or the level of prices, so the loss tracks
            those too, and the model's own prices need not match. `as_fit` puts the coefficients in money.
    """

    scale: Tensor
    unit: Tensor

    def __init__(self, model: InverseGame, periods: int | None = None) -> None:
        super().__init__()
        if not isinstance(model, InverseGame):
            cure = "; compile the loss, or the model's network, instead" * hasattr(model, "_orig_mod")
            raise InputError(
                f"LikelihoodLoss takes a model, such as tg.InverseGame(game), not {type(model).__name__}{cure}"
            )
        if periods is not None and not (periods >= 1 and model.curvature.ndim == 1):
            raise InputError("periods is the size of the training set: at least 1, and for a model without copies")
        self.model, self.periods, self.outcomes = model, periods, list[str]()
        for name in RunningNoise._fields:
            self.register_buffer(name, model.gain.new_zeros(0))

    def forward(self, batch: Batch | Observations, model: InverseGame | None = None) -> Tensor:
        """For any leading dimensions. Another `model` of the game, such as an average, is judged by the same noise."""
        batch, model, noise = as_batch(batch), self.model if model is None else model, None
        if len(self.scale) and not (self.training and _observed(batch).difference(self.outcomes)):
            noise = RunningNoise(*map(self.get_buffer, RunningNoise._fields))
        else:
            self.outcomes = sorted(_observed(batch).union(self.outcomes))
        coefficients, batch = _by_period(model, batch, self.outcomes)
        loss = _loss(model.game, coefficients, batch, noise, self.training, self._remember)
        if self.periods is None:
            return loss
        unit = 1.0 if noise is None else noise.unit.clone()
        return loss + _penalty(model.game, unit * model.coefficients(), batch) / self.periods

    @torch.no_grad()
    def measure(self, batch: Batch, shard: Shard = Shard()) -> None:
        """Forget the noise levels, and take those that the model now leaves on this batch."""
        self.outcomes = sorted(_observed(batch))
        coefficients, batch = _by_period(self.model, batch, self.outcomes)
        likelihood = Likelihood(self.model.game, batch, shard)
        own = coefficients[likelihood.shard.periods] if coefficients.ndim > 1 else coefficients
        self._remember(RunningNoise.around(likelihood, likelihood.predict(own)))

    def get_extra_state(self) -> list[str]:
        return list(self.outcomes)

    def set_extra_state(self, state: list[str]) -> None:
        self.outcomes = list(state)

    def _remember(self, noise: RunningNoise) -> None:
        self._buffers |= noise._asdict()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The outcomes in the data decide the shapes of the buffers."""
        for name in RunningNoise._fields:
            if prefix + name in state:
                setattr(self, name, self.scale.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)


def _observed(batch: Batch) -> set[str]:
    return {name for name, values in batch.outcomes.items() if is_transformed() or not values.isnan().all()}


def _by_period(model: InverseGame, batch: Batch, names: Sequence[str]) -> tuple[Tensor, Batch]:
    """The coefficients, and the batch as the game is played, with these outcomes and one leading dimension."""
    (*leading, actions), periods = batch.action.shape, batch.action.shape[:-1].numel()
    if not periods or actions != len(model.game.owner):
        raise InputError(
            f"the batch has no periods, or not the game's {len(model.game.owner)} actions: {list(batch.action.shape)}"
        )
    coefficients, context = model.resolve(batch.context)
    outcomes = {name: batch.outcomes.get(name, torch.nan * batch.action) for name in names}
    batch = Batch(context, batch.action, outcomes).like(coefficients)
    if coefficients.ndim > 1:
        coefficients = coefficients.expand(*leading, -1).reshape(periods, -1)
    return coefficients, batch.map(lambda values: values.reshape(periods, *values.shape[len(leading) :]))


@eager
def _loss(
    game: Game,
    coefficients: Tensor,
    batch: Batch,
    noise: RunningNoise | None,
    training: bool,
    remember: Callable[[RunningNoise], None],
) -> Tensor:
    """The new estimates go to `remember`, as `torch.func` would wrap them if they were returned."""
    likelihood = Likelihood(game, batch)
    prediction = likelihood.predict(coefficients)
    loss, later = (noise or RunningNoise.around(likelihood, prediction)).loss(likelihood, prediction, training)
    remember(later)
    return loss


@eager
def _penalty(game: Game, coefficients: Tensor, batch: Batch) -> Tensor:
    constraints = Constraints.of(game)
    prior = Prior(game, constraints, scale_source(batch, constraints))
    deviation = prior.deviation(point := prior.locate(coefficients))
    return prior.widened(deviation.detach()).penalty(point, deviation)
