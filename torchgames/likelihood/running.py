"""The likelihood of one small batch after another, under running estimates of the noise."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.games.markets.market import as_market
from torchgames.likelihood import continuation
from torchgames.likelihood.noise import Noise, bound_tally, censoring_weights
from torchgames.likelihood.objective import Likelihood, Prediction, Residuals

HALF_LIFE = 512.0  # in periods
LEVEL_MEMORY = 1.0  # periods' worth of belief in the last level, which must follow θ at once


class RunningNoise(NamedTuple):
    """Discounted sums over past batches, and what follows from them.

    Attributes:
        size: the usual size of each response, [kinds, actions].
        scale, squares, counts: σ, and the `Residuals` behind it, [responses].
        tally: the `bound_tally`, which gives the censoring weights.
        unit, level: the factor on predicted outcomes, and what is added to them, [actions]. Play shows neither, and
            `Game.anchor` puts both into the coefficients. The simplex fixes the unit, and a level that θ had to hold
            would make a narrow valley of the loss.
    """

    size: Tensor
    scale: Tensor
    squares: Tensor
    counts: Tensor
    tally: Tensor
    unit: Tensor
    level: Tensor

    @classmethod
    @torch.no_grad()
    def around(cls, likelihood: Likelihood, prediction: Prediction) -> RunningNoise:
        """From this batch alone."""
        noise, residuals = likelihood.noise_around(prediction)
        tally = torch.zeros_like(bound_tally(likelihood.responses, prediction.excess))
        return cls(likelihood.size, noise.scale, *residuals, tally, noise.scale.new_ones(()), 0 * likelihood.size[0])

    def loss(self, likelihood: Likelihood, prediction: Prediction, training: bool) -> tuple[Tensor, RunningNoise]:
        """In nats per period, with the log of the noise level. In `training`, the estimates take the batch in first."""
        likelihood.size, later = self.size, self
        noise = Noise.of_scale(self.scale)._replace(censoring=censoring_weights(self.tally))
        training = training and bool(prediction.values.isfinite().all())  # the estimates must outlive a refused step
        if training and len(self.size) > 1 and likelihood.game.linear_in_coefficients is not False:
            later = self._anchored(likelihood, prediction, noise)
        prediction = later._in_money(prediction)
        if training:
            later, noise = later._rescaled(likelihood, prediction, noise)
            noise = continuation.with_variance_floor(likelihood, noise)
            with torch.no_grad():
                noise = continuation.loosened(noise, continuation.wrongly_stuck(likelihood, prediction))
        width = likelihood.responses.interior * (noise.deviation / self.size.flatten()).log()
        return (likelihood.loss(likelihood.terms(prediction, noise)) + width.sum()) / len(width), later

    def _in_money(self, prediction: Prediction) -> Prediction:
        if len(self.size) == 1:
            return prediction
        play, outcomes = prediction.values.tensor_split([len(self.level)], -1)
        outcomes = self.unit.clone() * outcomes + self.level.repeat(len(self.size) - 1)
        return prediction._replace(values=torch.cat([play, outcomes], -1))

    @torch.no_grad()
    def _anchored(self, likelihood: Likelihood, prediction: Prediction, noise: Noise) -> RunningNoise:
        """After a damped Newton step on the unit, and on each market's level if only outcomes show that."""
        terms, periods = likelihood.terms(self._in_money(prediction), noise), len(prediction.values)
        values, weight, score = (x[:, len(self.level) :] for x in (prediction.values, terms.weight, terms.score))
        values, mean, shift = self.unit * values, 0 * values[0], 0 * values[0]
        if (market := as_market(likelihood.game)) and "cost" in market.gauges and len(self.size) == 2:
            total = market.supply(weight.sum(0)) * (1 + LEVEL_MEMORY / periods)
            mean, shift = ((market.supply(x.sum(0)) / total).nan_to_num() for x in (weight * values, score))
        newton = ((score * (values - mean)).sum() / (weight * values * (values - mean)).sum()).nan_to_num()
        factor = ((1 - _kept(periods)) * newton.clamp(-1, 1)).exp()
        return self._replace(
            unit=factor * self.unit, level=self.level + (shift - (factor - 1) * mean)[: len(self.level)]
        )

    @torch.no_grad()
    def _rescaled(self, likelihood: Likelihood, prediction: Prediction, noise: Noise) -> tuple[RunningNoise, Noise]:
        keep = _kept(len(prediction.values))
        earlier = Residuals(keep * self.squares, keep * self.counts)
        noise, (squares, counts) = likelihood.rescaled(noise, likelihood.terms(prediction, noise), earlier)
        tally = keep * self.tally + bound_tally(likelihood.responses, prediction.excess / noise.deviation)
        return self._replace(scale=noise.scale, squares=squares, counts=counts, tally=tally), noise


def _kept(periods: int) -> float:
    return 0.5 ** (periods / HALF_LIFE)
