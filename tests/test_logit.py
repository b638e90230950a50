"""Logit demand against a dense NumPy solver, against pyblp's published results, and on awkward tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests import product_cases
from tests.product_cases import FIRMS, SLOPE, care, logit_demand, logit_market, logit_prices

TRUTH = ["quality", "true_cost"]

pytestmark = pytest.mark.filterwarnings("ignore:.*ignored the columns")


def grid(values):
    return np.asarray(values, dtype=float).reshape(-1, len(FIRMS))


def row_of(fit, parameter):
    return fit.parameters().set_index("parameter").loc[parameter]


def told(table, nesting=0.0, conduct=0.0):
    """A fit that is given the true demand, so that all it implies is exact."""
    known = [tg.Restriction("slope", value=SLOPE), *[tg.Restriction("nesting", value=nesting)] * bool(nesting)]
    return tg.fit(table, tg.Logit, restrictions=known, conduct=conduct)


@pytest.fixture(scope="module")
def table():
    return logit_market()


@pytest.fixture(scope="module")
def fit(table):
    return tg.fit(table.drop(columns=TRUTH), tg.Logit)


@pytest.mark.filterwarnings("ignore:.*marginal costs are negative")
@pytest.mark.parametrize("name", product_cases.SPECIFICATIONS)
def test_agrees_with_pyblp(shared_data, name):
    assert max(product_cases.differences_from_pyblp(shared_data, name).values()) < 1e-3


@pytest.mark.parametrize(("nesting", "conduct"), [(0, 0), (0, 0.5), (0.4, 0), (0.4, 0.7)])
def test_costs_and_mergers_match_dense_conditions(nesting, conduct):
    table = logit_market(periods=12, nesting=nesting, conduct=conduct)
    fit, quality, cost = told(table, nesting, conduct), grid(table["quality"]), grid(table["true_cost"])
    np.testing.assert_allclose(fit.markups(table)["marginal_cost"], table["true_cost"], atol=1e-8)

    merged = np.isin(FIRMS, ["A", "B"])
    expected = logit_prices(quality, cost * (1 - 0.05 * merged), care(np.where(merged, "A", FIRMS), conduct), nesting)
    rows = fit.counterfactual(table, merge=["A", "B"], saving=0.05).by_row
    np.testing.assert_allclose(rows["baseline"], table["price"])
    np.testing.assert_allclose(grid(rows["predicted"]), expected[0], atol=1e-7)
    np.testing.assert_allclose(grid(rows["predicted_quantity"]), 1000 * expected[1], rtol=1e-6)


def test_the_compensating_saving_leaves_prices_as_they_were():
    table = logit_market(periods=12, nesting=0.4)
    saving = told(table, 0.4).counterfactual(table, merge=["A", "C"]).by_row["compensating_saving"]
    weights = care(np.where(FIRMS == "C", "A", FIRMS), 0.0)
    prices = logit_prices(grid(table["quality"]), grid(table["true_cost"] - saving), weights, 0.4)[0]
    assert saving.max() > 0.01
    np.testing.assert_allclose(prices, grid(table["price"]), atol=1e-7)


def test_elasticities_and_diversion_match_the_demand():
    table = logit_market(periods=12, nesting=0.4)
    fit, price = told(table, 0.4), grid(table["price"])
    share, slopes = (part[3] for part in logit_demand(grid(table["quality"]) - SLOPE * price, 0.4))
    found, expected = fit.substitution(table, period="3"), slopes * price[3, :, None] / share
    np.testing.assert_allclose(grid(found["elasticity"]), expected)
    np.testing.assert_allclose(grid(fit.markups(table)["elasticity"])[3], expected.diagonal())
    np.testing.assert_allclose(grid(found["diversion"])[0, 1:], -slopes[0, 1:] / slopes[0, 0])


def test_a_product_keeps_its_shocks_under_a_new_owner(fit, table):
    rows = table[:60]
    sold = rows.assign(firm=rows["firm"].mask(rows["product"] == "p4", "A"))
    with pytest.warns(tg.FitWarning, match="new to the fit"):
        edited = fit.counterfactual(sold, baseline=rows).by_row
    merged = fit.counterfactual(rows, merge=["A", "C"]).by_row
    columns = ["baseline", "predicted", "change", "baseline_quantity", "predicted_quantity"]
    np.testing.assert_allclose(edited[columns], merged[columns], atol=1e-8)


def test_products_that_never_recur_are_described_by_their_signals(table):
    fleeting = table.assign(product=table["product"] + "-" + table["period"].astype(str))[:300]
    fit = tg.fit(fleeting[:240], tg.Logit)
    with pytest.warns(tg.FitWarning, match="new to the fit"):
        predicted = fit.predict(fleeting[240:].drop(columns=["price", "quantity"]))["predicted"]
    assert fit.game.effects == "none"
    assert predicted.corr(fleeting["price"][240:]) > 0.6


def test_an_unknown_product_needs_newcomers(fit, table):
    rows = table[:6].replace({"product": {"p5": "novel"}})
    with pytest.raises(tg.InputError, match="--newcomers typical"):
        fit.predict(rows)
    predicted = fit.predict(rows, 0.9, newcomers="typical")
    assert predicted["newcomer"].tolist() == [False] * 5 + [True]
    assert (predicted["high"] - predicted["low"]).idxmax() == 5


def test_strong_instruments_carry_the_slope_and_every_answer_says_so(fit, table):
    slope, answer = row_of(fit, "slope"), fit.counterfactual(table[:12], tax=0.5, interval=0.9)
    assert abs(slope["estimate"] - SLOPE) < 3 * slope["std_error"] < 0.15
    assert fit.statistics["instrument_strength"]["slope"] > 100
    assert "instruments (cost_fuel" in answer.rests_on
    assert str(fit).count(answer.rests_on) == str(answer).count(answer.rests_on) == 1
    assert (answer.by_row["low"] < answer.by_row["high"]).all()


def test_weak_instruments_give_way_to_uncorrelated_shocks():
    with pytest.warns(tg.FitWarning, match="are weak"):
        fit = tg.fit(logit_market(pass_through=0.0), tg.Logit)
    slope = row_of(fit, "slope")
    assert "uncorrelated" in fit.statistics["rests_on"]
    assert abs(slope["estimate"] - SLOPE) < 3 * slope["std_error"] < 0.4


def test_nesting_and_conduct_are_recovered():
    fit = tg.fit(logit_market(periods=400, nesting=0.4, conduct=0.5), tg.Logit, conduct="estimate")
    for name, truth in {"slope": SLOPE, "nesting": 0.4, "conduct": 0.5}.items():
        assert abs(row_of(fit, name)["estimate"] - truth) < 3 * row_of(fit, name)["std_error"] < 0.2


def test_one_known_cost_tells_conduct_where_nothing_else_does():
    draw = np.random.default_rng(0)
    cost = np.linspace(2, 3, 6) + 0.05 * draw.normal(size=(200, 6))
    price, share = logit_prices(3 + 0.05 * draw.normal(size=cost.shape), cost, care(FIRMS, 0.6))
    table, demand = (
        product_cases.long(200, price=price, quantity=share, market_size=1),
        tg.Restriction("slope", value=SLOPE),
    )
    with pytest.warns(tg.FitWarning, match="cannot tell conduct from costs. A known cost"):
        assert not row_of(tg.fit(table, tg.Logit, conduct="estimate", restrictions=demand), "conduct")["identified"]
    known = [demand, tg.Restriction("cost", {"product": "p0"}, value=2.0)]
    assert row_of(tg.fit(table, tg.Logit, conduct="estimate", restrictions=known), "conduct")[
        "estimate"
    ] == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("quantity", 1000, "row 7: .* reaches its 'market_size'"),
        ("quantity", -1, "row 9: 'quantity' is negative"),
        ("price", np.nan, "row 9: 'price' is empty"),
        ("market_size", 900, "row 9: 'market_size' differs"),
        ("product", "p0", "row 9: product 'p0' already has a row .* firm 'A'"),
    ],
)
def test_a_bad_row_is_named(table, column, value, message):
    spoiled = table[:120].copy()
    spoiled.loc[8, column] = value
    with pytest.raises(tg.InputError, match=message):
        tg.fit(spoiled, tg.Logit)


def test_zero_sales_and_lone_nests_are_announced(table):
    rows = table[:300].assign(nest=np.tile(list("xxyyyz"), 50))
    rows.loc[8, "quantity"] = 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        markups = tg.fit(rows, tg.Logit).markups(rows)
    said = " ".join(str(warning.message) for warning in caught)
    assert "row 9: the quantity is zero" in said
    assert "row 6: this product is alone in its nest" in said
    assert markups["markup"].isna().tolist() == (rows.index == 8).tolist()


def test_the_equilibrium_has_exact_gradients(fit, table):
    context = fit.game.read(table[:12]).batch.context
    coefficients = fit.coefficients.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fit.game.equilibrium(x, context).action, coefficients, fast_mode=True)


def test_forecasts_use_shocks_that_persist():
    draw = np.random.default_rng(0)
    shocks = pd.DataFrame(draw.normal(size=(150, 12))).ewm(alpha=0.05).mean()[30:].to_numpy()
    fuel = draw.normal(size=(120, 6))
    price, share = logit_prices(3 + shocks[:, :6], 2 + 0.3 * fuel + shocks[:, 6:], care(FIRMS, 0.0))
    table = product_cases.long(120, price=price, quantity=share, market_size=1, cost_fuel=fuel)
    fits = [tg.fit(table[:-6], tg.Logit, shocks=shocks) for shocks in ("auto", "none")]
    near, far = ((fit.predict(table[-6:])["predicted"] - price[-1]).abs().mean() for fit in fits)
    costs = fits[0].shocks().query("shock == 'cost'")["estimate"]
    assert near < far / 1.5
    assert np.corrcoef(costs, (shocks[:-1, 6:] - shocks[:-1, 6:].mean(0)).ravel())[0, 1] > 0.9


def test_a_stream_ends_at_the_batch_fit_however_it_is_fed(table, tmp_path):
    rows = table[:360].drop(columns=TRUTH).query("product != 'p5' or period >= 20")
    whole, stepwise = tg.OnlineLearner(tg.Logit, conduct=0.2), tg.OnlineLearner(tg.Logit, conduct=0.2)
    whole.learn_many(rows)
    for period, part in rows.groupby("period"):
        stepwise.learn_one(part)
        if period == 30:
            stepwise.save(tmp_path / "learner.pt")
            stepwise = tg.OnlineLearner.load(tmp_path / "learner.pt")
    expected, later = tg.fit(rows, tg.Logit, conduct=0.2).parameters(), table[360:366]
    for learner in (whole, stepwise):
        pd.testing.assert_frame_equal(learner.to_fit().parameters(), expected)
    pd.testing.assert_frame_equal(whole.predict_one(later), stepwise.predict_one(later))
    assert (whole.predict_one(later)["predicted"] - later["price"]).abs().mean() < 0.25


def test_a_stream_keeps_a_fits_restrictions_and_forgets_by_its_half_life(table):
    learner = tg.OnlineLearner(told(table[:300]), half_life=10)
    learner.learn_many(table[300:].assign(price=table["price"] + 1))
    fit = learner.to_fit()
    assert row_of(fit, "slope")["estimate"] == SLOPE
    assert fit.statistics["window"] == 28
    assert (fit.predict(table[-6:])["predicted"] - table["price"][-6:]).mean() == pytest.approx(1, abs=0.25)


def test_a_network_learns_demand_from_raw_features():
    draw = np.random.default_rng(0)
    weather, fuel, taste, luck = draw.normal(size=(4, 300, 6))
    price, share = logit_prices(3 + np.cos(2 * weather) + 0.1 * taste, 2 + 0.4 * fuel + 0.05 * luck, care(FIRMS, 0.0))
    table = product_cases.long(300, price=price, quantity=share, market_size=1, cost_fuel=fuel, feature_weather=weather)
    early, late = table[:1500], table[1500:]
    plain, neural = tg.fit(early, tg.Logit), tg.fit_neural(early, tg.Logit, hidden=[16], steps=300, lr=0.03)
    far, near = ((fit.predict(late)["predicted_quantity"] - late["quantity"]).abs().mean() for fit in (plain, neural))
    assert near < far / 2
    np.testing.assert_allclose(neural.markups(late)["markup"], plain.markups(late)["markup"], rtol=1e-4)
    np.testing.assert_allclose(neural.counterfactual(late, merge=["A", "B"]).by_row["baseline"], late["price"])
