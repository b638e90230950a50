"""Wardrop equilibria to near machine precision: Newton's method on the flows of routes that are found as needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from torchgames.errors import SolverError
from torchgames.games.routing.roads import Roads

LinkCosts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # flows to costs and their slopes, all [links]

TOLERANCE = 1e-11  # of the relative gap
MAX_ROUNDS, MAX_NEWTON_STEPS, MAX_HALVINGS = 200, 12, 30
FIRST_STRIDE, WARM_STRIDE, LONGEST_STRIDE, GROWTH = 2.0, 30.0, 1e9, 3.0
MAX_CONTESTED_LINKS = 10_000


@dataclass(frozen=True)
class Routes:
    """Routes, sorted by pair.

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
        first = np.diff(self.pair, prepend=-1) > 0
        return np.minimum.reduceat(values, first.nonzero()[0])[first.cumsum() - 1]

    def detours(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links on which routes of a pair differ, and there Σ weight · v vᵀ, v = route − its pair's mean route."""
        index = self.contested().nonzero()[0]
        _, pair, counts = np.unique(self.pair[index], return_inverse=True, return_counts=True)
        members = sparse.csr_array((np.ones(len(pair)), pair, np.arange(len(pair) + 1)), (len(pair), len(counts)))
        # In whole numbers, the links that all of a pair's routes share cancel exactly.
        centred = (sparse.diags_array(counts[pair].astype(float)) - members @ members.T).tocsr() @ self.links[index]
        links, column = np.unique(centred.indices, return_inverse=True)
        if len(links) > MAX_CONTESTED_LINKS:
            raise SolverError(
                f"drivers choose among {len(links):,} links, and equilibria are limited to {MAX_CONTESTED_LINKS:,}. "
                "Cut the network down to the area of interest."
            )
        values = centred.data * (np.sqrt(weight[index]) / counts[pair]).repeat(np.diff(centred.indptr))
        centred = sparse.csr_array((values, column, centred.indptr), (len(pair), len(links)))
        return links, (centred.T @ centred).toarray()


class Assignment(NamedTuple):
    """Link flows [links], their relative gap, and the routes in use."""

    flow: np.ndarray
    gap: float
    routes: Routes

    def response(self, slope: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How the flows move per unit of each change of the link costs, [links, changes].

        Flow shifts only between routes in use, which span a space Z, so it moves by −Z (Zᵀ slope Z)⁻¹ Zᵀ change.
        """
        links, gram = self.routes.detours(np.ones(len(self.routes.pair)))
        moves = np.zeros_like(change)
        if len(links):
            factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-8, lower=True)
            links, basis = links[order - 1], np.tril(factor)[:, :rank]
            stiffness = basis.T @ (slope[links, None] * basis)
            stiffness += np.eye(rank) * (1e-13 * stiffness.max() or 1.0)
            moves[links] = -basis @ linalg.cho_solve(linalg.cho_factor(stiffness), basis.T @ change[links])
        return moves


def assign(
    roads: Roads,
    demand: np.ndarray,
    closed: np.ndarray,
    costs: LinkCosts,
    start: Routes | None = None,
    rounds: int = MAX_ROUNDS,
) -> Assignment:
    """Spread `demand` [pairs] over routes until none in use costs more than another. The caller judges the gap.

    The gap is what drivers would save on their best routes, over what they spend. A cost may be negative, but counts
    as zero in the search for new routes. `start` holds open routes for exactly the pairs that have trips.
    """
    wanted, barrier = demand.nonzero()[0], np.where(closed, np.inf, 0.0)
    if start is None:
        trees = roads.search(costs(np.zeros(len(closed)))[0].clip(min=0) + barrier)
        routes, stride = Routes(roads.routes(trees, wanted), wanted, demand[wanted]), FIRST_STRIDE
    else:
        share = start.flow / np.bincount(start.pair, start.flow)[start.pair]
        routes, stride = Routes(start.links, start.pair, share * demand[start.pair]), WARM_STRIDE
    for remaining in reversed(range(rounds + 1)):
        flow = routes.flow @ routes.links
        cost, slope = costs(flow)
        if not (spent := np.abs(cost) @ flow):
            return Assignment(flow, 0.0, routes)
        offered = _with_shortest(routes, roads, cost, barrier)
        price = offered.links @ cost
        excess = price - offered.least(price)
        gap = offered.flow @ excess / spent
        if not gap > TOLERANCE or not remaining:
            break
        reach = stride * demand[offered.pair] * demand.sum() / spent
        index = offered.contested().nonzero()[0]
        choice = offered.take(index)
        shift, solved = _newton_shift(choice, excess[index], slope, reach[index])
        length = _step_length(costs, flow, shift @ choice.links, shift @ excess[index])
        offered.flow[index] += length * shift
        routes = offered.take((offered.flow > 0).nonzero()[0])
        stride = min(stride * GROWTH, LONGEST_STRIDE) if solved and length > 0.5 else stride / (1 if solved else GROWTH)
    return Assignment(flow, float(gap), routes)


def _with_shortest(routes: Routes, roads: Roads, cost: np.ndarray, barrier: np.ndarray) -> Routes:
    """The routes, and with no flow each pair's shortest route where that is new."""
    searched = cost.clip(min=0)
    trees = roads.search(searched + barrier)
    improved = np.unique(routes.pair[trees.distance[routes.pair] < routes.least(routes.links @ searched) * (1 - 1e-13)])
    return Routes(
        sparse.vstack([routes.links, roads.routes(trees, improved)], "csr"),
        pair := np.concatenate([routes.pair, improved]),
        np.concatenate([routes.flow, np.zeros(len(improved))]),
    ).take(pair.argsort(kind="stable"))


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
        links, matrix = routes.take(used).detours(reach[used])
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


def _onto_simplices(shift: np.ndarray, routes: Routes) -> np.ndarray:
    """The nearest shift that keeps each pair's total and leaves no flow negative, by Michelot's method."""
    kept = np.ones(len(shift), dtype=bool)
    while True:
        surplus = np.bincount(routes.pair, np.where(kept, shift, -routes.flow))
        balanced = shift - surplus[routes.pair] / np.bincount(routes.pair, kept)[routes.pair]
        if not (emptied := kept & (balanced < -routes.flow)).any():
            return np.where(kept, balanced, -routes.flow)
        kept &= ~emptied


def _step_length(costs: LinkCosts, flow: np.ndarray, change: np.ndarray, descent: float) -> float:
    """How far along `change` to go: all the way, unless that overshoots. `descent` is cost · change at the start."""
    start, length = costs(flow)[0], 1.0
    for _ in range(MAX_HALVINGS):
        if (costs((flow + length * change).clip(min=0))[0] - start) @ change < -1.5 * descent:
            return length
        length /= 2
    return 0.0
