"""The game's forecast combined with plain ones, which take over where the game suits the data badly.

The weights are at least zero and sum to one, and make the past errors least (Bates and Granger, 1969; Breiman, 1996).
"""

from __future__ import annotations

import numpy as np

from torchgames.forecasting.features import FAST, LAST
from torchgames.forecasting.filters import Filters

POOLING = 100.0  # the periods' worth that a series takes from the errors of all series


def plain_forecasts(past: Filters, origin: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """The last and the smoothed value, and share of `capacity`, [periods, series, 4]. NaN if nothing was seen."""
    values = np.stack([past.mean("value", origin, decay) for decay in (LAST, FAST)], -1)
    shares = np.stack([past.mean("share", origin, decay) for decay in (LAST, FAST)], -1) * capacity[..., None]
    return np.concatenate([values, np.where(np.isnan(shares), values, shares)], -1)


def combination(errors: np.ndarray, overlap: float = 1.0) -> np.ndarray:
    """The weights [series, forecasts], from errors [periods, series, forecasts] with NaN where they are unknown.

    `overlap` is as for `pooled_regression`.
    """
    seen = ~np.isnan(errors).any(-1)
    errors, count = np.where(seen[..., None], errors, 0.0).transpose(1, 0, 2), errors.shape[-1]
    products = errors.mT @ errors
    size = np.einsum("skk->s", products) / seen.sum(0).clip(min=1) / count
    products /= np.where(size > 0, size, 1.0)[:, None, None]
    products += POOLING * overlap * products.sum(0) / max(seen[:, size > 0].sum(), 1) + 1e-6 * np.eye(count)
    used = np.ones(products.shape[:2], dtype=bool)
    for _ in range(count):  # drop the most negative weight until there is none
        weights = np.linalg.solve(np.where(used[:, None] & used[..., None], products, np.eye(count)), used[..., None])
        weights = weights[..., 0]
        if not (worst := weights == weights.min(1, keepdims=True)).any(where=weights < 0):
            break
        used &= ~(worst & (weights < 0))
    return weights / weights.sum(1, keepdims=True)
