"""Markets that are legal but awkward are fitted, and predicted about as well as their noise allows."""

import numpy as np
import pytest
import torch

import torchgames as tg

TABLE = tg.Simulator(0).table(40, 0.05)
SECOND, PERIOD = TABLE["firm"] == "2", TABLE["period"].astype(int)
RARE = np.random.default_rng(0).random(len(TABLE)) < 0.1


def replayed(table):
    """The true equilibria of a table whose rows or capacities have changed."""
    simulator = tg.Simulator(0)
    truth = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "truth")
    return table.assign(quantity=truth.predict(table)["predicted"])


CASES = {
    "one row": TABLE.head(1),
    "one period": TABLE[PERIOD == 1],
    "one firm": replayed(TABLE[TABLE["firm"] == "6"]),
    "a monopoly market": replayed(TABLE[(TABLE["market"] != "1") | SECOND]),
    "a firm that never produces": replayed(TABLE.assign(capacity=TABLE["capacity"] * ~SECOND)).assign(
        capacity=TABLE["capacity"]
    ),
    "a firm always at capacity": replayed(TABLE.assign(capacity=TABLE["capacity"].mask(SECOND, 0.01))),
    "all firms at capacity": TABLE.assign(quantity=TABLE["capacity"]),
    "a constant signal": replayed(TABLE.assign(signal=1.0)),
    "a duplicated signal": TABLE.assign(signal_again=TABLE["signal"]),
    "no signal": replayed(TABLE.assign(signal=0.0)).drop(columns="signal"),
    "no capacity": replayed(TABLE.drop(columns="capacity")),
    "no market": TABLE[TABLE["market"] == "1"].drop(columns="market"),
    "entry and exit": replayed(TABLE[~(SECOND & (PERIOD < 15) | (TABLE["firm"] == "6") & (PERIOD > 25))]),
    "mostly absent": replayed(TABLE[RARE]),
    "mostly unobserved": TABLE.assign(quantity=TABLE["quantity"].where(RARE)),
    "a firm never observed": TABLE.assign(quantity=TABLE["quantity"].mask(SECOND)),
}


@pytest.mark.parametrize("method", ["likelihood", "sub"])
@pytest.mark.parametrize("case", CASES)
def test_awkward_market(case, method):
    table = CASES[case]
    fit = tg.fit(table, method=method, descent=tg.Descent(150 if method == "sub" else None))
    predicted = fit.predict(table)["predicted"]
    assert fit.method == method
    assert np.isfinite(predicted).all()
    assert np.sqrt(((predicted - table["quantity"]) ** 2).mean()) < 0.1 * np.sqrt((table["quantity"] ** 2).mean())


def test_firms_a_million_times_apart_are_each_predicted():
    simulator = tg.Simulator(1)
    size = torch.logspace(0, -6, 20, dtype=torch.float64)[torch.from_numpy(simulator.random.permutation(20))]
    simulator.game.split(simulator.coefficients)["quadratic_cost"].div_(size)
    simulator.capacity = simulator.capacity * size[simulator.game.owner]
    table, test = simulator.table(100), simulator.table(20)
    noisy = table["quantity"] * simulator.random.normal(1, 0.05, len(table))
    test = tg.fit(table.assign(quantity=noisy.clip(0, table["capacity"]))).predict(test)
    assert (abs(test["predicted"] - test["quantity"]) / test["capacity"]).groupby(test["firm"]).mean().max() < 0.03


def test_two_spellings_of_a_name_get_a_notice():
    with pytest.warns(tg.FitWarning, match=r"'Acme' and 'ACME\.' count as two firms"):
        tg.Cournot.from_table(TABLE.replace({"firm": {"1": "Acme", "2": "ACME."}}))


@pytest.mark.parametrize("quantity", [0.0, np.nan])
def test_a_table_with_no_output_is_refused(quantity):
    with pytest.raises(tg.InputError, match="nothing to learn from"):
        tg.fit(TABLE.assign(quantity=quantity))
