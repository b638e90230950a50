"""Censored regression (Tobin, 1958) with robust tails: Gaussian, then linear (Huber, 1964), then logarithmic."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

HUBER = 2.5  # noise scales beyond which an observation pulls no harder
FAR = 25.0  # beyond this it pulls ever less, or one typo in an exact column would outweigh all the noisy ones


class Terms(NamedTuple):
    """The negative log-likelihood of each observation and what follows from it, [periods, responses].

    Attributes:
        score, weight: its first derivative, negated, and its Gauss-Newton curvature, in the latent mean.
        square, exposure: at the likeliest noise scale, the sums of these two are equal.
    """

    loss: Tensor
    score: Tensor
    weight: Tensor
    square: Tensor
    exposure: Tensor


class Responses:
    """Observed values [periods, responses]. One at a bound says only that the latent value lay at or beyond it."""

    def __init__(self, values: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.known = ~values.isnan() & (lower < upper)
        self.values = values.nan_to_num()
        self.sides = self.known * ((values >= upper).to(values) - (values <= lower).to(values))

    @cached_property
    def interior(self) -> Tensor:
        return (self.known & (self.sides == 0)).to(self.values)

    @cached_property
    def censored(self) -> Tensor:
        """The positions of the values at a bound, among all of them in a row."""
        return self.sides.flatten().nonzero()[:, 0]

    @cached_property
    def side(self) -> Tensor:
        return self.sides.flatten()[self.censored]

    def terms(self, mean: Tensor, scale: Tensor) -> Terms:
        """For latent values with this mean and noise scale."""
        residual = (self.values - mean) / scale
        if (size := residual.abs()).max() <= FAR:
            return self._huber(residual, scale)
        excess = (size / FAR).clamp(min=1)
        near = residual.clamp(-FAR, FAR)
        at_far = self._huber(near, scale)
        loss = at_far.loss + at_far.score * scale * near * excess.log()
        return at_far._replace(loss=loss, score=at_far.score / excess, weight=at_far.weight / excess.square())

    def _huber(self, residual: Tensor, scale: Tensor) -> Terms:
        score = residual.clamp(-HUBER, HUBER) * self.interior
        loss, square, exposure = score * (residual - score / 2), score.square(), self.interior.clone()
        weight = self.interior * HUBER / residual.abs().clamp(min=HUBER)
        if len(self.censored):
            # −log Φ(−distance), continued as a straight line where the prediction is far from the bound.
            distance = self.side * residual.take(self.censored)
            near = distance.clamp(-30, HUBER)
            tail = -torch.special.log_ndtr(-near)
            hazard = (tail - near.square() / 2).exp() / math.sqrt(2 * math.pi)
            loss.put_(self.censored, tail + hazard * (distance - near))
            score.put_(self.censored, self.side * hazard)
            weight.put_(self.censored, hazard * (hazard - near) * HUBER / distance.clamp(min=HUBER))
            square.put_(self.censored, hazard * near.clamp(min=0))
            exposure.put_(self.censored, hazard * -near.clamp(max=0))
        return Terms(loss, score / scale, weight / scale.square(), square, exposure)
