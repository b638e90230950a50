"""Easier noise models for the first iterations, which lead past the local optima that bounds create.

Both would bias the estimate, so a fit ends without them.
"""

import torch
from torch import Tensor

from torchgames.kernels import noise as kernels
from torchgames.kernels.compiling import kernels_suit
from torchgames.likelihood.censored import Responses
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
    count, known = likelihood.shard.sum(_pressure_sums(likelihood.responses, prediction))[1:3]
    return count > STUCK * known


def wrongly_stuck(likelihood: Likelihood, prediction: Prediction) -> Tensor:
    """Which responses leave a bound that they are predicted on in a way that noise does not explain.

    They do so more often than not, or just when they are pressed least; either by three standard errors.
    """
    off, count, known, sx, sy, xx, yy, xy = likelihood.shard.sum(_pressure_sums(likelihood.responses, prediction))
    wrong = 2 * off - count > 3 * count.sqrt()
    if (always := (count > STUCK * known) & (off > 0)).any():
        correlation = (count * xy - sx * sy) / ((count * xx - sx**2) * (count * yy - sy**2)).sqrt()
        wrong |= always & (-correlation > 3 / count.sqrt())
    return wrong


def _pressure_sums(responses: Responses, prediction: Prediction) -> Tensor:
    """Counts of periods, and moments of the distance x from a bound and the pressure y on it, [8, responses]."""
    if kernels_suit(prediction.values) and prediction.values.shape == prediction.excess.shape == responses.known.shape:
        return kernels.pressure_sums.on_tensors(prediction.values, prediction.excess, responses.values, responses.known)
    pressing = (prediction.excess != 0) & responses.known
    x, y = (responses.values - prediction.values).abs() * pressing, prediction.excess.abs() * pressing
    return torch.stack([part.sum(0) for part in (x > 0, pressing, responses.known, x, y, x * x, y * y, x * y)])
