"""One robust regression for each series, with weights drawn toward those that all series share.

This is the random-coefficient model of Swamy (1970). How far series differ is estimated by empirical Bayes (MacKay,
1992), and Huber's weights keep a rare jump from setting the dynamics.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ROUNDS = 4
DIFFERENCE, WORTH = 0.1, 10.0  # the prior deviation of a series' weight from the shared one, and its worth in series
HUBER = 2.0
OPTIMISM = 1.5  # periods' worth that each series spends on what was fitted before, and on the shared weights
QUIETEST = 0.01  # of the median variance


class Regression(NamedTuple):
    """The weights [series, features], and each observation's error had it been left out, [periods, series]."""

    weights: np.ndarray
    errors: np.ndarray


def pooled_regression(
    features: np.ndarray, target: np.ndarray, mean: np.ndarray, deviation: np.ndarray, overlap: float = 1.0
) -> Regression:
    """Regress `target` [periods, series], NaN where missing, on `features` [periods, series, features].

    Args:
        mean, deviation: of the prior on the shared weights, [features].
        overlap: how many periods it takes to tell as much as an independent one would.
    """
    seen = ~np.isnan(target.T)
    design, values = features.transpose(1, 0, 2) * seen[..., None], np.nan_to_num(target.T)
    count, weight = seen.sum(1), np.ones_like(values)
    variance, scatter = (values**2).sum(1) / count.clip(min=1), np.full_like(mean, DIFFERENCE**2)
    for _ in range(ROUNDS):
        variance = np.maximum(variance, QUIETEST * np.median(variance[variance > 0]) if variance.any() else 1.0)
        weighted = design * (weight / variance[:, None] / overlap)[..., None]
        information, score = weighted.mT @ design, weighted.mT @ values[..., None]
        covariance = np.linalg.inv(information + np.diag(1 / scatter))
        own = covariance @ information
        shared = np.linalg.solve(
            own.sum(0) / scatter[:, None] + np.diag(deviation**-2),
            (covariance @ score).sum(0)[:, 0] / scatter + mean / deviation**2,
        )
        apart = (covariance @ (score - information @ shared[:, None]))[..., 0]
        errors, freedom = values - (design @ (shared + apart)[..., None])[..., 0], np.einsum("skk->sk", own)
        scatter = ((apart**2).sum(0) + WORTH * DIFFERENCE**2) / (freedom.sum(0) + WORTH)
        variance = ((weight * errors**2).sum(1) + variance) / (count + 1 - freedom.sum(1)).clip(min=1)
        weight = np.minimum(1, HUBER * np.sqrt(variance)[:, None] / np.abs(errors).clip(min=1e-100))
    leverage = ((weighted @ covariance) * design).sum(-1)
    inflation = (1 + OPTIMISM / max(count.sum() / max((count > 0).sum(), 1), 1)) / (1 - leverage).clip(min=0.5)
    return Regression(shared + apart, np.where(seen, errors * inflation, np.nan).T)
