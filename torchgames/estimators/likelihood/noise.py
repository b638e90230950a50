"""The observation model: Gaussian noise with Huber's tails, censored at the bounds.

Response r in period t has the noise level σ_r τ_t. Both factors are estimated, and both are shrunk: σ toward what
responses of its size show, and τ toward one. A period of junk gets a large τ, and so little weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

HUBER = 2.5  # noise levels beyond which an observation pulls no harder
PERIOD_PRIOR = 20.0  # observations' worth of belief that a period is as noisy as any other
FLOOR = 1e-5  # the least noise, relative to a response's size; less would cost the linear algebra its precision


class Misfit(NamedTuple):
    """The negative log-likelihood of each observation and what follows from it, [periods, responses].

    Attributes:
        score, weight: its first derivative, negated, and its Gauss-Newton curvature, in the prediction.
        square: the squared residual that it implies, in noise levels.
    """

    loss: Tensor
    score: Tensor
    weight: Tensor
    square: Tensor


class Responses:
    """Observed values [periods, responses]. One at a bound says only that the noisy value lay at or beyond it."""

    def __init__(self, values: Tensor, lower: Tensor, upper: Tensor) -> None:
        known = ~values.isnan() & (lower < upper)
        self.values = values.nan_to_num()
        side = known * ((values >= upper).to(values) - (values <= lower).to(values))
        self.interior = (known & (side == 0)).to(values)
        self.censored = side.flatten().nonzero()[:, 0]
        self.side = side.flatten()[self.censored]

    def misfit(self, predicted: Tensor, level: Tensor) -> Misfit:
        residual = (self.values - predicted) / level
        score = residual.clamp(-HUBER, HUBER) * self.interior
        loss, square = score * (residual - score / 2), score.square()
        weight = self.interior * HUBER / residual.abs().clamp(min=HUBER)
        if len(self.censored):
            # −log Φ(−distance), continued as a straight line where the prediction is far from the bound.
            distance = self.side * residual.take(self.censored)
            near = distance.clamp(max=HUBER)
            tail = -torch.special.log_ndtr(-near)
            hazard = (tail - near.square() / 2).exp() / math.sqrt(2 * math.pi)
            loss.put_(self.censored, tail + hazard * (distance - near))
            score.put_(self.censored, self.side * hazard)
            weight.put_(self.censored, hazard * (hazard - near) * HUBER / distance.clamp(min=HUBER))
            square.put_(self.censored, hazard * near.clamp(min=0))
        return Misfit(loss, score / level, weight / level.square(), square)


def period_factors(squares: Tensor, counts: Tensor) -> Tensor:
    """τ [periods, 1], from squared residuals in units of σ and the counts behind them, both [periods, responses]."""
    return ((PERIOD_PRIOR + squares.sum(-1, keepdim=True)) / (PERIOD_PRIOR + counts.sum(-1, keepdim=True))).sqrt()


def response_levels(squares: Tensor, counts: Tensor, size: Tensor) -> Tensor:
    """σ, from each response's sum of squared residuals, their count and its size; all [kinds, actions].

    Within a kind, log σ² is regressed on log size. Each response then leaves that line by as much as the scatter
    around it exceeds what sampling alone would cause.
    """
    evidence = counts.clamp(max=100) + 1e-9
    evidence = evidence / evidence.sum(-1, keepdim=True)

    def mean(values: Tensor) -> Tensor:
        return (evidence * values).sum(-1, keepdim=True)

    sample = counts.clamp(min=1)
    own = (squares / sample / size.square()).clamp(min=FLOOR**2).log() + 1 / sample
    log_size = size.log() - mean(size.log())
    line = mean(own) + log_size * (mean(own * log_size) / (mean(log_size.square()) + 0.01)).clamp(-2, 0)
    sampling = 3 / sample
    excess = mean((own - line).square() - sampling).clamp(min=0)
    variance = line + (own - line) * (counts > 0) * excess / (excess + sampling)
    return size * (variance / 2).exp()
