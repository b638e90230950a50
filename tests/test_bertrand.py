import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.bertrand_cases import price_table
from training.cli import main

USUAL = ["period", "firm", "market", "price", "signal", "cost_fuel"]


def symmetric(firms, cross=0.5):
    """Each sells 10 − 2 p + cross · Σ rivals' prices, at a marginal cost of 3."""
    game = tg.Bertrand([(str(firm), "town") for firm in range(firms)], signals=[])
    return game, game.join({"intercept": 10, "absence": 0, "cross": cross, "slope": 2, "scaled_cost": 6})


def caps(*values):
    return {"price_cap": torch.tensor(values, dtype=torch.float64)}


def error(predicted, column="predicted", truth="true_price"):
    return float(np.sqrt(((predicted[column] - predicted[truth]) ** 2).mean()))


@pytest.mark.parametrize(("firms", "cross"), [(1, 9.0), (2, 1.0), (4, 0.5), (3, -0.8)])
def test_the_textbook_price(firms, cross):
    game, truth = symmetric(firms, cross)
    context = caps(*[np.inf] * firms)
    price = game.equilibrium(truth, context).action
    assert np.allclose(price, (10 + 2 * 3) / (2 * 2 - cross * (firms - 1)))
    assert np.allclose(game.outcomes(truth, price, context)["profit"], 2 * (price - 3) ** 2)


def test_a_cap_binds_and_the_rival_replies_to_it():
    game, truth = symmetric(2, cross=1.0)
    assert game.equilibrium(truth, caps(4, np.inf)).action.tolist() == pytest.approx([4, (16 + 4) / 4])


def test_spiralling_prices_are_refused():
    game, truth = symmetric(3, cross=2.5)
    with pytest.raises(tg.SolverError, match="market 'town' have no stable equilibrium"):
        game.equilibrium(truth, caps(*[np.inf] * 3))


def test_the_sparse_jacobian_agrees_with_autograd():
    table = price_table(6, absent=0.2).assign(price_cap=11.0)
    table = tg.read_table(table.assign(price=table["price"].clip(upper=11)))
    game = tg.Bertrand.from_table(table)
    context, seed = game.read(table).batch.context, torch.Generator().manual_seed(0)

    def responses(coefficients):
        price = game.equilibrium(coefficients, context).action
        return torch.cat([price, game.outcomes(coefficients, price, context)["quantity"]], -1)

    dense = torch.autograd.functional.jacobian(responses, game.centre, vectorize=True)
    sparse = game.jacobian(game.centre, game.equilibrium(game.centre, context).action, context, ["quantity"])
    weight = torch.rand(dense.shape[:2], generator=seed, dtype=dense.dtype)
    assert torch.allclose(sparse.scores(weight), torch.einsum("tr,trc->tc", weight, dense))
    assert torch.allclose(sparse.gram(weight), torch.einsum("tr,trc,trd->cd", weight, dense, dense))


@pytest.mark.parametrize(("money", "goods", "origin"), [(1, 1, 0), (1e4, 1e-3, 2000), (1e-3, 1e6, -40)])
def test_quantities_reveal_marginal_costs_in_any_units(money, goods, origin):
    table = price_table(150, noise=0.02)
    table[["price", "true_price", "true_marginal_cost"]] *= money
    table = table.assign(quantity=goods * table["quantity"], signal=table["signal"] + origin)
    table.loc[::7, "price"] = table.loc[::5, "quantity"] = np.nan
    fit = tg.fit(table[table["period"] < 120], tg.Bertrand)
    predicted, slopes = fit.predict(table[table["period"] >= 120]), fit.parameters().query("parameter == 'slope'")
    assert error(predicted) < 0.006 * money
    assert error(predicted, "predicted_marginal_cost", "true_marginal_cost") < 0.06 * money
    assert np.allclose(slopes["estimate"] * money / goods, table["true_slope"][:9], rtol=0.03)
    assert slopes["identified"].all()


def test_prices_alone_reveal_the_effect_of_a_cost_shifter_but_no_level():
    table = price_table(100, noise=0.02)
    fit = tg.fit(table[USUAL], tg.Bertrand)
    identified = fit.parameters().groupby("parameter")["identified"].mean()
    assert np.allclose(fit.game.marginal_costs(fit.coefficients)["cost_fuel"], table["true_pass_on"][:9], atol=0.03)
    assert identified[["scaled_cost_fuel", "cross", "signal"]].min() == 1
    assert identified[["scaled_cost", "intercept", "slope", "absence"]].max() == 0
    assert "predicted_marginal_cost" not in fit.predict(table)


def test_shifters_that_all_firms_share_identify_nothing_but_still_predict():
    table = price_table(200, noise=0.1, by_firm=False)
    fit = tg.fit(table.loc[table["period"] < 150, USUAL], tg.Bertrand)
    predicted = fit.predict(table[table["period"] >= 150], interval=0.9)
    assert not fit.parameters()["identified"].any()
    assert error(predicted) < 0.03
    assert predicted["true_price"].between(predicted["low"], predicted["high"]).mean() > 0.75


def test_a_rival_that_is_out_is_learned_from():
    table = price_table(150, firms=(2, 3), absent=0.15)
    predicted = tg.fit(table[USUAL], tg.Bertrand).predict(table)
    fewer = table.groupby(["period", "market"])["firm"].transform("size") < table["market"].map({"m0": 2, "m1": 3})
    ignoring = table[~fewer].groupby(["firm", "market"])["price"].mean().rename("usual")
    predicted = predicted.join(ignoring, on=["firm", "market"])[fewer]
    assert error(predicted) < error(predicted, "usual") / 3


def test_an_exit_that_was_never_seen_raises_the_other_prices():
    table = price_table(40, firms=(3,))
    remaining = tg.fit(table, tg.Bertrand).predict(table[table["firm"] != "A"])
    assert (remaining["predicted"] > remaining["true_price"] + 0.1).all()


def test_a_known_cost_keeps_its_meaning():
    table = price_table(60, firms=(2,), noise=0.01)
    first = table.iloc[0]
    known = first["true_slope"] * (first["true_marginal_cost"] - first["true_pass_on"] * first["cost_fuel"])
    rules = [tg.Restriction("scaled_cost", {"firm": "A"}, value=known)]
    predicted = tg.fit(table, tg.Bertrand, restrictions=rules).predict(table)
    assert error(predicted, "predicted_marginal_cost", "true_marginal_cost") < 0.05


def test_prices_out_of_bounds_are_moved_with_a_notice():
    table = pd.DataFrame({"period": 1, "firm": ["a", "b", "c"], "price": [-1, 5, 2], "price_cap": [None, 4, 4]})
    game = tg.Bertrand.from_table(table, calibrate=False)
    with pytest.warns(tg.FitWarning, match="2 prices were outside"):
        assert game.read(table).batch.action.tolist() == [[0, 4, 2]]


def test_train_and_predict_from_the_command_line(tmp_path):
    table = price_table(40)
    data, future, run, out = (str(tmp_path / name) for name in ("a.csv", "b.csv", "r", "c.csv"))
    table.loc[table["period"] < 30, USUAL].to_csv(data, index=False)
    table.loc[table["period"] >= 30, USUAL].drop(columns="price").to_csv(future, index=False)
    assert main(["train", "--game", "bertrand", "--data", data, "--out", run]) == 0
    assert main(["predict", run, "--data", future, "--out", out]) == 0
    assert np.allclose(pd.read_csv(out)["predicted"], table.loc[table["period"] >= 30, "price"], rtol=1e-4)
