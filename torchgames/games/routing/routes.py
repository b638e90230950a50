"""The routes that drivers take, and what the solvers that move them between routes have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchgames.errors import SolverError

LinkCosts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # flows to costs and their slopes, all [links]

MAX_CONTESTED_LINKS = 10_000
MAX_HALVINGS = 30


@dataclass(frozen=True)
class Routes:
    """Routes, in any order.

    Attributes:
        links: which links each one uses, [routes, links].
        pair, flow: whom it serves and how many take it, [routes].
    """

    links: sparse.csr_array
    pair: np.ndarray
    flow: np.ndarray

    def take(self, index: np.ndarray) -> Routes:
        return Routes(self.links[index], self.pair[index], self.flow[index])

    def contested(self) -> np.ndarray:
        """A mask of the routes that are not alone in their pair."""
        return np.bincount(self.pair)[self.pair] > 1

    def least(self, values: np.ndarray) -> np.ndarray:
        """For each route, the least of `values` [routes] in its pair."""
        least = np.full(self.pair.max(initial=0) + 1, values.max(initial=0))
        np.minimum.at(least, self.pair, values)
        return least[self.pair]


def dense_gram(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The links that `rows` [*, links] touch, and on those rowsᵀ rows."""
    links, column = np.unique(rows.indices, return_inverse=True)
    if len(links) > MAX_CONTESTED_LINKS:
        raise SolverError(
            f"drivers choose among {len(links):,} links, and equilibria are limited to {MAX_CONTESTED_LINKS:,}. "
            "Cut the network down to the area of interest."
        )
    rows = sparse.csr_array((rows.data, column, rows.indptr), (rows.shape[0], len(links)))
    return links, (rows.T @ rows).toarray()


def step_length(costs: LinkCosts, flow: np.ndarray, change: np.ndarray, descent: float) -> float:
    """How far along `change` to go: all the way, unless that overshoots. `descent` is cost · change at the start."""
    start, length = costs(flow)[0], 1.0
    for _ in range(MAX_HALVINGS):
        if (costs((flow + length * change).clip(min=0))[0] - start) @ change < -1.5 * descent:
            return length
        length /= 2
    return 0.0
