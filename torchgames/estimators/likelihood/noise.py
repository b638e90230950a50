"""The observation model: Gaussian noise with Huber's tails, which turn logarithmic far out, censored at the bounds.

Response r in period t has the noise level σ_r τ_t. Both factors are estimated, and both are shrunk: σ toward what
responses of its size show, and τ toward one. A period of junk gets a large τ, and so little weight.

The noise is centred on equilibrium + λ · overshoot, where the overshoot is how far an action would pass a bound that
holds it. Errors of measurement come after the bound (λ = 0), and leave such an action at it half of the time. Shocks
that players see come before (λ = 1), and leave it there more often. That frequency gives λ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgames.solvers.jacobian import sum_by

HUBER = 2.5  # noise levels beyond which an observation pulls no harder
FAR = 25.0  # beyond this it pulls ever less, or one typo in an exact column would outweigh all the noisy ones
PERIOD_PRIOR = 20.0  # observations' worth of belief that a period is as noisy as any other
FLOOR = 1e-4  # the least noise, relative to a response's size; less would cost the linear algebra its precision
QUIETEST = 5.0  # no response counts as more than this much quieter than its peers, or one constant would rule the fit
LEAKS = (0.0, 0.01, 0.1, 0.3, 1.0)  # the values of λ between which it is interpolated


class Misfit(NamedTuple):
    """The negative log-likelihood of each observation and what follows from it, [periods, responses].

    Attributes:
        score, weight: its first derivative, negated, and its Gauss-Newton curvature, in the prediction.
        square, exposure: at the likeliest noise level, the sums of these two are equal.
    """

    loss: Tensor
    score: Tensor
    weight: Tensor
    square: Tensor
    exposure: Tensor


class Responses:
    """Observed values [periods, responses]. One at a bound says only that the noisy value lay at or beyond it."""

    def __init__(self, values: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.known = ~values.isnan() & (lower < upper)
        self.values = values.nan_to_num()
        self.sides = self.known * ((values >= upper).to(values) - (values <= lower).to(values))
        self.interior = (self.known & (self.sides == 0)).to(values)
        self.censored = self.sides.flatten().nonzero()[:, 0]
        self.side = self.sides.flatten()[self.censored]

    def misfit(self, predicted: Tensor, level: Tensor) -> Misfit:
        residual = (self.values - predicted) / level
        if (size := residual.abs()).max() <= FAR:
            return self._huber(residual, level)
        excess = (size / FAR).clamp(min=1)
        near = residual.clamp(-FAR, FAR)
        at_far = self._huber(near, level)
        loss = at_far.loss + at_far.score * level * near * excess.log()
        return at_far._replace(loss=loss, score=at_far.score / excess, weight=at_far.weight / excess.square())

    def saturation(self, overshoot: Tensor) -> Tensor:
        """Of the predictions that press on a bound: how many were seen there, and how many each of LEAKS expects.

        `overshoot` is in noise levels. The result is [1 + leaks, 2, responses], for the lower and the upper bound.
        """
        period, response = (overshoot * self.known).nonzero().T
        overshoot, width = overshoot[period, response], overshoot.shape[1]
        seen = self.sides[period, response] * overshoot > 0
        expected = torch.special.ndtr(overshoot.new_tensor(LEAKS)[:, None] * overshoot.abs())
        tally = sum_by(torch.cat([seen[None], expected]), response + width * (overshoot > 0), 2 * width)
        return tally.unflatten(1, (2, width))

    def _huber(self, residual: Tensor, level: Tensor) -> Misfit:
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
        return Misfit(loss, score / level, weight / level.square(), square, exposure)


def likeliest_leak(saturation: Tensor) -> Tensor:
    """λ [2, responses], shared by every bound that is mostly kept. It leaves zero only as far as chance cannot."""
    seen, *expected = saturation.sum((1, 2)).tolist()
    leak = float(np.interp(seen - (2 * expected[0]) ** 0.5, expected, LEAKS)) if seen else 0.0
    return leak * (saturation[0] >= saturation[1]).to(saturation)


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

    sample, log_size = counts.clamp(min=1), size.log() - mean(size.log())
    own = (squares / sample / size.square()).clamp(min=FLOOR**2).log() + 1 / sample
    for _ in range(2):
        line = mean(own) + log_size * (mean(own * log_size) / (mean(log_size.square()) + 0.01)).clamp(-2, 0)
        own = own.maximum(line - 2 * math.log(QUIETEST))
    sampling = 3 / sample
    excess = mean((own - line).square() - sampling).clamp(min=0)
    variance = line + (own - line) * counts.clamp(max=1) * excess / (excess + sampling)
    return size * (variance / 2).exp()
