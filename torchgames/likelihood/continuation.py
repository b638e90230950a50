"""Easier noise models for the first iterations, which lead past the local optima that bounds create.

Both would bias the estimate, so a fit ends without them.
"""

import torch
from torch import Tensor

from torchgames.likelihood.noise import Noise
from torchgames.likelihood.objective import Likelihood, Prediction

EVEN = 3.0  # no response counts as more than this much quieter than its kind, or than the actions
STUCK = 0.8  # the share of periods on a bound at which an action counts as stuck there
LOOSE = 0.5  # the censoring weight at which a stuck action feels the data's pull


def with_variance_floor(likelihood: Likelihood, noise: Noise) -> Noise:
    """Raise the quietest scales, or what fits first would freeze what does not yet. The same object if none rises."""
    size = likelihood.size
    usual = (noise.scale.view_as(size) / size).square().mean(-1, keepdim=True).sqrt()
    floor = (size * usual.maximum(usual[0]) / EVEN).flatten()
    return noise._replace(scale=noise.scale.maximum(floor)) if (noise.scale < floor).any() else noise


def loosened(noise: Noise, responses: Tensor) -> Noise:
    """Let the data pull on these responses (a mask) through their bounds. The same object if there are none."""
    return noise._replace(censoring=noise.censoring.maximum(LOOSE * responses)) if responses.any() else noise


def stuck(likelihood: Likelihood, prediction: Prediction) -> Tensor:
    """Which responses are predicted to be on a bound in nearly every period."""
    return likelihood.shard.sum((((prediction.excess != 0).double() - STUCK) * likelihood.responses.known).sum(0)) > 0


def wrongly_stuck(likelihood: Likelihood, prediction: Prediction) -> Tensor:
    """Which responses leave a bound that they are predicted on in a way that noise does not explain.

    They do so more often than not, or just when they are pressed least; either by three standard errors.
    """
    responses, total = likelihood.responses, likelihood.shard.sum
    pressing, distance = (prediction.excess != 0) & responses.known, (responses.values - prediction.values).abs()
    off, count, known = total(torch.stack([pressing & (distance > 0), pressing, responses.known]).sum(1))
    wrong = 2 * off - count > 3 * count.sqrt()
    if (always := (count > STUCK * known) & (off > 0)).any():
        x, y = distance * pressing, prediction.excess.abs() * pressing
        sx, sy, xx, yy, xy = total(torch.stack([x, y, x * x, y * y, x * y]).sum(1))
        correlation = (count * xy - sx * sy) / ((count * xx - sx**2) * (count * yy - sy**2)).sqrt()
        wrong |= always & (-correlation > 3 / count.sqrt())
    return wrong
