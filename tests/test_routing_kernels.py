"""The compiled loops of routing, against SciPy's shortest paths and against Newton's method on route flows."""

from functools import partial

import numpy as np
import pytest

import torchgames as tg
from tests.routing_cases import curve, town
from torchgames.games.routing import assignment, detours
from torchgames.games.routing.roads import Roads
from torchgames.kernels.compiling import use_kernels


def both_ways(function):
    results = []
    for enabled in (True, False):
        with use_kernels(enabled):
            results.append(function())
    return results


def congested(seed, power):
    """A town's costs, and a function that finds its equilibrium with two of its streets closed."""
    links, trips = town(seed, side=4, zones=5)
    game = tg.Routing(links, trips * (1, 1, 1 + seed % 3), 6, length_weight=0, toll_weight=0)
    costs = partial(game.traffic.costs, curve(game, **{f"power_{power}": 0.15}).numpy(), 0.01 * links["toll"])
    return costs, partial(assignment.assign, game.roads, game.trips[""], np.arange(len(game.owner)) < 2, costs)


@pytest.mark.parametrize("seed", range(12))
def test_shortest_routes_match_scipys_with_ties_zones_and_closed_links(seed):
    random = np.random.default_rng(seed)
    nodes = random.integers(3, 90)  # up to three blocks of origins
    pairs = np.argwhere(~np.eye(nodes, dtype=bool))
    roads = Roads(random.integers(nodes, size=(4 * nodes, 2)), pairs, first_thru_node=seed % 3)
    cost = random.choice([0.0, 1.0, 2.0, np.inf], 4 * nodes) if seed % 2 else random.lognormal(0, 3, 4 * nodes)
    trees, reference = both_ways(lambda: roads.search(cost))
    np.testing.assert_allclose(trees.distance, reference.distance, rtol=1e-14)

    joined = np.isfinite(trees.distance).nonzero()[0]
    routes, traced = both_ways(lambda: roads.routes(trees, joined))
    assert (routes != traced).nnz == 0
    np.testing.assert_allclose(routes @ cost, reference.distance[joined], rtol=1e-12)

    demand = np.bincount(joined, random.random(len(joined)), len(pairs))
    flow = roads.load(cost, demand)
    np.testing.assert_allclose(flow, demand[joined] @ routes)
    np.testing.assert_allclose(roads.imbalance(flow, demand), 0, atol=1e-9)


@pytest.mark.parametrize(("seed", "power"), [(0, 1), (1, 2), (2, 4), (3, 6), (4, 4)])
def test_detours_alone_reach_newtons_equilibrium_and_its_derivative(seed, power, monkeypatch):
    monkeypatch.setattr(assignment, "PATIENCE", assignment.MAX_ROUNDS)
    costs, solve = congested(seed, power)
    found, reference = both_ways(solve)
    assert max(found.gap, reference.gap) <= assignment.TOLERANCE
    np.testing.assert_allclose(found.flow, reference.flow, atol=1e-3)
    np.testing.assert_allclose(*(np.bincount(each.routes.pair, each.routes.flow) for each in (found, reference)))
    change = np.random.default_rng(seed).standard_normal((len(found.flow), 2))
    moves, expected = (each.response(costs(each.flow)[1], change) for each in (found, reference))
    np.testing.assert_allclose(moves, expected, atol=1e-4 * np.abs(expected).max())


def test_newton_takes_over_where_detours_stall(monkeypatch):
    monkeypatch.setattr(detours, "MAX_SWEEPS", 0)
    assert congested(0, 4)[1]().gap <= assignment.TOLERANCE
