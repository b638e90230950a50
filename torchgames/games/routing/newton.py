"""Proximal Newton steps on the flows of routes. Each is costly, but no conditioning slows them."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from torchgames.games.routing.routes import MAX_HALVINGS, LinkCosts, Routes, dense_gram, step_length

MAX_NEWTON_STEPS = 12
FIRST_STRIDE, WARM_STRIDE, LONGEST_STRIDE, GROWTH = 2.0, 30.0, 1e9, 3.0


class Newton:
    """Takes one step in each round. Its stride grows as long as the steps succeed."""

    def __init__(self, costs: LinkCosts, demand: np.ndarray, warm: bool) -> None:
        self.costs, self.demand, self.stride = costs, demand, WARM_STRIDE if warm else FIRST_STRIDE

    def reroute(self, routes: Routes, excess: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Better flows for these routes, which cost `excess` more than their pairs' best at the link flows `flow`."""
        cost, slope = self.costs(flow)
        index = routes.contested().nonzero()[0]
        choice, excess = routes.take(index), excess[index]
        reach = self.stride * self.demand[choice.pair] * self.demand.sum() / (np.abs(cost) @ flow)
        shift, solved = _newton_shift(choice, excess, slope, reach)
        length = step_length(self.costs, flow, shift @ choice.links, shift @ excess)
        if not solved:
            self.stride /= GROWTH
        elif length > 0.5:
            self.stride = min(self.stride * GROWTH, LONGEST_STRIDE)
        return routes.flow + np.bincount(index, length * shift, len(routes.flow))


def _newton_shift(routes: Routes, excess: np.ndarray, slope: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, bool]:
    """The feasible shift s of route flows that minimises excess · s + (slope · (s links)² + s² / reach) / 2.

    The last term makes it unique. The dual is smooth, with one unknown per link, and is solved by semismooth Newton
    steps. Also returns whether that succeeded.
    """
    root = np.sqrt(slope)
    by_link = routes.links.T

    def respond(dual: np.ndarray) -> tuple[np.ndarray, float]:
        price = excess + routes.links @ (root * dual)
        price -= routes.least(price)
        shift = _onto_simplices(-reach * price, routes)
        return shift, dual @ dual / 2 - shift @ (price + shift / reach / 2)

    dual = np.zeros_like(slope)
    shift, value = respond(dual)
    for _ in range(MAX_NEWTON_STEPS):
        step = root * (by_link @ shift) - dual
        if step @ step <= -0.05 * (shift @ excess):
            return shift, True
        used = (routes.flow + shift > 0).nonzero()[0]
        links, matrix = _spread(routes.take(used), reach[used])
        matrix *= root[links] * root[links, None]
        matrix[np.diag_indices_from(matrix)] = 1 + (1 + 1e-13) * matrix.diagonal()
        step[links] = linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), step[links], check_finite=False)
        for _ in range(MAX_HALVINGS):
            shift, lowered = respond(dual + step)
            if lowered < value:
                break
            step /= 2
        dual, value = dual + step, lowered
    return shift, False


def _spread(routes: Routes, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The links on which routes of a pair differ, and there Σ weight · v vᵀ, v = route − its pair's mean route."""
    index = routes.contested().nonzero()[0]
    _, pair, counts = np.unique(routes.pair[index], return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(pair)), pair, np.arange(len(pair) + 1)), (len(pair), len(counts)))
    # In whole numbers, the links that all of a pair's routes share cancel exactly.
    centred = (sparse.diags_array(counts[pair].astype(float)) - members @ members.T).tocsr() @ routes.links[index]
    centred.data *= (np.sqrt(weight[index]) / counts[pair]).repeat(np.diff(centred.indptr))
    return dense_gram(centred)


def _onto_simplices(shift: np.ndarray, routes: Routes) -> np.ndarray:
    """The nearest shift that keeps each pair's total and leaves no flow negative, by Michelot's method."""
    kept = np.ones(len(shift), dtype=bool)
    while True:
        surplus = np.bincount(routes.pair, np.where(kept, shift, -routes.flow))
        balanced = shift - surplus[routes.pair] / np.bincount(routes.pair, kept)[routes.pair]
        if not (emptied := kept & (balanced < -routes.flow)).any():
            return np.where(kept, balanced, -routes.flow)
        kept &= ~emptied
