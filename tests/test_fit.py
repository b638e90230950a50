"""`fit` on Cournot games: accuracy, units, trust and restrictions."""

from statistics import median

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from benchmarks import accuracy
from torchgames.estimators import fitting
from torchgames.solvers import jacobian

GAME = tg.Simulator().game


def error(seed, periods, noise, **options):
    simulator = tg.Simulator(seed)
    fit, test = tg.fit(simulator.sample(periods, noise), GAME, **options), simulator.sample(50).batch
    return (fit.model(test.context) - test.action).norm(dim=-1).quantile(0.5).item()


def rmse(table):
    return float(np.sqrt(((table["predicted"] - table["quantity"]) ** 2).mean()))


def truth(simulator, block):
    return simulator.game.split(simulator.coefficients)[block].numpy()


def rows(fit, block):
    return fit.parameters().query("parameter == @block")


# The paper's own SUB errors at 20 periods are 0.074, 0.107 and 0.3265 at η = 0.05, 0.1 and 0.5.
@pytest.mark.parametrize(("noise", "paper"), [(0.05, 0.074), (0.1, 0.107), (0.5, 0.3265)])
def test_sub_is_as_good_as_the_paper(noise, paper):
    fits = [error(seed, 20, noise, method="sub") for seed in range(5)]
    assert median(fits) < 1.15 * paper


def test_sub_does_not_collapse_with_more_steps():
    short, long = (error(0, 20, 0.5, method="sub", descent=tg.Descent(steps)) for steps in (500, 5000))
    assert long < 1.15 * short


def test_likelihood_is_exact_without_noise():
    assert median(error(seed, 20, 0) for seed in range(7)) < 1e-3


@pytest.mark.parametrize(("periods", "noise", "share"), [(20, 0.05, 0.55), (200, 0.5, 0.42)])
def test_likelihood_beats_the_recipe(periods, noise, share):
    problem = accuracy.draw("paper", periods, noise, range(7))
    assert median(accuracy.default_errors(*problem)) < share * median(accuracy.recipe_errors(*problem))


@pytest.mark.parametrize(("method", "bound"), [("sub", 145), ("likelihood", 131.6)])
def test_electricity(shared_data, method, bound):
    table = pd.read_csv(shared_data / "nem" / "dispatch.csv")
    early = table["period"] < "2017-06-24"
    with pytest.warns(tg.FitWarning, match="outside their bounds"):
        fit = tg.fit(table[early], method=method)
    assert rmse(fit.predict(table[~early])) <= bound


@pytest.mark.parametrize("method", ["sub", "likelihood"])
def test_units_and_offsets_do_not_matter(method):
    table = tg.Simulator(1).table(20, 0.1)
    other = table.assign(
        quantity=1e4 * table["quantity"], capacity=1e4 * table["capacity"], signal=7e5 - 90 * table["signal"]
    )
    plain, scaled = (tg.fit(data, method=method).predict(data)["predicted"] for data in (table, other))
    np.testing.assert_allclose(scaled, 1e4 * plain, atol=1e-2)


def test_junk_periods_are_resisted():
    simulator = tg.Simulator(2)
    table, test = simulator.table(100, 0.05), simulator.table(20)
    junk = table["period"].astype(int) % 7 == 0
    spoiled = table.assign(
        quantity=table["quantity"].mask(junk, table["capacity"] * simulator.random.random(len(table)))
    )
    assert rmse(tg.fit(spoiled).predict(test)) < 2 * rmse(tg.fit(table).predict(test))


def test_the_sparse_path_gives_the_dense_answer(monkeypatch):
    links = [(f"f{firm}", f"m{(firm + step) % 40}") for firm in range(40) for step in range(2)]
    table = tg.Simulator(0, links).table(15, 0.1, prices=True)
    dense = tg.fit(table)
    monkeypatch.setattr(jacobian, "DENSE_COEFFICIENTS", 0)
    sparse = tg.fit(table)
    assert sparse.memory["evidence"]["gram"].is_sparse
    pd.testing.assert_frame_equal(sparse.parameters(), dense.parameters(), rtol=1e-5)


def test_a_failed_refinement_says_so_and_keeps_the_sub_fit(monkeypatch):
    def fail(*arguments):
        raise tg.SolverError("out of luck")

    monkeypatch.setattr(fitting, "by_likelihood", fail)
    table = tg.Simulator(0).table(20, 0.1)
    with pytest.warns(tg.FitWarning, match="refinement failed .out of luck."):
        fit = tg.fit(table)
    assert fit.method == "sub"
    assert rmse(fit.predict(table)) < 0.05
    with pytest.raises(tg.InputError, match="intervals need a likelihood fit"):
        fit.predict(table, 0.9)


@pytest.mark.parametrize("shared", [0.0, 0.05])
def test_intervals_cover_the_equilibrium_whatever_noise_a_period_shares(shared):
    hits = []
    for seed in range(12):
        simulator = tg.Simulator(seed)
        context, action, _ = simulator.sample(200).batch
        noise = simulator.random.normal(0, 0.04, action.shape) + simulator.random.normal(0, shared, (200, 1))
        action = GAME.feasible_set(context).project(action + torch.from_numpy(noise))
        test = simulator.sample(4)
        table = tg.fit(tg.Observations(context, action), GAME).predict(test, 0.9)
        exact, capacity = test.batch.action.flatten().numpy(), test.batch.context["capacity"].flatten().numpy()
        hits += list(((table["low"] <= exact) & (exact <= table["high"]))[(exact > 0) & (exact < capacity)])
    assert 0.85 <= np.mean(hits) <= 0.95


def test_prices_put_parameters_in_money():
    simulator = tg.Simulator(3)
    table = simulator.table(500, 0.05, prices=True)
    fit = tg.fit(
        table.assign(price=80 * table["price"], quantity=500 * table["quantity"], capacity=500 * table["capacity"])
    )
    costs = rows(fit, "cost")
    assert fit.in_money
    assert fit.parameters()["identified"].all()
    assert np.median(abs(costs["estimate"] / 80 - truth(simulator, "cost"))) < 0.02 * table["price"].mean()
    assert 0.5 < np.std((costs["estimate"] - 80 * truth(simulator, "cost")) / costs["std_error"]) < 1.6
    exact = simulator.table(3, prices=True)
    predicted = fit.predict(exact.assign(capacity=500 * exact["capacity"]))
    np.testing.assert_allclose(predicted["predicted_price"], 80 * exact["price"], atol=1.5)


def test_what_the_data_leave_open_is_marked_with_its_reason():
    table = tg.Simulator(4).table(200, 0.05, prices=True).assign(signal_flat=1.0)
    table.loc[table["firm"] == "3", "quantity"] = 0.0
    priced, unpriced = tg.fit(table), tg.fit(table.drop(columns="price"))
    for fit, block, reason in ((unpriced, "intercept", "price column"), (priced, "signal_flat", "varies too little")):
        assert not rows(fit, block)["identified"].any()
        assert rows(fit, block)["note"].str.contains(reason).all()
        assert rows(fit, block)["low"].isna().all()
    assert not rows(unpriced, "cost")["identified"].any()
    assert "never produces" in rows(priced, "quadratic_cost").query("firm == '3'")["note"].item()
    assert "predicted_price" not in unpriced.predict(table)
    assert "not identified" in str(unpriced)


def test_a_constant_price_is_left_out():
    with pytest.warns(tg.FitWarning, match="never changes"):
        assert not tg.fit(tg.Simulator(0).table(10, 0.1).assign(price=5.0)).in_money


def test_known_costs_and_tied_slopes_recover_money_without_prices():
    simulator = tg.Simulator(5, [(firm, "m") for firm in "ABCD"])
    simulator.game.split(simulator.coefficients)["slope"].fill_(0.3)
    costs = truth(simulator, "cost")
    known = [tg.Restriction("cost", {"firm": "ABCD"[i]}, value=costs[i]) for i in (costs.argmin(), costs.argmax())]
    fit = tg.fit(simulator.table(300, 0.002), restrictions=[tg.Restriction("slope", tie="market"), *known])
    assert fit.in_money
    assert rows(fit, "slope")["estimate"].nunique() == 1
    assert rows(fit, "cost")["estimate"].max() == costs.max()
    np.testing.assert_allclose(rows(fit, "cost")["estimate"], costs, atol=0.01)


def test_bounds_hold_and_matter_only_where_they_bind():
    table = tg.Simulator(6).table(100, 0.05, prices=True)
    free, loose, tight = (
        rows(tg.fit(table, restrictions=rules), "cost")["estimate"]
        for rules in ([], [tg.Restriction("cost", lower=0)], [tg.Restriction("cost", lower=0.15, upper=0.3)])
    )
    np.testing.assert_allclose(loose, free, atol=1e-3)
    assert free.min() < tight.min() == 0.15
    assert free.max() > tight.max() == 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restrictions": [tg.Restriction("costs", value=1)]}, "unknown parameter 'costs'"),
        ({"restrictions": [tg.Restriction("cost", {"firm": "Z"}, value=1)]}, "firm 'Z'"),
        ({"restrictions": [tg.Restriction("cost", lower=2, upper=1)]}, "contradict"),
        ({"restrictions": [tg.Restriction("slope", value=-1)]}, "sign"),
        ({"restrictions": [tg.Restriction("cost", value=1)], "method": "sub"}, "need the method 'likelihood'"),
        ({"method": "magic"}, "choose from likelihood"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.fit(tg.Simulator(0).table(3, 0.1), **options)


def test_deviations_find_the_firm_that_withholds():
    table = tg.Simulator(7).table(50, 0.02)
    table.loc[(table["firm"] == "6") & (table["period"] == "31"), "quantity"] *= 0.2
    ranking = tg.fit(table).deviations(table)
    assert ranking.loc[0, ["period", "firm"]].tolist() == ["31", "6"]
    assert ranking["gain"].is_monotonic_decreasing
