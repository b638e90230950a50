import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchgames as tg
from tests.routing_cases import curve, days, small_routing, town
from torchgames.estimators import cutting_planes
from torchgames.estimators.descent import descend
from torchgames.games.routing import assignment
from training.routing import check_totals

BRAESS = {  # 1 + x on the two narrow roads, 10 on the two wide ones, and a free bridge
    "from": [1, 1, 2, 3, 2],
    "to": [2, 3, 4, 4, 3],
    "capacity": [1, 0, np.inf, 1, 0],
    "free_flow_time": [1, 10, 10, 1, 0],
}


def free_town(seed=0, **options):
    return tg.Routing(*town(seed), first_thru_node=7, **{"length_weight": 0, "toll_weight": 0} | options)


def flows(game, **terms):
    return days(game, curve(game, **terms)).batch.action[0].tolist()


def noisy(batch, level, seed=0):
    shock = torch.from_numpy(np.random.default_rng(seed).standard_normal(batch.action.shape))
    return batch._replace(action=batch.action * (1 + level * shock))


def test_pigou_fills_the_quick_road_until_it_is_as_slow_as_the_other():
    links = {"from": [1, 1], "to": [2, 2], "capacity": [2, 0], "free_flow_time": [1, 5]}
    assert flows(tg.Routing(links, [(1, 2, 10)]), power_2=1) == pytest.approx([4, 6])
    assert flows(tg.Routing(links, [(1, 2, 3)]), power_2=1) == [3, 0]


def test_closing_the_bridge_of_braess_speeds_everyone_up():
    game = tg.Routing(BRAESS, [(1, 4, 8)])
    assert flows(game, power_1=1) == pytest.approx([8, 0, 0, 8, 8])
    assert flows(game.changed(close=[(2, 3)]), power_1=1) == pytest.approx([4, 4, 4, 4, 0])
    assert flows(game.changed(demand_scale=1.5), power_1=1) == pytest.approx([9, 3, 3, 9, 6])
    assert flows(game.changed(trips=[(2, 4, 1), (2, 2, 7)]), power_1=1) == pytest.approx([0, 0, 0, 1, 1])


def test_no_route_passes_through_a_zone():
    links = {"from": [1, 2, 1, 4], "to": [2, 3, 4, 3], "capacity": [1] * 4, "free_flow_time": [1, 1, 9, 9]}
    trips = [(1, 3, 5), (1, 2, 1), (2, 3, 2)]
    assert flows(tg.Routing(links, trips)) == [6, 7, 0, 0]
    assert flows(tg.Routing(links, trips, first_thru_node=4)) == [1, 2, 5, 5]


def test_equilibrium_minimises_beckmanns_potential():
    links, trips = town(1)
    game = tg.Routing(links, trips, length_weight=0.3, toll_weight=0.02)
    by_origin = cp.Variable((len(links["from"]), 6), nonneg=True)  # in thousands
    nodes = np.arange(1, 23)[:, None]
    demand = np.vstack([trips[:, 2].reshape(6, 6).T, np.zeros((16, 6))]) / 1000
    arriving = demand - np.eye(22, 6) * demand.sum(0)
    total, time, congests = cp.sum(by_origin, axis=1), links["free_flow_time"], links["capacity"] > 0
    potential = (time + 0.3 * links["length"] + 0.02 * links["toll"]) @ total
    potential += (0.5 / 3 * time * congests * (1000 / links["capacity"].clip(min=1)) ** 2) @ total**3
    incidence = 1.0 * (links["to"] == nodes) - (links["from"] == nodes)
    cp.Problem(cp.Minimize(potential), [incidence @ by_origin == arriving]).solve(cp.CLARABEL)
    streets = time > 0
    assert np.array(flows(game, power_2=0.5))[streets] == pytest.approx(1000 * total.value[streets], abs=0.5)


def test_equilibrium_is_differentiable():
    game, truth, contexts = small_routing()
    assert torch.autograd.gradcheck(
        lambda coefficients: game.equilibrium(coefficients, contexts(2)).action,
        truth.requires_grad_(),
        eps=1e-4,
        atol=1e-4,
    )


def test_equal_roads_of_constant_cost_are_not_unique():
    for capacity, unique in (([0, 0], False), ([0, 1], True)):
        game = tg.Routing({"from": [1, 1], "to": [2, 2], "capacity": capacity, "free_flow_time": [1, 1]}, [(1, 2, 1)])
        assert game.equilibrium(game.centre, {"demand": torch.ones(1, 1)}).unique == unique


def test_an_unconverged_equilibrium_raises(monkeypatch):
    monkeypatch.setattr(assignment, "TOLERANCE", 0.1)
    with pytest.raises(tg.SolverError, match="no equilibrium found"):
        flows(free_town(), power_4=1)


def test_both_losses_are_wardrops_gap():
    game = tg.Routing(BRAESS, [(1, 4, 8)], degree=1)
    batch = tg.Batch({"demand": torch.tensor([[8.0]])}, torch.tensor([[4.0, 4, 4, 4, 0]]))
    for loss in (tg.suboptimality_loss, tg.vi_loss):
        assert loss(tg.InverseGame(game), batch).item() == pytest.approx(8 * (15 - 10))


def test_projection_finds_the_nearest_flows():
    game = tg.Routing({"from": [1, 1], "to": [2, 2], "capacity": [1, 1], "free_flow_time": [1, 1]}, [(1, 2, 4)])
    nearest = game.feasible_set({"demand": torch.tensor([4.0])}).project(torch.tensor([[2.0, 1], [9, 0]]))
    assert_close(nearest, torch.tensor([[2.5, 1.5], [4, 0]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("terms", "vehicle", "minute"),
    [({"power_2": 0.5}, 1e5, 1e-3), ({"power_6": 1.0}, 1e-4, 6e4), ({"power_1": 0.2, "power_3": 0.1}, 1, 1)],
)
def test_any_curve_is_learned_in_any_units(terms, vehicle, minute):
    links, trips = town(2)
    links |= {"capacity": links["capacity"] * vehicle, "free_flow_time": links["free_flow_time"] * minute}
    game = tg.Routing(links, trips * (1, 1, vehicle), 7, length_weight=0, toll_weight=0)
    fit = tg.fit(days(game, curve(game, **terms), (0.7, 1.0)), game)
    assert fit.method == "vi"
    assert_close(game.reported(fit.coefficients), curve(game, **terms), atol=1e-3, rtol=0)


def test_weights_are_learned_only_where_they_can_be_told_from_time():
    game = free_town(length_weight=None, toll_weight=None)
    truth = curve(game, power_4=0.15, length_weight=0.4, toll_weight=0.02)
    found = tg.fit(days(game, truth, (0.8, 1.0, 1.2)), game).parameters().set_index("parameter")["estimate"]
    assert found[["power_0", "power_4", "length_weight", "toll_weight"]].tolist() == pytest.approx(
        [1, 0.15, 0.4, 0.02], rel=1e-3
    )
    links, trips = town(0)
    game = tg.Routing(links | {"length": 60 * links["free_flow_time"]}, trips, degree=1)
    assert [block.name for block in game.blocks] == ["power_0", "power_1", "toll_weight"]


def test_mirror_descent_learns_the_curve():
    game, truth, contexts = small_routing()
    batch = tg.Batch(contexts(4), game.equilibrium(truth, contexts(4)).action)
    model = tg.InverseGame(game.calibrated(batch))
    descend(model, batch, tg.Descent(steps=300))
    assert_close(game.reported(model.coefficients()), truth, atol=0.05, rtol=0)


def test_noisy_counts_are_reconciled_so_that_the_gap_is_not_negative():
    game = free_town()
    truth = curve(game, power_4=0.15)
    batch = days(game, truth).batch
    counts = noisy(batch._replace(action=0.97 * batch.action), 0.02).action
    raw = game.gains(truth, game.best_response(truth, counts, batch.context), counts, batch.context)
    assert raw < 0 < tg.suboptimality_loss(tg.InverseGame(game, start=truth), batch._replace(action=counts))
    reconciled = game.complete(truth, counts, batch.context)
    assert_close(game.feasible_set(batch.context).project(reconciled), reconciled, atol=0.01, rtol=0)
    assert (reconciled - batch.action).norm() < (counts - batch.action).norm()


def test_noisy_and_missing_counts_are_fitted_better_than_they_were_measured():
    game = free_town(degree=2)
    batch = days(game, curve(game, power_2=0.5), (1.0, 1.0, 1.0)).batch
    counts = noisy(batch, 0.05)
    counts.action[0, ::4] = torch.nan
    fit = tg.fit(tg.Observations(*counts), game, descent=tg.Descent(steps=10))
    assert fit.method == "likelihood"
    assert (game.equilibrium(fit.coefficients, batch.context).action - batch.action).norm() < 0.01 * batch.action.norm()


def test_uncounted_links_are_filled_in_exactly_from_exact_counts():
    game = free_town()
    truth = curve(game, power_2=0.5)
    context, action, _ = days(game, truth, (0.8, 1.2)).batch
    counts = torch.where(torch.arange(action.shape[-1]) % 5 == 0, torch.nan, action)
    assert_close(game.complete(truth, counts, context), action, atol=1e-3, rtol=0)


def test_a_checkpoint_holds_the_whole_game(tmp_path):
    game = free_town(toll_weight=0.01).changed(close=[(7, 8)])
    fit = tg.fit(days(game, curve(game, power_4=0.15)), game)
    fit.save(tmp_path)
    links = pd.DataFrame(game.action_labels)
    before, after = fit.predict(links), tg.Fit.load(tmp_path).predict(links)
    assert after["predicted"].tolist() == pytest.approx(before["predicted"].tolist(), abs=1e-3)
    assert after.query("`from` == '7' and to == '8'")["predicted"].tolist() == [0]


def test_a_far_overloaded_link_is_pointed_out():
    links, trips = town(0)
    links["capacity"][links["from"] == 1], links["free_flow_time"][links["from"] == 1] = 1, 1
    game = tg.Routing(links, trips)
    with pytest.warns(tg.FitWarning, match="link from 1 to .* give it a capacity of 0"):
        game.calibrated(days(game, curve(game)).batch)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trips": [(4, 1, 1)]}, "trips from 4 to 1, but no open route"),
        ({"trips": [(1, 1, 1)]}, "no trips between"),
        ({"trips": [(1, 4, -1)]}, "at least 0"),
        ({"trips": [1, 4]}, "rows of"),
        ({"first_thru_node": 4}, "below 4"),
        ({"degree": 0}, "degree must"),
        ({"toll_weight": -1}, "toll weight"),
        ({"links": BRAESS | {"to": [2, 3, 4, 4, 3.5]}}, "link 5: 'to' is 3.5"),
        ({"links": BRAESS | {"free_flow_time": [0] * 5}}, "no congestion"),
        ({"links": BRAESS | {"closed": [1, 1, 0, 0, 0]}}, "no open route"),
        ({"links": {"from": [1], "to": [4]}}, "no column 'capacity'"),
    ],
)
def test_bad_networks_are_refused(change, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Routing(**{"links": BRAESS, "trips": [(1, 4, 8)]} | change)


def cournot_models():
    batch = tg.Simulator(0, [("a", "1"), ("b", "1"), ("b", "2")]).sample(12, 0.1).batch
    game = tg.Cournot([("a", "1"), ("b", "1"), ("b", "2")]).calibrated(batch)
    return batch, tg.InverseGame(game), tg.InverseGame(game)


def test_cutting_planes_match_the_dual_program():
    from torchgames.estimators.exact import solve_vi

    batch, model, dual = cournot_models()
    for half in (batch.take(slice(6)), batch.take(slice(6, None))):
        cutting_planes.minimise_by_cuts(model, half)
        solve_vi(dual, half)
        assert tg.vi_loss(model, half).item() == pytest.approx(tg.vi_loss(dual, half).item(), rel=1e-5)


def test_cutting_planes_raise_when_they_run_out(monkeypatch):
    monkeypatch.setattr(cutting_planes, "CUTS_PER_WEIGHT", 1)
    batch, model, _ = cournot_models()
    with pytest.raises(tg.SolverError, match="did not converge"):
        cutting_planes.minimise_by_cuts(model, batch)


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_published_flows_give_the_published_curve(shared_data, name):
    network, trips, published = (shared_data / "tntp" / f"{name}_{kind}.tntp" for kind in ("net", "trips", "flow"))
    game, table = tg.Routing.from_tntp(network, trips), tg.Routing.read_flows(published)
    fit = tg.fit(table, game)
    rows = fit.predict(table)
    load = np.linspace(0, (rows["flow"] / game.links["capacity"]).max())
    learned = np.polynomial.polynomial.polyval(load, fit.parameters()["estimate"][:7].to_numpy())
    assert learned == pytest.approx(1 + 0.15 * load**4, rel=1e-4)
    assert np.linalg.norm(rows["predicted"] - rows["flow"]) < 1e-3 * np.linalg.norm(rows["flow"])


def test_a_game_without_signed_coefficients_is_learned_online():
    game = free_town()
    observations = days(game, curve(game, power_4=0.15), np.linspace(0.8, 1.2, 4))
    learner = tg.OnlineLearner(tg.fit(observations, game))
    learner.learn_many(observations)
    predicted, flow = learner.to_fit().model(observations.batch.context), observations.batch.action
    assert learner.method == "sub" and (predicted - flow).norm() < 0.02 * flow.norm()


def test_counts_out_of_scale_with_the_trips_get_a_notice():
    fitted = torch.linspace(50, 150, 60).expand(2, -1)
    with pytest.warns(tg.FitWarning, match=r"'Tuesday' differ by \+40%"):
        check_totals(fitted, fitted * torch.tensor([[1.02], [1.4]]), ["Monday", "Tuesday"])
