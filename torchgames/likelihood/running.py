"""The likelihood of one small batch after another, under running estimates of the noise."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.likelihood import continuation
from torchgames.likelihood.noise import Noise, bound_tally, censoring_weights
from torchgames.likelihood.objective import Likelihood, Prediction, Residuals

HALF_LIFE = 512.0  # in periods


class RunningNoise(NamedTuple):
    """Discounted sums over past batches, and what follows from them.

    Attributes:
        size: the usual size of each response, [kinds, actions].
        scale, squares, counts: σ, and the `Residuals` behind it, [responses].
        tally: the `bound_tally`, which gives the censoring weights.
        unit: the factor on predicted outcomes. The simplex fixes the scale of utility, which prices need not share.
    """

    size: Tensor
    scale: Tensor
    squares: Tensor
    counts: Tensor
    tally: Tensor
    unit: Tensor

    @classmethod
    @torch.no_grad()
    def around(cls, likelihood: Likelihood, prediction: Prediction) -> RunningNoise:
        """From this batch alone."""
        noise, residuals = likelihood.noise_around(prediction)
        tally = torch.zeros_like(bound_tally(likelihood.responses, prediction.excess))
        return cls(likelihood.size, noise.scale, *residuals, tally, noise.scale.new_ones(()))

    def loss(self, likelihood: Likelihood, prediction: Prediction, training: bool) -> tuple[Tensor, RunningNoise]:
        """In nats per period, with the log of the noise level. In `training`, the estimates take the batch in first."""
        likelihood.size, later, actions = self.size, self, self.size.shape[-1]
        if len(self.size) > 1:
            play, outcomes = prediction.values.tensor_split([actions], -1)
            prediction = prediction._replace(values=torch.cat([play, self.unit.clone() * outcomes], -1))
        noise = Noise.of_scale(self.scale)._replace(censoring=censoring_weights(self.tally))
        if training and prediction.values.isfinite().all():  # the estimates must outlive a step that is refused
            later, noise = self._after(likelihood, prediction, noise)
            noise = continuation.with_variance_floor(likelihood, noise)
            # Straight-through: on a bound that is rightly kept the score has mean zero, so this adds no bias.
            pull = continuation.LOOSE * continuation.stuck(likelihood, prediction) * prediction.excess
            prediction = prediction._replace(values=prediction.values + (pull - pull.detach()))
        width = likelihood.responses.interior * (noise.deviation / self.size.flatten()).log()
        return (likelihood.loss(likelihood.terms(prediction, noise)) + width.sum()) / len(width), later

    @torch.no_grad()
    def _after(self, likelihood: Likelihood, prediction: Prediction, noise: Noise) -> tuple[RunningNoise, Noise]:
        keep, terms, unit = 0.5 ** (len(prediction.values) / HALF_LIFE), likelihood.terms(prediction, noise), self.unit
        if len(self.size) > 1 and likelihood.game.linear_in_coefficients is not False:
            values, weight, score = (
                x[:, self.size.shape[-1] :] for x in (prediction.values, terms.weight, terms.score)
            )
            newton = ((score * values).sum() / (weight * values.square()).sum()).nan_to_num()
            unit = unit * ((1 - keep) * newton.clamp(-1, 1)).exp()
        noise, residuals = likelihood.rescaled(noise, terms, Residuals(keep * self.squares, keep * self.counts))
        tally = keep * self.tally + bound_tally(likelihood.responses, prediction.excess / noise.deviation)
        return RunningNoise(self.size, noise.scale, *residuals, tally, unit), noise
