"""Data that lead the likelihood toward a local optimum or a false certainty: marginal firms, caps and typos."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.bertrand_cases import price_table
from torchgames.likelihood.uncertainty import Uncertainty

LINKS = [(firm, market) for firm in "ABC" for market in ("north", "south")]


def crowded(seed, noise, price_noise=None, firms=25, periods=120):
    """One market in tonnes and dollars, cleared by bisection, in which several firms hardly ever produce."""
    random = np.random.default_rng(seed)
    cost, pass_on = random.uniform(25, 60, firms), random.uniform(1, 4, firms)
    stiffness = 1e-3 + 2e-3 * random.lognormal(size=firms)
    income, fuel = random.normal(100, 20, (periods, 1)), random.normal(8, 2, (periods, 1))
    low, high = np.zeros_like(income), 1e6 + 0 * income
    for _ in range(70):
        total = (low + high) / 2
        price = 120 + income - 1e-3 * total
        exact = ((price - cost - pass_on * fuel) / stiffness).clip(0)
        low, high = np.where(exact.sum(1, keepdims=True) > total, [total, high], [low, total])
    columns = {"period": np.arange(periods)[:, None], "firm": np.arange(firms), "signal": income, "cost_fuel": fuel}
    columns["quantity"] = (exact + noise * exact.mean(0) * random.normal(size=exact.shape)).clip(0)
    if price_noise is not None:
        columns["price"] = price + price_noise * random.normal(size=price.shape)
    return pd.DataFrame({name: np.broadcast_to(x, exact.shape).ravel() for name, x in columns.items()}), exact.ravel()


def relative_error(fit, table, exact):
    return np.linalg.norm(fit.predict(table)["predicted"] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("noise", "price_noise", "limit"), [(0.05, 2, 0.012), (0.05, None, 0.012), (0, 0, 0.001)])
def test_firms_at_the_margin_do_not_stall_the_fit(noise, price_noise, limit):
    for seed in range(6):
        table, exact = crowded(seed, noise, price_noise)
        fit = tg.fit(table)
        assert relative_error(fit, table, exact) < limit
        assert fit.in_money == (price_noise is not None)


@pytest.mark.parametrize("columns", [["quantity"], []])
def test_price_caps_that_bind_are_fitted(columns):
    table = price_table(100, firms=(3,))[["period", "firm", "market", "signal", "cost_fuel", "price", "quantity"]]
    table["price"] += 50  # far above its own swings
    truth = tg.fit(table, tg.Bertrand)
    table = table.assign(price_cap=table["price"].quantile(0.6))
    played = truth.predict(table)
    table = table.assign(price=played["predicted"], quantity=played["predicted_quantity"])
    assert relative_error(tg.fit(table.drop(columns=columns), tg.Bertrand), table, table["price"]) < 1e-4


@pytest.mark.parametrize("kind", [tg.Cournot, tg.Bertrand])
def test_the_leaky_jacobian_matches_finite_differences(kind):
    if kind is tg.Cournot:
        table, outcome = tg.Simulator(0, LINKS).table(8, prices=True), "price"
        table["capacity"] = table["quantity"].median()
    else:
        table, outcome = price_table(8).filter(regex="^(?!true)"), "quantity"
        table["price_cap"] = table["price"].median()
    table[kind.action_name] = table[kind.action_name].clip(upper=table[kind.action_name].median())
    game = kind.from_table(table)
    context, at = game.read(table).batch.context, game.centre

    def responses(coefficients):
        action = game.equilibrium(coefficients, context).action
        leaky = action + 0.5 * game.overshoot(coefficients, action, context)
        return torch.cat([leaky, game.outcomes(coefficients, action, context)[outcome]], -1)

    action, random = game.equilibrium(at, context).action, torch.Generator().manual_seed(0)
    assert game.overshoot(at, action, context).any()
    step = 1e-6 * game.spread * torch.randn(len(at), generator=random)
    weight = torch.randn(responses(at).shape, generator=random, dtype=at.dtype)
    jacobian = game.leaky_jacobian(at, action, context, [outcome], torch.full_like(action, 0.5))
    measured = (weight * (responses(at + step) - responses(at - step)) / 2).sum(-1)
    torch.testing.assert_close(jacobian.scores(weight) @ step, measured, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize(("column", "factor"), [("quantity", 100), ("quantity", 1e6), ("price", 1000)])
@pytest.mark.filterwarnings("ignore:In period")
def test_one_mistyped_cell_changes_little(column, factor):
    table, exact = crowded(0, 0.05, 0, firms=4)
    mistyped = table.copy()
    mistyped.loc[7, column] *= factor
    assert relative_error(tg.fit(mistyped), table, exact) < 1.5 * relative_error(tg.fit(table), table, exact)


def test_a_wild_shifter_is_pointed_out():
    table = crowded(0, 0.05, firms=4)[0]
    table.loc[9, "signal"] *= 10
    with pytest.warns(tg.FitWarning, match="In period '2', a signal value"):
        tg.fit(table)


@pytest.mark.parametrize(("capacity", "noise", "reason"), [(0, 0, "never produces"), (500, 0.02, "at capacity")])
def test_a_firm_that_stays_on_a_bound_has_no_known_cost(capacity, noise, reason):
    table = crowded(1, 0.05, 1, firms=4)[0]
    table["capacity"] = np.where(first := table["firm"] == 0, capacity or np.inf, np.inf)
    table.loc[first, "quantity"] = capacity * np.random.default_rng(0).normal(1, noise, first.sum()).clip(max=1)
    cost = tg.fit(table).parameters().query("parameter == 'cost' and firm == '0'").iloc[0]
    assert not cost["identified"] and reason in cost["note"]


def test_a_market_without_prices_is_said_to_lack_them():
    table = tg.Simulator(0, LINKS).table(100, 0.02, prices=True)
    fit = tg.fit(table.assign(price=table["price"].where(table["market"] == "north")))
    assert "No price is observed" in fit.parameters().query("parameter == 'intercept'")["note"].iloc[1]
    with pytest.warns(tg.FitWarning, match="may rest on assumed values"):
        fit.predict(table)


@pytest.mark.parametrize("method", ["sub", "vi"])
@pytest.mark.filterwarnings("ignore:.*first guess")
def test_a_loss_minimiser_claims_nothing_that_only_prices_could_tell(method):
    with pytest.warns(tg.FitWarning, match="learns from the quantity alone"):
        fit = tg.fit(crowded(0, 0.05, 1, firms=4)[0], method=method)
    assert not fit.parameters().query("parameter == 'cost'")["identified"].any()


def test_intervals_respect_the_restrictions():
    table = tg.Simulator(0, LINKS).table(50, 0.1, prices=True)
    costs = tg.fit(table, restrictions=tg.Restriction("cost", lower=0.2, upper=0.25)).parameters()
    costs = costs.query("parameter == 'cost'")
    assert costs["low"].min() == 0.2 and costs["high"].max() == 0.25


def test_intervals_of_positive_parameters_stop_at_zero():
    fit = tg.fit(tg.Simulator(0, LINKS).table(50, 0.1, prices=True))
    vague = replace(
        fit, uncertainty=Uncertainty(100 * fit.uncertainty.errors), unidentified=[""] * len(fit.coefficients)
    )
    assert vague.parameters().query("parameter == 'slope'")["low"].min() == 0


def test_a_forgotten_capacity_and_an_unread_column_get_notices():
    table = tg.Simulator(0, LINKS).table(10, 0.1)
    with pytest.warns(tg.FitWarning, match="ignored the columns gdp"):
        fit = tg.fit(table.assign(GDP=1))
    with pytest.warns(tg.FitWarning, match="no column 'capacity', which the fit's data had"):
        fit.predict(table.drop(columns="capacity"))
