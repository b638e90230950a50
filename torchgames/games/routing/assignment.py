"""Wardrop equilibria to near machine precision: flow moves between routes, which are found as they are needed."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from torchgames.games.routing.detours import Detours
from torchgames.games.routing.newton import Newton
from torchgames.games.routing.roads import Roads
from torchgames.games.routing.routes import LinkCosts, Routes, dense_gram
from torchgames.kernels.compiling import kernels_suit

TOLERANCE = 1e-11  # of the relative gap
MAX_ROUNDS = 200
FORCING = 0.01  # the share of the gap that a round aims to leave
PATIENCE = 6  # if this many rounds of detours fail to halve the gap, Newton's method takes over


class Assignment(NamedTuple):
    """Link flows [links], their relative gap, and the routes in use."""

    flow: np.ndarray
    gap: float
    routes: Routes

    def response(self, slope: np.ndarray, change: np.ndarray) -> np.ndarray:
        """How the flows move per unit of each change of the link costs, [links, changes].

        Flow shifts only between routes in use, which span a space Z, so it moves by −Z (Zᵀ slope Z)⁻¹ Zᵀ change.
        """
        links, gram = dense_gram(Detours(self.routes).links)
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
        routes = Routes(roads.routes(trees, wanted), wanted, demand[wanted])
    else:
        share = start.flow / np.bincount(start.pair, start.flow)[start.pair]
        routes = Routes(start.links, start.pair, share * demand[start.pair])
    newton, stalled, gaps = Newton(costs, demand, warm=start is not None), not kernels_suit(), []
    for remaining in reversed(range(rounds + 1)):
        flow = routes.flow @ routes.links
        cost = costs(flow)[0]
        if not (spent := np.abs(cost) @ flow):
            return Assignment(flow, 0.0, routes)
        routes = _with_shortest(routes, roads, cost, barrier)
        price = routes.links @ cost
        excess = price - routes.least(price)
        gaps.append(gap := routes.flow @ excess / spent)
        if not gap > TOLERANCE or not remaining:
            break
        if stalled := stalled or min(gaps[-PATIENCE:]) > min(gaps[:-PATIENCE], default=np.inf) / 2:
            moved = newton.reroute(routes, excess, flow)
        else:
            moved = Detours(routes).reroute(costs, flow, max(FORCING * gap, TOLERANCE / 4) * spent)
        routes = replace(routes, flow=moved)
    return Assignment(flow, float(gap), routes.take(routes.flow.nonzero()[0]))


def _with_shortest(routes: Routes, roads: Roads, cost: np.ndarray, barrier: np.ndarray) -> Routes:
    """The routes in use, and with no flow each pair's shortest route where that is new."""
    searched, used = cost.clip(min=0), routes.flow > 0
    trees, known = roads.search(searched + barrier), np.zeros(len(roads.pairs))
    known[routes.pair] = routes.least(np.where(used, routes.links @ searched, np.inf))
    improved = (trees.distance < known * (1 - 1e-13)).nonzero()[0]
    if used.all() and not len(improved):
        return routes
    offered = Routes(
        sparse.vstack([routes.links, roads.routes(trees, improved)], "csr"),
        np.concatenate([routes.pair, improved]),
        np.concatenate([routes.flow, np.zeros(len(improved))]),
    )
    return offered.take(np.append(used, np.ones(len(improved), bool)).nonzero()[0])
