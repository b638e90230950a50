"""Rough moments over periods, in which NaN is left out. They put a game's reference values in the data's units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.kernels import columns
from torchgames.kernels.compiling import as_array, kernels_suit

STEADY = 0.01  # an action that holds steady counts as if it varied by this share of its size


class Moments(NamedTuple):
    """The mean and standard deviation of each column. Both are zero where nothing is known."""

    mean: Tensor
    deviation: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Moments:
        if kernels_suit(values) and values.is_floating_point() and values.numel():
            found = columns.moments(as_array(values).reshape(len(values), -1))
            mean, variance = (torch.from_numpy(part.reshape(values.shape[1:])).nan_to_num_() for part in found[:2])
        else:
            mean = values.nanmean(0).nan_to_num()
            variance = (values - mean).square().nanmean(0).nan_to_num()
        deviation = variance.sqrt()
        return cls(mean, deviation * (deviation > 64 * torch.finfo(values.dtype).eps * mean.abs()))

    @property
    def size(self) -> Tensor:
        """The root mean square, never zero."""
        return or_typical(self.mean.hypot(self.deviation))

    @property
    def swing(self) -> Tensor:
        """The standard deviation, never zero."""
        return self.deviation.where(self.deviation > 0, self.size).maximum(STEADY * self.size)


def or_typical(sizes: Tensor) -> Tensor:
    """`sizes` [n, ...], with whatever is not positive replaced by the median of the rest along n, or else by one."""
    known = sizes > 0
    return sizes.where(known, sizes.where(known, torch.nan).nanmedian(0).values.nan_to_num(1.0))


def effects(response: Tensor, shifters: Tensor, ridge: float = 1.0) -> Tensor:
    """The slopes [n, k] of each column of `response` [periods, n] on its own `shifters` [periods, n, k].

    The `ridge`, in periods' worth, settles duplicated shifters.
    """
    shifters = shifters.where(~response.isnan()[..., None], torch.nan)
    mean, deviation = Moments.of(shifters)
    deviation = deviation.where(deviation > 0, torch.inf)
    standard = ((shifters - mean) / deviation).nan_to_num().transpose(0, 1)
    gram = standard.mT @ standard + ridge * torch.eye(shifters.shape[-1]).to(standard)
    centred = (response - response.nanmean(0)).nan_to_num()
    return torch.linalg.solve(gram, standard.mT @ centred.T[..., None])[..., 0] / deviation


def unexplained(response: Tensor, shifters: Tensor) -> Tensor:
    """The variance [n] that is left in each column of `response` after regressing it on its own `shifters`."""
    response, shifters = response.double(), shifters.double()
    return Moments.of(response - (effects(response, shifters, 1e-6) * shifters).sum(-1)).deviation.square()
