"""Tolls as an entry of a routing game's context, and the best ones."""

import pandas as pd
import pytest
import torch

import torchgames as tg
from benchmarks.design import least_travel_time, travel_time
from tests.routing_cases import curve, days, small_routing, town

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")

TINY = 1e-6


def affine(roads, trips):
    """A known game, and its links, from rows (from, to, a, b) whose travel time is a + b · flow."""
    links = pd.DataFrame(roads, columns=["from", "to", "free_flow_time", "slope"])
    links["capacity"] = (links["free_flow_time"] / links["slope"]).fillna(0)
    game = tg.Routing(links, trips, degree=1)
    return tg.Fit(tg.InverseGame(game, start=curve(game, power_1=1.0)), "truth"), links[["from", "to"]]


def pigou():
    return affine([(1, 2, TINY, 1.0), (1, 2, 1.0, 0.0)], [(1, 2, 1.0)])


def braess():
    roads = [(1, 2, TINY, 0.01), (2, 4, 45.0, 0.0), (1, 3, 45.0, 0.0), (3, 4, TINY, 0.01), (2, 3, 0.0, 0.0)]
    return affine(roads, [(1, 4, 4000.0)])


def test_a_tolled_equilibrium_leaves_no_gain_and_has_the_right_gradients():
    game, coefficients, contexts = small_routing()
    context, toll = contexts(2), torch.linspace(0, 0.4, len(game.owner), dtype=torch.float64).flip(0)

    def flows(coefficients, toll):
        return game.equilibrium(coefficients, {**context, "toll": toll}).action

    tolled = tg.Batch({**context, "toll": toll.expand(2, -1)}, flows(3 * coefficients, toll))
    model = tg.InverseGame(game, start=coefficients)
    assert (
        tg.suboptimality_loss(model, tolled)
        < 1e-8
        < 1e-3
        < tg.suboptimality_loss(model, tolled._replace(context=context))
    )
    inputs = (3 * coefficients).requires_grad_(), toll.requires_grad_()
    assert torch.autograd.gradcheck(flows, inputs, eps=1e-4, atol=1e-4)


@pytest.mark.parametrize(("toll", "message"), [(-1.0, "from 2 to 3"), (torch.inf, "finite")])
def test_impossible_tolls_are_refused(toll, message):
    game, coefficients, contexts = small_routing()
    with pytest.raises(tg.InputError, match=message):
        game.equilibrium(coefficients, {**contexts(1), "toll": torch.full_like(game.time, toll)})


def test_pigous_network_gets_a_toll_of_one_half():
    fit, links = pigou()
    policy = fit.design(links)
    assert policy.by_row["toll"].tolist() == pytest.approx([0.5, 0], abs=1e-5)
    assert policy.by_row["predicted"].tolist() == pytest.approx([0.5, 0.5], abs=1e-5)
    assert [policy.baseline, policy.predicted] == pytest.approx([1, 0.75], abs=1e-5)
    assert policy.by_origin["change"].item() == pytest.approx(0, abs=1e-5)  # tolls take all that drivers save


def test_revenue_peaks_where_drivers_have_a_way_round_and_is_endless_where_they_have_none():
    fit, links = pigou()
    policy = fit.design(links.assign(tolled=[1, 0]), objective="tax_revenue", only="tolled", starts=2)
    assert policy.gain == pytest.approx(0.25, abs=1e-5)
    with pytest.raises(tg.InputError, match="toll revenue keeps improving as it rises"):
        fit.design(links, per="all", objective="tax_revenue", starts=1)


@pytest.mark.parametrize("roads", [[], [(2, 3)]], ids=["all roads", "the bridge"])
def test_braess_paradox_is_undone(roads):
    fit, links = braess()
    policy = fit.design(links, roads=roads, starts=3)
    assert policy.by_row["predicted"].tolist() == pytest.approx([2250, 1750, 1750, 2250, 500], abs=1)
    assert [policy.baseline, policy.predicted] == pytest.approx([320_000, 258_750])
    if roads:
        assert policy.by_row["toll"].tolist() == pytest.approx([0, 0, 0, 0, 22.5], abs=0.01)


def test_tolls_outweigh_the_length_that_drivers_also_count():
    links, trips = town(0, side=3, zones=3)
    links["capacity"][5] = 500
    game = tg.Routing(links, trips * (1, 1, 3), first_thru_node=4, degree=4, length_weight=2.0, toll_weight=0.1)
    fit = tg.Fit(tg.InverseGame(game, start=curve(game, power_4=0.15)), "truth")
    policy = fit.design(days(game, fit.coefficients))
    assert policy.predicted == pytest.approx(least_travel_time(game), rel=1e-6)
    assert policy.gain > 0.01 * policy.baseline


def test_a_curve_that_one_count_cannot_pin_is_refused():
    links = pd.DataFrame({"from": [1, 1], "to": [2, 2], "capacity": [2, 0], "free_flow_time": [1, 5], "flow": [4, 6]})
    line, quartic = (tg.fit(links, tg.Routing(links, [(1, 2, 10)], degree=degree)) for degree in (1, 4))
    assert line.design(links).by_row["toll"].tolist() == pytest.approx([2, 0], abs=1e-3)
    with pytest.raises(tg.InputError, match="leave open"):
        quartic.design(links)


def test_tolls_on_all_of_sioux_falls_reach_the_system_optimum(shared_data):
    folder = shared_data / "tntp"
    game = tg.Routing.from_tntp(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_trips.tntp")
    flows = game.read_flows(folder / "SiouxFalls_flow.tntp")
    toll = tg.fit(flows, game).design(flows).by_row["toll"].to_numpy()
    assert travel_time(game, toll) == pytest.approx(least_travel_time(game), rel=1e-4)
