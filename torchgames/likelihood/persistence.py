"""Whether residuals persist from one period to a later one."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.kernels import columns
from torchgames.kernels.compiling import kernels_suit

POOLED, ALONE = 3.5, 5.0  # standard errors by which all series together, or a single one, must show it
WINSOR = 2.0  # standard deviations


class Autocorrelation(NamedTuple):
    """Its pooled value, and whether it is too large for chance."""

    value: float
    significant: bool


def autocorrelation(residuals: Tensor, lag: int = 1) -> Autocorrelation:
    """Of residuals [periods, series] around each series' own mean, NaN where missing.

    Fitting a mean lowers the autocorrelation by one over the count of periods (Nickell, 1981), which is added back.
    The products are normalised by their own size, so the test holds however the variance changes.
    """
    if kernels_suit(residuals) and residuals.ndim == 2 and lag > 0:
        return Autocorrelation(*columns.autocorrelation.on_tensors(residuals, int(lag), WINSOR, POOLED, ALONE))
    standard = residuals - residuals.nanmean(0)
    standard = (standard / standard.square().nanmean(0).sqrt()).clamp(-WINSOR, WINSOR)
    standard = standard - standard.nanmean(0)
    variance, count = standard.square().nanmean(0), standard.isfinite().sum(0)
    products = standard[lag:] * standard[:-lag] + variance / (count - 1)
    sums, squares = products.nansum(0), products.square().nansum(0)
    significant = sums.sum() > POOLED * squares.sum().sqrt() or (sums > ALONE * squares.sqrt()).any()
    pairs = (variance * products.isfinite().sum(0)).nansum()
    return Autocorrelation(float(torch.nan_to_num(sums.sum() / pairs).clamp(0, 1)), bool(significant))
