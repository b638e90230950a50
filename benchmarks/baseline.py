"""The paper's recipe for one Cournot game, written plainly in NumPy: what the library's speed is measured against."""

from __future__ import annotations

import numpy as np


def fit_recipe(
    quantity: np.ndarray,
    signal: np.ndarray,
    capacity: np.ndarray,
    firm: np.ndarray,
    market: np.ndarray,
    total: float,
    steps: int = 5000,
    step_size: float = 0.003,
) -> np.ndarray:
    """Projected gradient on the suboptimality loss, from the uniform point of {θ ≥ 0, sum θ = total}.

    Args:
        quantity, signal, capacity: [periods, links].
        firm, market: each link's, numbered from zero, [links].

    Returns:
        The last θ, laid out as `Cournot` does: intercepts, signal effects, slopes, costs, quadratic costs.
    """
    (periods, links), markets = quantity.shape, market.max() + 1
    rivals = quantity @ (market[:, None] == market) - quantity
    a, b, c, d = np.cumsum([markets, markets, links, links])
    size = d + firm.max() + 1
    theta = np.full(size, total / size)
    for _ in range(steps):
        intercept, effect, slope, cost, quadratic_cost = theta[:a], theta[a:b], theta[b:c], theta[c:d], theta[d:]
        margin = intercept[market] - cost + effect[market] * signal - slope * rivals
        response = np.clip(margin / np.maximum(2 * slope + quadratic_cost[firm], 1e-12), 0, capacity)
        change, squares = response - quantity, (response**2 - quantity**2).sum(0)
        moved = change.sum(0)
        gradient = [
            np.bincount(market, moved),
            np.bincount(market, (change * signal).sum(0)),
            -(change * rivals).sum(0) - squares,
            -moved,
            np.bincount(firm, -squares / 2),
        ]
        theta = project(theta - step_size / periods * np.concatenate(gradient), total)
    return theta


def project(point: np.ndarray, total: float) -> np.ndarray:
    """The nearest point of the simplex, by sorting."""
    ordered = np.sort(point)[::-1]
    thresholds = (ordered.cumsum() - total) / np.arange(1, len(point) + 1)
    return np.maximum(point - thresholds[ordered > thresholds][-1], 0)
