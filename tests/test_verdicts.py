"""A fit warns of errors that persist, and of economics that make no sense."""

import numpy as np
import pandas as pd
import pytest

import torchgames as tg
from tests.streams import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")


def says(fit, words):
    return any(words in message for message in fit.warnings)


def duopoly(cost, cross):
    """Sales are demand − 4 · own price + cross · the rival's, at the prices of the textbook's equilibrium."""
    random = np.random.default_rng(0)
    signal, fuel = random.normal(size=(80, 1)), random.uniform(-1, 1, (80, 2))
    demand = 40 + 3 * signal
    price = np.linalg.solve([[8, -cross], [-cross, 8]], (demand + 4 * (cost + fuel)).T).T
    sales = demand - 4 * price + cross * price[:, ::-1] + 0.02 * random.normal(size=(80, 2))
    columns = {"price": price + 0.01 * random.normal(size=(80, 2)), "quantity": sales, "cost_fuel": fuel}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(period=np.arange(160) // 2, firm=["A", "B"] * 80, signal=signal.repeat(2))


def test_residuals_that_persist_are_named_unless_shocks_explain_them():
    table = tg.Simulator(0, LINKS, shocks=0.1).table(100, 0.01)
    with pytest.warns(tg.FitWarning, match="residuals stay autocorrelated .* --shocks auto"):
        tg.fit(table, shocks="none")
    assert not says(tg.fit(table), "autocorrelated")
    assert not says(tg.fit(tg.Simulator(0, LINKS).table(100, 0.1), shocks="none"), "autocorrelated")
    learner = tg.OnlineLearner(shocks="none")
    learner.learn_many(table.head(160))
    assert says(learner.to_fit(), "autocorrelated")


@pytest.mark.parametrize(("cost", "cross"), [(2, 1), (0, 1), (-2, 1), (2, -1)])
def test_negative_costs_and_complements(cost, cross):
    fit = tg.fit(table := duopoly(cost, cross), tg.Bertrand)
    for answer in (fit, fit.counterfactual(table.head(2), merge=["A", "B"])):
        assert says(answer, "costs are negative for 2 of 2") == (cost < 0)
        assert says(answer, "complements for 2 of 2") == (cross < 0)


def test_negative_costs_of_quantity_setters():
    simulator = tg.Simulator(0, LINKS, cost_shifter=True)
    simulator.game.split(simulator.coefficients)["cost"][0] = -1.0
    assert says(tg.fit(simulator.table(100, 0.01, prices=True)), "costs are negative for 1 of 4")


@pytest.mark.parametrize("method", ["likelihood", "sub"])
def test_no_cost_is_identified_without_a_unit_of_money(method):
    table = tg.Simulator(0, LINKS, cost_shifter=True, outages=0.2).table(100, 0.01)
    fit = tg.fit(table, method=method)
    costs = fit.parameters().query("parameter.str.contains('cost')")
    assert not fit.in_money and not costs["identified"].any() and costs["note"].str.contains("unit of money").any()


def test_a_merger_from_quantities_alone_gets_no_interval_and_an_exit_does():
    table = tg.Simulator(0, LINKS).table(60, 0.1)
    fit, rows = tg.fit(table), table.head(8)
    merger = fit.counterfactual(rows, merge=["A", "Société B"], interval=0.9)
    assert says(merger, "withheld") and merger.by_row["change"].any()
    assert merger.by_row[["low", "change_high"]].isna().all(axis=None) and merger.by_market["change_low"].isna().all()
    assert fit.counterfactual(rows, exit="A", interval=0.9).by_row["change_low"].notna().all()


def test_intervals_of_the_slope_hold_where_the_prior_is_tenfold_off():
    simulator = tg.Simulator(0, ranges={"quadratic_cost": (5, 10)})
    slopes = tg.fit(simulator.table(200, 0.1, prices=True)).parameters().query("parameter == 'slope'")
    errors = slopes["estimate"] - simulator.game.split(simulator.coefficients)["slope"].numpy()
    assert (errors.abs() < 1.645 * slopes["std_error"]).mean() > 0.8
