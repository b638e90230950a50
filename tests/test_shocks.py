"""Hidden shocks: found where they are and only there, forecast without a look ahead, and kept out of demand."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.bertrand_cases import price_table
from torchgames.forecasting import combination
from torchgames.forecasting.clock import Clock
from torchgames.forecasting.filters import Filters, censored
from torchgames.kernels.compiling import use_kernels
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.noise import Noise
from torchgames.likelihood.objective import Likelihood

LINKS = [(firm, market) for firm in "ABC" for market in ("north", "south")]


def periods(table, first, last=10**9):
    return table[table["period"].astype(int).between(first, last)]


def rmse(predicted, observed):
    return float(np.sqrt(np.mean((np.asarray(predicted) - np.asarray(observed)) ** 2)))


def truth(simulator, context, shocks):
    return simulator.game.equilibrium(simulator.coefficients, {**context, **shocks}).action


@pytest.fixture(scope="module")
def market():
    simulator = tg.Simulator(0, LINKS, shocks=0.1, outages=0.05, cost_shifter=True)
    table = simulator.table(400, 0.01, prices=True)
    return simulator, table, tg.fit(periods(table, 1, 300))


def test_one_step_forecasts_come_near_those_of_an_oracle_told_the_last_shocks(market):
    simulator, table, fit = market
    learner, scored = tg.OnlineLearner(fit), []
    learner.learn_many(periods(table, 301), lambda model, batch, count: scored.append(model(batch.context)))
    context, action, _ = simulator.game.read(periods(table, 301)).batch
    oracle = truth(simulator, context, {name: 0.9 * shock[299:-1] for name, shock in simulator.hidden.items()})
    assert (
        rmse(torch.cat(scored), action)
        < 1.15 * rmse(oracle, action)
        < 0.7 * rmse(truth(simulator, context, {}), action)
    )


def test_predict_one_is_what_the_hook_scores_and_survives_a_save(market, tmp_path):
    _, table, fit = market
    whole, single, scored = tg.OnlineLearner(fit), tg.OnlineLearner(fit), []
    whole.learn_many(periods(table, 301, 325), lambda model, batch, count: scored.extend(model(batch.context)))
    for number, expected in enumerate(scored, 301):
        rows = periods(table, number, number)
        np.testing.assert_allclose(single.predict_one(rows.assign(quantity=9.0))["predicted"], expected, atol=1e-9)
        single.learn_one(rows)
        if number == 312:
            single.save(tmp_path)
            single = tg.OnlineLearner.load(tmp_path)


def test_later_periods_are_forecast_at_their_own_horizon_and_never_from_their_own_play(market, tmp_path):
    _, table, fit = market
    fit.save(tmp_path)
    later = periods(table, 301)
    predicted = fit.predict(later)["predicted"]
    assert predicted.equals(tg.Fit.load(tmp_path).predict(later.assign(quantity=0.1, price=7.0))["predicted"])
    np.testing.assert_allclose(fit.predict(periods(table, 310, 310))["predicted"], predicted[54:60])
    gap = abs(predicted.to_numpy() - fit.model(fit.game.read(later).batch.context).detach().flatten().numpy())
    assert gap[-60:].mean() < 0.6 * gap[:6].mean()


def test_rivals_respond_to_an_announced_outage_as_the_true_game_does(market):
    simulator, table, fit = market
    rows = periods(table, 301, 301).drop(columns=["quantity", "price"])
    rows = rows.assign(capacity=simulator.capacity.numpy(), signal=1.0)
    shut = rows.assign(capacity=rows["capacity"] * (rows["firm"] != "A"))
    shocks = {name: 0.9 * shock[299] for name, shock in simulator.hidden.items()}
    before, after = (truth(simulator, simulator.game.read(each).batch.context, shocks)[0] for each in (rows, shut))
    change = fit.predict(shut)["predicted"] - fit.predict(rows)["predicted"]
    np.testing.assert_allclose(change[2:], (after - before)[2:], atol=0.015)
    answer = fit.counterfactual(rows, exit="A").by_row
    np.testing.assert_allclose(answer["baseline"], fit.predict(rows)["predicted"])
    np.testing.assert_allclose(answer["change"][2:], (after - before)[2:], atol=0.015)


def test_the_table_of_shocks_follows_the_true_ones(market):
    simulator, table, fit = market
    found = fit.shocks()
    assert list(found) == ["period", "firm", "market", "shock", "estimate"]
    running = (periods(table, 1, 300)["capacity"] > 0).to_numpy()
    for kind, rows in found.groupby("shock"):
        rows = rows.assign(true=simulator.hidden[f"{kind}_shock"][:300].flatten().numpy()[running])
        links = rows.groupby(["firm", "market"])  # a shock's mean cannot be told from the link's own parameters
        assert links["estimate"].corr(rows["true"]).mean() > 0.85


def test_the_slope_of_demand_is_recovered_under_persistent_demand_shocks(market):
    simulator, _, fit = market
    slopes = simulator.game.split(simulator.coefficients)["slope"]
    assert (fit.model.blocks()["slope"] / slopes - 1).abs().median() < 0.06
    assert "cost_fuel" in fit.statistics["rests_on"]


def test_forecast_intervals_cover_and_widen_with_the_horizon(market):
    _, table, fit = market
    learner, hits = tg.OnlineLearner(fit), []
    for _, rows in periods(table, 301).groupby("period"):
        bounds = learner.predict_one(rows, forecast_interval=0.9).query("capacity > 0")
        hits += list(bounds["quantity"].between(bounds["forecast_low"], bounds["forecast_high"]))
        learner.learn_one(rows)
    assert 0.85 < np.mean(hits) < 0.95
    bounds = fit.predict(periods(table, 301, 330), forecast_interval=0.9)
    width = bounds["forecast_high"] - bounds["forecast_low"]
    assert width[-6:].max() > 1.5 * width[:6].max()


@pytest.mark.parametrize("seed", range(3))
def test_independent_noise_is_no_shock(seed):
    table = tg.Simulator(seed, LINKS).table(400, 0.2, prices=True)
    auto, none = (tg.fit(periods(table, 1, 100), shocks=shocks) for shocks in ("auto", "none"))
    assert auto.shocks().empty
    pd.testing.assert_frame_equal(auto.predict(table), none.predict(table))
    bounds = auto.predict(periods(table, 101), forecast_interval=0.9)
    assert 0.85 < bounds["quantity"].between(bounds["forecast_low"], bounds["forecast_high"]).mean() < 0.95


def test_shocks_can_be_switched_off(market):
    _, table, _ = market
    fit, later = tg.fit(periods(table, 1, 100), shocks="none"), periods(table, 101, 101)
    plain = fit.model(fit.game.read(later).batch.context).detach()[0]
    np.testing.assert_allclose(tg.OnlineLearner(fit).predict_one(later)["predicted"], plain)
    with pytest.raises(tg.InputError, match="auto, none"):
        tg.fit(table, shocks="some")


def test_a_weekly_cycle_is_found_in_dates():
    table = tg.Simulator(1, LINKS).table(147, 0.02).drop(columns="capacity")
    day = table["period"].astype(int)
    table["quantity"] += 0.2 * (day % 7 == 3)
    dated = table.assign(period=(pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")).astype(str))
    errors = [
        rmse(tg.fit(t[day <= 140]).predict(t[day > 140])["predicted"], t["quantity"][day > 140]) for t in (dated, table)
    ]
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize("months", [6, 30])
def test_growing_seats_are_forecast_almost_as_well_as_by_their_last_share(months):
    """The shares are random walks, so the last share is the best forecast there is."""
    random = np.random.default_rng(months)
    seats = np.exp(0.1 * random.normal(1, 1, (months + 6, 5)).cumsum(0)) * [900, 400, 300, 200, 50]
    load = 0.7 + 0.01 * random.normal(size=seats.shape).cumsum(0)
    table = pd.DataFrame({"period": np.arange(seats.size) // 5, "firm": list("ABCDE") * len(seats)})
    table, learner, found = (
        table.assign(capacity=seats.ravel(), quantity=(seats * load).ravel()),
        tg.OnlineLearner(),
        [],
    )
    for period, rows in table.groupby("period"):
        found += [learner.predict_one(rows)["predicted"]] if period >= months else []
        learner.learn_one(rows)
    observed = (seats * load)[months:]
    assert rmse(found, observed) < 1.2 * rmse(load[months - 1 : -1] * seats[months:], observed)


def test_forecasts_are_combined_as_a_constrained_least_squares_solver_would(monkeypatch):
    from scipy.optimize import nnls

    monkeypatch.setattr(combination, "POOLING", 0.0)
    random = np.random.default_rng(0)
    errors = random.normal(size=(200, 3, 4)) * [0.3, 0.5, 1, 1] + random.normal(size=(200, 3, 1)) * [1, 1, 1, 3]
    for series, weights in enumerate(combination.combination(errors)):
        expected = nnls(np.vstack([errors[:, series], np.full(4, 1e5)]), np.append(np.zeros(200), 1e5))[0]
        np.testing.assert_allclose(weights, expected, atol=1e-4)


def test_a_mistyped_cell_does_not_become_a_shock(market):
    _, table, fit = market
    rows, forecasts = periods(table, 301, 304).drop(columns="capacity"), []
    for column, factor in (("quantity", 1), ("quantity", 1e6), ("signal", 1e9)):
        learner, typed = tg.OnlineLearner(fit), rows.copy()
        typed.loc[typed.index[8], column] *= factor
        learner.learn_many(typed[:18])
        forecasts.append(learner.predict_one(rows[18:])["predicted"])
    assert max(rmse(forecast, forecasts[0]) for forecast in forecasts) < 0.03


@pytest.mark.parametrize("kind", [tg.Cournot, tg.Bertrand])
def test_the_coupled_score_is_the_gradient_of_the_loss(kind):
    if kind is tg.Cournot:
        table = tg.Simulator(0, LINKS, shocks=0.1, outages=0.1).table(12, 0.3, prices=True)
    else:
        table = price_table(12).filter(regex="^(?!true)")
        table = table.assign(price=table["price"].clip(upper=(cap := table["price"].quantile(0.7))), price_cap=cap)
    table.loc[[3, 20], "price"], table.loc[[9, 31], "quantity"] = np.nan, np.nan
    game = kind.from_table(table)
    batch, at = game.read(table).batch, game.centre.clone().requires_grad_()
    coupling = Coupling.of(Dependence(0.7, 0.4), game, game.centre, batch, torch.arange(11) % 2 + 1)
    likelihood = Likelihood(game, batch, coupling=coupling)
    noise = Noise.of_scale(likelihood.size.flatten())
    noise = noise._replace(censoring=noise.censoring + 0.5)
    gradient = torch.autograd.grad(likelihood.loss(likelihood.terms(likelihood.predict(at), noise)), at)[0]
    prediction = likelihood.predict(game.centre)
    torch.testing.assert_close(
        likelihood.approximate(prediction, noise, likelihood.terms(prediction, noise))[0].score, -gradient
    )


def unexplained_output(demand_shock, count=80):
    """Two mills vary their output for reasons of their own, and the price is 30 − total / 4."""
    random = np.random.default_rng(4)
    shock = demand_shock * random.normal(size=(count, 1))
    quantity = random.normal(20, 3, (count, 2)) + shock / 2
    price = 30 + shock - quantity.sum(1, keepdims=True) / 4 + 0 * quantity
    columns = {"period": np.arange(2 * count) // 2, "firm": ["Kiln", "Loom"] * count}
    return pd.DataFrame(columns | {"quantity": quantity.ravel(), "price": price.ravel()})


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("demand_shock", [0.0, 0.4])
def test_demand_is_read_from_observed_play_within_honest_intervals(demand_shock, online):
    learner = tg.OnlineLearner()
    learner.learn_many(table := unexplained_output(demand_shock))
    fit = learner.to_fit() if online else tg.fit(table)
    slopes = fit.parameters().query("parameter == 'slope'")
    assert slopes["identified"].all() and "uncorrelated" in fit.statistics["rests_on"]
    assert (slopes["low"] < 0.2501).all() and (slopes["high"] > 0.2499).all()
    np.testing.assert_allclose(slopes["estimate"], 0.25, rtol=0.01 + demand_shock / 3)


def test_a_newcomer_is_typical_of_its_own_market():
    simulator = tg.Simulator(2, LINKS)
    table = simulator.table(40, 0.02).drop(columns="capacity")
    table["quantity"] *= np.where(table["market"] == "south", 50, 1)
    fit, rows = tg.fit(table), periods(table, 40)
    rows = pd.concat([rows, rows[:2].assign(firm="New")], ignore_index=True)
    with pytest.raises(tg.InputError, match=r"unknown firm 'New'.*--newcomers typical"):
        fit.predict(rows)
    found = fit.predict(rows, 0.9, newcomers="typical")
    assert found["newcomer"].tolist() == [False] * 6 + [True] * 2
    np.testing.assert_allclose(found["predicted"][6:], found[:6].groupby("market")["predicted"].median(), rtol=0.5)
    assert (found["predicted"][:6] < fit.predict(rows[:6])["predicted"]).all()


def test_entry_and_exit_are_no_change_and_a_link_that_left_stays_sane():
    simulator = tg.Simulator(3, LINKS)
    first = simulator.table(150, 0.05, prices=True)
    simulator.capacity[0] = 0
    rest = simulator.table(450, 0.05, prices=True).query("capacity > 0")
    learner = tg.OnlineLearner(half_life=12)
    learner.learn_many(pd.concat([first, rest.assign(period=rest["period"].astype(int) + 150)]))
    left = learner.to_fit().parameters().query("parameter == 'slope'").iloc[0]
    assert 0.05 < left["estimate"] < 2 and not left["identified"] and not learner.changes


def test_many_newcomers_share_their_refits(monkeypatch):
    from torchgames.estimators.online.recursive import Recursive

    refits, refit = [], Recursive.refit
    monkeypatch.setattr(Recursive, "refit", lambda *arguments: refits.append(1) or refit(*arguments))
    simulator = tg.Simulator(4, [(f"f{firm}", f"m{firm % 3}") for firm in range(24)])
    full, parts = simulator.capacity, []
    for count in range(4, 25):
        simulator.capacity = full * (torch.arange(24) < count)
        parts.append(simulator.table(3, 0.05).query("capacity > 0"))
        parts[-1]["period"] = parts[-1]["period"].astype(int) + 3 * count
    learner = tg.OnlineLearner()
    learner.learn_many(pd.concat(parts))
    fresh = copy.deepcopy(simulator).table(20)
    assert len(refits) < 8 and rmse(learner.to_fit().predict(fresh)["predicted"], fresh["quantity"]) < 0.03


@pytest.fixture(params=[True, False], ids=["kernel", "reference"])
def either_code(request):
    with use_kernels(request.param):
        yield


def test_a_censored_shock_decays_as_far_as_its_bounds_allow(either_code):
    lower, upper = np.array([[8, np.nan, 3, -np.inf, -np.inf], [8, np.nan, np.inf, 2, -1]])[..., None]
    assert censored(lower, upper, 0.5, np.zeros(1)).ravel().tolist() == [8, 4, 3, 1.5, -1]


def test_smoothing_matches_pandas_however_it_is_split(either_code):
    values = np.random.default_rng(0).normal(size=(40, 2))
    values[[0, 7, 8, 30], 0] = np.nan
    filters, ticks = Filters({"x": values[:25]}), np.arange(25, 40)
    filters.mean("x", ticks[:0], 0.8), filters.mean("x", ticks[:0], 0.8, 3)
    filters = filters.extended({"x": values[25:27]}, 4).extended({"x": values[27:]}, 4)
    frame = pd.DataFrame(values)
    np.testing.assert_allclose(filters.mean("x", ticks, 0.8), frame.ewm(alpha=0.2).mean()[25:])
    seasonal = frame.groupby(frame.index % 3).transform(lambda part: part.ewm(alpha=0.2).mean())
    np.testing.assert_allclose(filters.mean("x", ticks, 0.8, 3), seasonal[25:])


@pytest.mark.parametrize(
    ("labels", "gaps"),
    [
        (["2020-01", "2020-02", "2020-03", "2020-06"], [1, 1, 3]),
        (["202010", "202011", "202012", "202101"], [1, 1, 1]),
        (["5", "10", "15", "30"], [1, 1, 3]),
        (["spring", "summer", "winter"], [1, 1]),
    ],
)
def test_gaps_are_counted_in_the_usual_step(labels, gaps):
    assert Clock.of(labels).gaps(labels).tolist() == gaps


def test_a_newcomer_gets_an_interval_as_wide_as_firms_differ():
    frame = tg.Simulator(3, [(firm, "north") for firm in "ABCDEFGH"]).table(120, 0.02)
    inside = []
    for firm in "ABCDEFGH":
        fit = tg.fit(periods(frame, 1, 100).query(f"firm != {firm!r}"))
        found = fit.predict(periods(frame, 101), newcomers="typical", forecast_interval=0.9).query(f"firm == {firm!r}")
        inside.append(
            found["quantity"].clip(0, found["capacity"]).between(found["forecast_low"], found["forecast_high"])
        )
    assert pd.concat(inside).mean() > 0.75


def test_a_fit_that_can_match_its_few_periods_does_not_trust_its_errors():
    inside = []
    for seed in range(8):
        frame = tg.Simulator(seed, LINKS).table(23, 0.1)
        found = tg.fit(periods(frame, 1, 3)).predict(periods(frame, 4), forecast_interval=0.9)
        inside.append(
            found["quantity"].clip(0, found["capacity"]).between(found["forecast_low"], found["forecast_high"])
        )
    assert pd.concat(inside).mean() > 0.8
