"""Output that follows capacity without reaching it."""

import numpy as np
import pandas as pd
import pytest

import torchgames as tg

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")

COST, GAMMA, SLOPE = np.array([10.0, 14.0, 18.0]), np.array([60.0, 50.0, 70.0]), 0.02


def ferries(periods=80, seed=0):
    """x = (price − cost) / (slope + γ / seats), with the price in closed form."""
    draw = np.random.default_rng(seed)
    seats, signal = draw.uniform(200, 900, (periods, 3)), draw.normal(size=(periods, 1))
    give = 1 / (SLOPE + GAMMA / seats)
    price = (70 + 4 * signal + SLOPE * give @ COST[:, None]) / (1 + SLOPE * give.sum(1, keepdims=True))
    columns = {"capacity": seats, "signal": signal, "exact": give * (price - COST)}
    columns |= {"quantity": columns["exact"] + draw.normal(size=(periods, 3)), "price": price}
    columns["price"] = price + 0.05 * draw.normal(size=(periods, 3))
    table = pd.DataFrame({name: np.broadcast_to(values, seats.shape).ravel() for name, values in columns.items()})
    return table.assign(period=np.arange(3 * periods) // 3, firm=list("ABC") * periods)


def test_the_cost_per_unit_of_capacity_is_recovered_and_stored(tmp_path):
    table = ferries()
    tg.fit(table[:180]).save(tmp_path / "fit.pt")
    fit = tg.Fit.load(tmp_path / "fit.pt")
    assert fit.parameters().query("parameter == 'capacity_cost'")["estimate"].to_numpy() == pytest.approx(GAMMA, 0.05)
    assert np.allclose(fit.predict(table[180:])["predicted"], table["exact"][180:], rtol=0.01)


def test_a_stream_finds_it_too():
    table, learner = ferries().drop(columns="price"), tg.OnlineLearner()
    learner.learn_many(table[:180])
    assert np.allclose(learner.to_fit().predict(table[180:])["predicted"], table["exact"][180:], rtol=0.02)


@pytest.mark.parametrize("noise", [0.0, 0.05, 0.5])
@pytest.mark.parametrize("shares", [(0.0, 1.0, 1.0), (0.2, *[1.0] * 15), tuple(np.linspace(0.1, 2, 30))])
def test_capacities_that_only_bind_get_none(noise, shares):
    for seed in range(3):
        simulator, draw = tg.Simulator(seed), np.random.default_rng(seed)
        table = simulator.table(100)
        table["capacity"] *= draw.choice(shares, len(table))
        exact = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "sub").predict(table)["predicted"]
        table["quantity"] = (exact + noise * exact.mean() * draw.normal(size=len(table))).clip(0, table["capacity"])
        assert not tg.Cournot.from_table(table).usual_capacity.any()
