"""The objective of `fit`, as a loss for any training loop."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch
from torchgames.errors import InputError
from torchgames.likelihood import continuation
from torchgames.likelihood.noise import Noise, bound_tally, censoring_weights
from torchgames.likelihood.objective import Likelihood, Prediction, Residuals
from torchgames.likelihood.prior import Prior, scale_source
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame

HALF_LIFE = 512.0  # in periods, of the running statistics
STATISTICS = ("size", "scale", "squares", "counts", "tally", "unit")


class LikelihoodLoss(nn.Module):
    """The negative log-likelihood of a batch, in nats per period. It is differentiable in all of the model's weights.

    Observed play, and any outcomes such as prices, are the equilibrium plus noise with heavy tails, censored at the
    bounds. What is NaN is left out. Like batch normalisation, the loss tracks the noise levels in training mode, and
    only uses them after `eval()`. Training mode also gives an unusually noisy period less weight, and lets the data
    pull on an action that is stuck on a bound, by the straight-through estimator.

    Args:
        model: an `InverseGame` or a `NeuralGame`. It is a submodule, so `to`, `train` and `eval` reach it too.
        periods: the size of the training set. Given it, the loss includes each period's share of the prior of `fit`,
            which matters below a thousand periods or so.

    Attributes:
        outcomes: the names of those that it has seen.
        scale: the noise level of each action, then of each outcome, [responses]. Empty until the first batch.
        unit: the factor on predicted outcomes. The simplex fixes the scale of utility, which prices may not share, so
            the loss tracks that factor too. `as_fit` puts the coefficients themselves in money.
    """

    size: Tensor
    scale: Tensor
    squares: Tensor
    counts: Tensor
    tally: Tensor
    unit: Tensor

    def __init__(self, model: InverseGame, periods: int | None = None) -> None:
        super().__init__()
        if not isinstance(model, InverseGame):
            raise InputError(f"LikelihoodLoss takes a model, such as tg.InverseGame(game), not {type(model).__name__}")
        if periods is not None and not (periods >= 1 and model.curvature.ndim == 1):
            raise InputError("periods is the size of the training set: at least 1, and for a model without copies")
        self.model, self.periods, self.outcomes = model, periods, list[str]()
        for name in STATISTICS:
            self.register_buffer(name, model.gain.new_zeros(0))

    def forward(self, batch: Batch, model: InverseGame | None = None) -> Tensor:
        """For any leading dimensions. Another `model` of the game, such as an average, is judged by the same noise."""
        model = self.model if model is None else model
        if not len(self.scale) or (self.training and _observed(batch).difference(self.outcomes)):
            self.measure(batch)
        likelihood, prediction = self._predicted(model, batch)
        likelihood.size = self.size
        noise = Noise.of_scale(self.scale)._replace(censoring=censoring_weights(self.tally))
        if self.training:
            noise = continuation.with_variance_floor(likelihood, self._track(likelihood, prediction, noise))
            pull = continuation.LOOSE * continuation.stuck(likelihood, prediction) * prediction.excess
            prediction = prediction._replace(values=prediction.values + (pull - pull.detach()))
        width = likelihood.responses.interior * (noise.deviation / self.size.flatten()).log()
        loss = (likelihood.loss(likelihood.terms(prediction, noise)) + width.sum()) / len(width)
        return loss if self.periods is None else loss + self._penalty(model, likelihood.batch) / self.periods

    @torch.no_grad()
    def measure(self, batch: Batch, shard: Shard = Shard()) -> None:
        """Forget the noise levels, and take those that the model now leaves on this batch."""
        self.outcomes, self.unit = sorted(_observed(batch)), self.scale.new_ones(())
        likelihood, prediction = self._predicted(self.model, batch, shard)
        noise, (self.squares, self.counts) = likelihood.noise_around(prediction)
        self.size, self.scale = likelihood.size, noise.scale
        self.tally = torch.zeros_like(bound_tally(likelihood.responses, prediction.excess))

    def get_extra_state(self) -> list[str]:
        return list(self.outcomes)

    def set_extra_state(self, state: list[str]) -> None:
        self.outcomes = list(state)

    def _predicted(self, model: InverseGame, batch: Batch, shard: Shard = Shard()) -> tuple[Likelihood, Prediction]:
        coefficients, context = model.resolve(batch.context)
        leading = batch.action.shape[:-1]
        if not leading.numel():
            raise InputError("the batch holds no periods")
        outcomes = {name: batch.outcomes.get(name, torch.nan * batch.action) for name in self.outcomes}
        batch = Batch(context, batch.action, outcomes).like(coefficients)
        batch = batch.map(lambda values: values.reshape(leading.numel(), *values.shape[len(leading) :]))
        likelihood = Likelihood(model.game, batch, shard)
        if coefficients.ndim > 1:
            coefficients = coefficients.expand(*leading, -1).reshape(leading.numel(), -1)[likelihood.shard.periods]
        prediction, actions = likelihood.predict(coefficients), batch.action.shape[-1]
        if self.outcomes:
            play, outcome = prediction.values.tensor_split([actions], -1)
            prediction = prediction._replace(values=torch.cat([play, self.unit.clone() * outcome], -1))
        return likelihood, prediction

    @torch.no_grad()
    def _track(self, likelihood: Likelihood, prediction: Prediction, noise: Noise) -> Noise:
        if not prediction.values.isfinite().all():
            return noise  # the optimizer refuses this step, and the statistics must outlive it
        keep = 0.5 ** (len(prediction.values) / HALF_LIFE)
        earlier = Residuals(keep * self.squares, keep * self.counts)
        terms = likelihood.terms(prediction, noise)
        if self.outcomes and self.model.game.linear_in_coefficients is not False:
            actions = len(self.model.game.owner)
            values, weight, score = (part[:, actions:] for part in (prediction.values, terms.weight, terms.score))
            newton = ((score * values).sum() / (weight * values.square()).sum()).nan_to_num()
            self.unit = self.unit * ((1 - keep) * newton.clamp(-1, 1)).exp()
        noise, (self.squares, self.counts) = likelihood.rescaled(noise, terms, earlier)
        self.tally = keep * self.tally + bound_tally(likelihood.responses, prediction.excess / noise.deviation)
        self.scale = noise.scale
        return noise

    def _penalty(self, model: InverseGame, batch: Batch) -> Tensor:
        constraints = Constraints.of(model.game)
        prior = Prior(model.game, constraints, scale_source(batch, constraints))
        point = prior.locate(self.unit.clone() * model.coefficients())
        deviation = prior.deviation(point)
        return prior.widened(deviation.detach()).penalty(point, deviation)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The outcomes in the data decide the shapes of the statistics."""
        for name in STATISTICS:
            if prefix + name in state:
                setattr(self, name, self.scale.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)


def _observed(batch: Batch) -> set[str]:
    return {name for name, values in batch.outcomes.items() if not values.isnan().all()}
