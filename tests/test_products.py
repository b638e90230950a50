"""Several products per firm, conduct and instruments under linear demand, against dense NumPy solutions."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.product_cases import FIRMS, bertrand_market, care, cournot_market, logit_market, long
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.objective import Likelihood
from training.cli import main

SINGLE = np.array(list("ABCDEF"))
GAMES = [(tg.Cournot, cournot_market), (tg.Bertrand, bertrand_market)]

pytestmark = pytest.mark.filterwarnings("ignore:.*ignored the columns")


def shocked_market(periods=150, relevance=2.0, correlation=0.0):
    """The price is 100 − Q plus a shock, which costs follow by `correlation`. Nothing is mismeasured."""
    draw = np.random.default_rng(0)
    demand, weather = 3 * draw.normal(size=(2, periods, 1))
    cost = 20 + relevance * weather + correlation * demand + 3 * draw.normal(size=(periods, 6))
    quantity = np.linalg.solve(1 + 3 * np.eye(6), (100 + demand - cost).T).T
    price = 100 + demand - quantity.sum(1, keepdims=True)
    return long(periods, SINGLE, quantity=quantity, price=price, instrument_weather=weather)


@pytest.mark.parametrize(("game", "simulate"), GAMES)
def test_conduct_costs_and_play_are_recovered(game, simulate):
    table = simulate(conduct=0.5)
    fit = tg.fit(table, game, conduct="estimate")
    conduct = fit.parameters().set_index("parameter").loc["conduct"]
    assert abs(conduct["estimate"] - 0.5) < 3 * conduct["std_error"] < 0.15
    np.testing.assert_allclose(fit.predict(table)["predicted"], table["exact"], rtol=0.03)
    assert ((fit.markups(table)["marginal_cost"] / table["true_cost"] - 1).abs()).median() < 0.05


@pytest.mark.parametrize(("game", "simulate"), GAMES)
def test_a_product_is_the_same_under_a_new_owner(game, simulate):
    table = simulate(periods=60)
    fit, sold = tg.fit(table, game), np.where(FIRMS == "C", "A", FIRMS)
    later = simulate(periods=60, firms=sold)
    with pytest.warns(tg.FitWarning, match="new to the fit"):
        predicted = fit.predict(later)["predicted"]
    np.testing.assert_allclose(predicted, fit.counterfactual(table, merge=["A", "C"]).by_row["predicted"])
    assert (predicted - later["exact"]).abs().mean() < (table["exact"] - later["exact"]).abs().mean() / 2


@pytest.mark.parametrize(("game", "simulate"), GAMES)
def test_shocks_are_carried_under_joint_ownership(game, simulate):
    table = simulate(periods=8)
    game = game.from_table(table, conduct=0.3)
    batch, point = game.read(table).batch, game.centre
    coupling = Coupling.of(Dependence(0.7, 0.4), game, point, batch, torch.ones(7))
    likelihood, step = (
        Likelihood(game, batch, coupling=coupling),
        1e-5 * game.spread * torch.linspace(-1, 1, len(point)),
    )
    change = (likelihood.predict(point + step).values - likelihood.predict(point - step).values) / 2
    jacobian = likelihood.jacobian(likelihood.predict(point), torch.zeros_like(change))
    assert likelihood.coupling is not None
    torch.testing.assert_close(jacobian.scores(change) @ step, change.square().sum(1), atol=0, rtol=1e-4)


@pytest.mark.parametrize("truth", [0.0, 0.5])
def test_marginal_costs_come_out_constant_only_if_they_are(truth):
    table = cournot_market(firms=SINGLE, quadratic_cost=truth)
    fit = tg.fit(table)
    found = fit.parameters().query("parameter == 'quadratic_cost'")
    rows = fit.predict(table[:60], 0.99)
    assert (found["estimate"] == 0).all() == (truth == 0)
    assert (found["high"] > truth).all()
    assert rows["exact"].between(rows["low"], rows["high"]).mean() > 0.9
    assert (rows["high"] - rows["low"]).max() < 1


def test_a_strong_instrument_finds_the_slope_where_shocks_are_correlated():
    table = shocked_market(correlation=-1.0)
    fit = tg.fit(table)
    assert fit.in_money
    assert "instruments (instrument_weather" in fit.statistics["rests_on"]
    assert fit.statistics["instrument_strength"]["slope"] > 10
    assert fit.parameters().query("parameter == 'slope'")["estimate"].mean() == pytest.approx(1, abs=0.2)
    assert fit.predict(table[:6].drop(columns="instrument_weather"))["predicted"].notna().all()


def test_a_weak_instrument_is_announced():
    with pytest.warns(tg.FitWarning, match=r"instruments \(instrument_weather\) are weak"):
        fit = tg.fit(shocked_market(relevance=0.0))
    assert "its instruments" not in fit.statistics["rests_on"]


def test_what_ifs_start_from_what_happened_if_shocks_were_found():
    draw = np.random.default_rng(0)
    signal, cost = draw.normal(size=(100, 1)), 20 + 0.5 * draw.normal(size=(100, 6)).cumsum(0)
    quantity = np.linalg.solve(1 + care(FIRMS, 0) + 2 * np.eye(6), (100 + 8 * signal - cost).T).T
    table = long(100, quantity=quantity, price=100 + 8 * signal - quantity.sum(1, keepdims=True), signal=signal)
    rows = tg.fit(table).counterfactual(table, merge=["A", "B"]).by_row
    np.testing.assert_allclose(rows[["baseline", "baseline_price"]], table[["quantity", "price"]], rtol=1e-6)


def test_a_stream_of_plants_takes_new_ones():
    table, learner = cournot_market(periods=30, conduct=0.5), tg.OnlineLearner(conduct=0.5)
    learner.learn_one(cournot_market(1, 1, 0.5, FIRMS[:5]).assign(period=-1))
    learner.learn_many(table[:-6])
    np.testing.assert_allclose(learner.predict_one(table[-6:])["predicted"], table["exact"][-6:], atol=0.4)


def test_columns_that_the_model_has_no_use_for_change_nothing():
    table = cournot_market(periods=20, firms=SINGLE).drop(columns="product")
    more = table.assign(product=["", "x", None] * 40, nest="n/a", market_size="large", instrument_type="guitar")
    with pytest.warns(tg.FitWarning, match="product, nest, market_size, instrument_type"):
        fit = tg.fit(more)
    learner = tg.OnlineLearner()
    learner.learn_many(more)
    assert torch.equal(fit.coefficients, tg.fit(table).coefficients)
    assert fit.predict(more)["predicted"].equals(fit.predict(table)["predicted"])
    assert learner.to_fit().game.links == fit.game.links


def test_a_merger_study_from_the_command_line(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    (table := logit_market(periods=60, conduct=0.5)).to_csv("sales.csv", index=False)

    def run(command):
        assert main([*command.split(), "--data", "sales.csv"]) == 0

    run("train --game logit --conduct estimate --out run")
    run("stream --game logit --conduct estimate --out live")
    for folder in ("run", "live"):
        conduct = pd.read_csv(f"{folder}/parameters.csv").set_index("parameter").loc["conduct"]
        assert abs(conduct["estimate"] - 0.5) < 3 * conduct["std_error"]
        np.testing.assert_allclose(pd.read_csv(f"{folder}/markups.csv")["marginal_cost"], table["true_cost"], rtol=0.1)
    run("predict run --merge A,B --saving 0.5 --out merger.csv")
    assert pd.read_csv("merger.csv")["change"].mean() < 0
    run("predict run --substitution --period 3 --interval 0.9 --out pairs.csv")
    pairs = pd.read_csv("pairs.csv")
    assert ((pairs["elasticity_high"] < 0) == (pairs["product"] == pairs["to_product"])).all()
    assert main(["predict", "run", "--data", "sales.csv", "--saving", "0.1", "--out", "nothing.csv"]) == 2


def test_a_prediction_does_not_call_the_fits_instruments_ignored(tmp_path, capsys):
    table = logit_market(periods=30).drop(columns=["quality", "true_cost"])
    table.rename(columns={"cost_fuel": "instrument_fuel"}).to_csv(sales := tmp_path / "sales.csv", index=False)
    tg.fit(sales, tg.Logit).save(tmp_path)
    assert main(["predict", str(tmp_path), "--data", str(sales), "--out", str(tmp_path / "out.csv")]) == 0
    assert "ignored" not in capsys.readouterr().err


def test_markups_say_when_they_rest_on_an_assumed_conduct():
    table = cournot_market(conduct=0.5, firms=SINGLE).assign(signal=0.0, cost_fuel=0.0)
    table = table.assign(
        quantity=table.groupby("firm")["quantity"].transform("mean") + table["quantity"] - table["exact"]
    )
    fit = tg.fit(
        table, tg.Cournot.from_table(table, conduct="estimate"), restrictions=[tg.Restriction("slope", value=1)]
    )
    with pytest.warns(
        tg.FitWarning, match="do not identify the conduct, so marginal costs and markups rest on assumed"
    ):
        fit.markups(table)


def test_the_summary_gives_an_estimated_conduct(tmp_path, capsys, no_report):
    cournot_market(conduct=0.5).to_csv(tmp_path / "sales.csv", index=False)
    flags = ["--data", str(tmp_path / "sales.csv"), "--out", str(tmp_path / "run"), "--conduct", "estimate"]
    assert main(["train", *flags]) == 0
    estimate, low, high = map(
        float, re.findall(r"The conduct is (\S+), .* of (\S+) to (\S+),", " ".join(capsys.readouterr().out.split()))[0]
    )
    assert low < estimate < high and estimate == pytest.approx(0.5, abs=0.1)
