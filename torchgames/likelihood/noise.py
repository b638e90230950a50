"""The noise on what is observed, and its estimation.

Response r in period t has the noise scale σ_r τ_t. Both factors are estimated, and both are shrunk: σ toward what
responses of its size show, and τ toward one. A period of junk gets a large τ, and so little weight.

The latent mean is equilibrium + λ · excess, where the latent excess is how far an action would pass a bound that holds
it, and λ is the censoring weight. Errors of measurement come after the bound (λ = 0), and leave such an action at it
half of the time. Shocks that players see come before (λ = 1), and leave it there more often. That frequency gives λ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgames.kernels import noise as kernels
from torchgames.kernels.compiling import kernels_suit
from torchgames.likelihood.censored import Responses
from torchgames.solvers.jacobian import sum_by

PERIOD_PRIOR = 20.0  # observations' worth of belief that a period is as noisy as any other
FLOOR = 1e-4  # the least noise, relative to a response's size; less would cost the linear algebra its precision
QUIETEST = 5.0  # no response counts as more than this much quieter than its peers, or one constant would rule the fit
WEIGHTS = (0.0, 0.01, 0.1, 0.3, 1.0)  # the values of λ between which it is interpolated


class Noise(NamedTuple):
    """σ [responses], τ [periods, 1], and λ [2, responses] at the lower and the upper bound."""

    scale: Tensor
    period_factor: Tensor
    censoring: Tensor

    @classmethod
    def of_scale(cls, scale: Tensor) -> Noise:
        return cls(scale, scale.new_ones(1, 1), scale.new_zeros(2, scale.shape[-1]))

    @property
    def deviation(self) -> Tensor:
        """σ τ, [periods, responses]."""
        return self.scale * self.period_factor

    def censoring_at(self, excess: Tensor) -> Tensor:
        """λ at the bound that each latent excess passes, [periods, responses]."""
        return torch.where(excess > 0, self.censoring[1], self.censoring[0])


def bound_tally(responses: Responses, excess: Tensor) -> Tensor:
    """Of the predictions that press on a bound: how many were seen there, and how many each of WEIGHTS expects.

    `excess` is in noise scales. The result is [1 + weights, 2, responses], for the lower and the upper bound.
    """
    if kernels_suit(excess) and excess.shape == responses.known.shape:
        return kernels.bound_tally.on_tensors(excess, responses.known, responses.sides, np.array(WEIGHTS))
    period, response = (excess * responses.known).nonzero().T
    excess, width = excess[period, response], excess.shape[1]
    seen = responses.sides[period, response] * excess > 0
    expected = torch.special.ndtr(excess.new_tensor(WEIGHTS)[:, None] * excess.abs())
    tally = sum_by(torch.cat([seen[None], expected]), response + width * (excess > 0), 2 * width)
    return tally.unflatten(1, (2, width))


def censoring_weights(tally: Tensor) -> Tensor:
    """λ [2, responses], shared by every bound that is mostly kept. It leaves zero only as far as chance cannot."""
    seen, *expected = tally.sum((1, 2)).tolist()
    weight = float(np.interp(seen - (2 * expected[0]) ** 0.5, expected, WEIGHTS)) if seen else 0.0
    return weight * (tally[0] >= tally[1]).to(tally)


def period_factors(squares: Tensor, counts: Tensor) -> Tensor:
    """τ [periods, 1], from squared residuals in units of σ and the counts behind them, both [periods, responses]."""
    return ((PERIOD_PRIOR + squares.sum(-1, keepdim=True)) / (PERIOD_PRIOR + counts.sum(-1, keepdim=True))).sqrt()


def residual_sums(square: Tensor, exposure: Tensor, period_factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From `Terms` under one τ: the next τ, and under that each response's squares, in units of σ², and their count."""
    if kernels_suit(square, exposure, period_factor):
        return kernels.residual_sums.on_tensors(square, exposure, period_factor, PERIOD_PRIOR)
    squares = square * period_factor.square()
    factor = period_factors(squares, exposure)
    return factor, (squares / factor.square()).sum(0), exposure.sum(0)


def shrinkage_of_residuals(observations: float, coefficients: int) -> float:
    """The factor by which fitting shrinks squared residuals, if the data determine about half of the coefficients."""
    return max(observations, 1) / max(observations - coefficients / 2, observations / 4, 1)


def response_scales(squares: Tensor, counts: Tensor, size: Tensor) -> Tensor:
    """σ, from each response's sum of squared residuals, their count and its size; all [kinds, actions].

    Within a kind, log σ² is regressed on log size. Each response then leaves that line by as much as the scatter
    around it exceeds what sampling alone would cause (Fay and Herriot, 1979).
    """
    if kernels_suit(squares, counts, size) and squares.shape == counts.shape == size.shape and size.ndim == 2:
        return kernels.response_scales.on_tensors(squares, counts, size, FLOOR, QUIETEST)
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
