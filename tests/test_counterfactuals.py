import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import torchgames as tg

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")

NAMES = ["Acme, Inc.", "Bolt", "007", "Émile"]
LINKS = [(firm, "north") for firm in NAMES] + [("Bolt", "south"), ("007", "south"), ("Solo", "south")]


def known(game, coefficients, **fields):
    fields = {"in_money": True, "unidentified": [""] * len(coefficients)} | fields
    return tg.Fit(tg.InverseGame(game, start=coefficients), "truth", **fields)


def textbook(firms, quadratic_cost=0.0, cost=4.0):
    """Price is 100 − 2 Q."""
    game = tg.Cournot([(f"f{number}", "m") for number in range(firms)], signals=())
    coefficients = game.join({"intercept": 100.0, "slope": 2.0, "cost": cost, "quadratic_cost": quadratic_cost})
    return known(game, coefficients), pd.DataFrame({"period": 1, "firm": game.players, "market": "m"})


def measures(table, **labels):
    for column, name in labels.items():
        table = table[table[column] == name]
    return table.set_index("measure")


@pytest.fixture(scope="module")
def world():
    simulator = tg.Simulator(3, LINKS)
    return known(simulator.game, simulator.coefficients), simulator.table(150, 0.05, prices=True)


@pytest.fixture(scope="module")
def fit(world):
    return tg.fit(world[1])


@pytest.fixture
def few(world):
    return world[1].head(4 * len(LINKS))


@pytest.mark.parametrize(("firms", "merging"), [(5, 2), (5, 4), (3, 3)])
def test_merger_at_constant_costs_leaves_the_cournot_game_of_fewer_firms(firms, merging):
    fit, table = textbook(firms)
    names = fit.game.players[:merging]
    answer = fit.counterfactual(table, merge=names)
    for column, count in (("baseline", firms), ("predicted", firms - merging + 1)):
        each = 96 / (2 * (count + 1))
        expected = {"quantity": count * each, "price": 100 - 2 * count * each, "hhi": 10_000 / count}
        expected |= {"profit": count * 2 * each**2, "consumer_surplus": (count * each) ** 2}
        expected["total_surplus"] = expected["profit"] + expected["consumer_surplus"]
        assert measures(answer.by_market)[column].to_dict() == pytest.approx(expected, rel=1e-6)
    # Salant, Switzer and Reynolds: a merger pays only if it takes in about 80% of the firms.
    gain = measures(answer.by_firm, firm=" + ".join(names))["change"]["profit"]
    assert gain == pytest.approx(96**2 / 2 * (1 / (firms - merging + 2) ** 2 - merging / (firms + 1) ** 2), abs=1e-3)


def test_merger_at_rising_costs_matches_perry_and_porter():
    fit, table = textbook(4, quadratic_cost=3.0)
    response = np.array([1 / (2 + 3 / 2), 1 / (2 + 3), 1 / (2 + 3)])  # two plants halve the quadratic cost
    output = response * 96 / (1 + 2 * response.sum())
    predicted = fit.counterfactual(table, merge=["f0", "f1"]).by_row["predicted"]
    assert predicted.to_list() == pytest.approx([output[0] / 2, output[0] / 2, *output[1:]], rel=1e-12)


def test_merged_firm_shuts_its_dearer_plant_until_the_cheaper_is_full():
    fit, table = textbook(2, cost=[4.0, 20.0])
    table = pd.concat([table.assign(capacity=99.0), table.assign(period=2, capacity=[15.0, 99.0])])
    predicted = fit.counterfactual(table, merge=["f0", "f1"]).by_row["predicted"]
    assert predicted.to_list() == pytest.approx([24, 0, 15, 5], abs=1e-5)


def best_joint_reply(truth, rows, action, own, tax):
    """By SLSQP on the owner's profit, which knows nothing of the first-order conditions."""
    game, context = truth.game, truth.game.read(rows).batch.context
    demand, slope, cost, quadratic = (term.flatten().numpy() for term in game.terms(truth.coefficients, context))
    together = rows["market"].to_numpy()[:, None] == rows["market"].to_numpy()

    def loss(reply):
        x = action.copy()
        x[own] = reply
        return -(x * (demand - slope * (together @ x) - cost - tax - quadratic * x / 2))[own].sum()

    plants = pd.get_dummies(rows["firm"][own]).to_numpy(float)
    limit = {"type": "ineq", "fun": lambda reply: rows["firm_capacity"].fillna(99).iloc[0] - reply @ plants}
    bounds = [(0, capacity) for capacity in rows["capacity"][own]]
    return minimize(loss, 0 * action[own], bounds=bounds, constraints=limit, method="SLSQP", tol=1e-15).x


@pytest.mark.parametrize("firm_capacity", [np.nan, 0.35])
def test_no_owner_can_improve_on_two_mergers_under_a_tax(world, few, firm_capacity):
    truth, owners = world[0], [["Bolt", "007", "Solo"], ["Acme, Inc.", "Émile"]]
    answer = truth.counterfactual(few.assign(firm_capacity=firm_capacity), merge=owners, tax=0.03)
    for _, rows in answer.by_row.groupby("period"):
        action = rows["predicted"].to_numpy()
        for own in (rows["firm"].isin(owner).to_numpy() for owner in owners):
            assert action[own] == pytest.approx(best_joint_reply(truth, rows, action, own, 0.03), abs=1e-5)


def test_market_capacity_binds_after_a_merger():
    fit, table = textbook(3, quadratic_cost=2.0)
    predicted = fit.counterfactual(table.assign(market_capacity=14.0), merge=["f0", "f1"]).by_row["predicted"]
    assert predicted.to_list() == pytest.approx([4, 4, 6])  # one shadow price: (2 + 1) · 8 = (2 + 2) · 6


def test_tax_is_passed_through_as_in_the_textbook():
    fit, table = textbook(3)
    answer = fit.counterfactual(table, tax=8)
    change = measures(answer.total)["change"]
    assert change[["quantity", "price", "tax_revenue"]].to_list() == pytest.approx([-3, 6, 8 * 33])
    assert change["total_surplus"] == pytest.approx(-3 * (24 + 30) / 2)  # the lost units' price less their cost
    assert answer.by_row["predicted_profit"].to_list() == pytest.approx([2 * 11**2] * 3)
    assert answer.by_row["change_tax_revenue"].to_list() == pytest.approx([8 * 11] * 3)


def test_tax_column_acts_as_each_firms_cost():
    (fit, table), (dearer, _) = textbook(2), textbook(2, cost=[10.0, 2.0])
    answer = fit.counterfactual(table.assign(Carbon=[6, -2]), tax="Carbon")
    assert answer.by_row["predicted"].to_list() == pytest.approx(dearer.predict(table)["predicted"].to_list())
    with pytest.raises(tg.InputError, match="carbon is empty"):
        fit.counterfactual(table.assign(carbon=[6, None]), tax="carbon")


def test_prohibitive_tax_leaves_the_choke_price_and_no_concentration():
    fit, table = textbook(2)
    predicted = measures(fit.counterfactual(table, tax=500).by_market)["predicted"]
    assert predicted[["quantity", "price"]].to_list() == pytest.approx([0, 100]) and np.isnan(predicted["hhi"])


def test_exit_is_the_same_as_dropping_rows_in_any_order(fit, few):
    kept = few[few["firm"] != "Bolt"].sample(frac=1, random_state=0)
    named, dropped = fit.counterfactual(few, exit="Bolt"), fit.counterfactual(kept, baseline=few)
    pd.testing.assert_frame_equal(named.by_market, dropped.by_market)
    pd.testing.assert_frame_equal(named.by_firm, dropped.by_firm)
    pd.testing.assert_frame_equal(named.by_row.loc[kept.index], dropped.by_row)
    assert dropped.by_row["predicted"].to_list() == pytest.approx(fit.predict(kept)["predicted"].to_list())
    assert measures(named.by_firm, firm="Bolt")["predicted"][["quantity", "profit"]].eq(0).all()


def test_overlapping_mergers_make_one_firm(fit, few):
    chained = fit.counterfactual(few, merge=[["Émile", "007"], ["Bolt", "007"]])
    pd.testing.assert_frame_equal(chained.by_firm, fit.counterfactual(few, merge=["Bolt", "007", "Émile"]).by_firm)


def test_intervals_are_paired_and_near_the_truth(world, fit, few, monkeypatch):
    question = {"merge": ["Acme, Inc.", "Bolt"], "interval": 0.99}
    answer, truth = fit.counterfactual(few, **question), world[0].counterfactual(few, merge=question["merge"])
    found, true = measures(answer.by_market, market="north"), measures(truth.by_market, market="north")
    assert true["change"].between(found["change_low"], found["change_high"]).all()
    assert found["change_high"]["quantity"] < 0 < found["change_low"]["price"]
    untouched = measures(answer.by_market, market="south")
    assert (untouched["high"] > untouched["low"]).all() and not untouched[["change_low", "change_high"]].any(axis=None)
    monkeypatch.setattr("torchgames.results.what_if.answer.CELLS_PER_INTERVAL", 3 * len(LINKS))
    in_parts = fit.counterfactual(few, **question)
    pd.testing.assert_frame_equal(in_parts.by_market, answer.by_market)
    pd.testing.assert_frame_equal(in_parts.by_row, answer.by_row)


def test_row_intervals_are_those_of_predict(fit, few):
    changed = few.assign(capacity=few["capacity"] / 2)
    found = fit.counterfactual(changed, baseline=few, interval=0.9).by_row
    pd.testing.assert_frame_equal(found[["low", "high"]], fit.predict(changed, 0.9)[["low", "high"]])


def test_without_money_only_quantities_are_given(world, few):
    fit = tg.fit(world[1].drop(columns="price"))
    with pytest.warns(tg.FitWarning, match="not given, as this fit is on an arbitrary scale"):
        answer = fit.counterfactual(few.drop(columns="price"), merge=["Bolt", "007"])
    assert set(answer.by_market["measure"]) == {"quantity", "hhi"}
    assert not answer.by_row.columns.str.contains("price|profit").any()
    assert "demand slope from the quadratic cost" in repr(answer)
    with pytest.raises(tg.InputError, match="amount of money"):
        fit.counterfactual(few, tax=1.0)


def test_only_unidentified_parameters_that_are_involved_are_warned_of(world, few):
    table = world[0].parameters()
    notes = np.where((table["parameter"] == "slope") & (table["firm"] == "Solo"), "Why.", "").tolist()
    fit = known(world[0].game, world[0].coefficients, unidentified=notes)
    assert "slope of firm 'Solo', market 'south': Why." in repr(fit.counterfactual(few, merge=["Bolt", "007"]))
    assert "assumed" not in repr(fit.counterfactual(few, merge=["Bolt", "Émile"]))


def test_surplus_needs_one_slope_per_market(world, fit, few):
    answer = fit.counterfactual(few, tax=0.05)
    assert "consumer_surplus" not in set(answer.total["measure"]) and "tie=market" in repr(answer)
    tied = tg.fit(world[1], restrictions=[tg.Restriction("slope", tie="market")]).counterfactual(few, tax=0.05)
    assert measures(tied.total)["change"]["consumer_surplus"] < 0


def test_doubtful_mergers_are_pointed_out(fit, few):
    assert "share no market" in repr(fit.counterfactual(few, merge=["Solo", "Émile"]))
    flat, table = textbook(2, quadratic_cost=0.1)
    assert not flat.counterfactual(table, merge=["f0", "f1"]).warnings
    unlike = flat.game.join(flat.game.split(flat.coefficients) | {"slope": [1.0, 3.0]})
    assert "not concave" in repr(known(flat.game, unlike).counterfactual(table, merge=["f0", "f1"]))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({}, "nothing changes"),
        ({"merge": ["Bolt", "Emile"]}, "unknown firm 'Emile' to merge; did you mean 'Émile'"),
        ({"merge": ["Bolt", "Bolt"]}, "two or more different firms"),
        ({"merge": "Bolt,007"}, "unknown firm 'Bolt,007'"),
        ({"exit": ["Zed"]}, "unknown firm 'Zed' to exit; the fit knows"),
        ({"tax": float("nan")}, "finite"),
        ({"tax": "5%"}, "neither a number"),
        ({"tax": 1, "interval": 90}, "between 0 and 1"),
    ],
)
def test_bad_questions_are_refused(fit, few, question, message):
    with pytest.raises(tg.InputError, match=message):
        fit.counterfactual(few, **question)


def test_baseline_periods_are_matched_by_label(fit, few):
    with pytest.raises(tg.InputError, match="baseline has no period '4'"):
        fit.counterfactual(few, baseline=few[few["period"] != "4"])
    with pytest.warns(tg.FitWarning, match="lacks 1 of the baseline's periods"):
        assert "Nothing changes" in repr(fit.counterfactual(few[few["period"] != "1"], baseline=few))


class Tracking(tg.Game):
    """Each player plays the period's target, times their own taste."""

    given = {"target": "period"}  # noqa: RUF012

    def __init__(self):
        super().__init__(["a", "b"], [0, 1], [tg.Block("taste", 2), tg.Block("effort", positive=True)])

    def utilities(self, coefficients, own, rivals, context):
        return coefficients[..., :2] * context["target"][..., None] * own - coefficients[..., 2:] * own**2 / 2

    def feasible_set(self, context):
        bound = torch.full((*context["target"].shape, 2), 99.0, dtype=torch.float64)
        return tg.Polyhedron(-bound, bound)


def test_any_game_compares_two_tables_but_has_no_mergers():
    fit = known(Tracking(), torch.tensor([1.0, 2.0, 1.0]), in_money=False)
    table = pd.DataFrame({"period": 1, "player": ["a", "b"], "target": 1.0})
    answer = fit.counterfactual(table.assign(target=4.0), baseline=table)
    assert answer.by_row["change"].to_list() == pytest.approx([3, 6]) == answer.by_firm["change"].to_list()
    assert answer.by_market.empty and "player b" in repr(answer)
    with pytest.raises(tg.InputError, match="a Tracking game has none"):
        fit.counterfactual(table, merge=["a", "b"])


def rivals(firms, cross=0.5, **fields):
    """Each sells 20 − 2 · its price + cross · its rivals' prices, at a marginal cost of 3."""
    game = tg.Bertrand([(f"f{number}", "m") for number in range(firms)], signals=())
    blocks = {"intercept": 20.0, "absence": 4.0, "cross": cross, "slope": 2.0, "scaled_cost": 6.0}
    return known(game, game.join(blocks), **fields), pd.DataFrame({"period": 1, "firm": game.players, "market": "m"})


def test_price_setters_merge_to_monopoly():
    fit, table = rivals(2)
    answer = fit.counterfactual(table, merge=["f0", "f1"], tax=1.0)
    before, after = 26 / 3.5, (20 / 1.5 + 4) / 2
    assert answer.by_row[["baseline", "predicted"]].to_numpy() == pytest.approx(np.array([[before, after]] * 2))
    sold = [20 - 1.5 * price for price in (before, after)]
    change = measures(answer.total)["change"]
    assert change["consumer_surplus"] == pytest.approx(-sum(sold) * (after - before))  # two trapezia
    assert change["tax_revenue"] == pytest.approx(2 * sold[1]) and not answer.warnings


def test_merged_price_setter_cannot_improve_under_a_cap():
    fit, table = rivals(3, cross=[0.2, 0.6, 0.4])
    table = table.assign(price_cap=[8.0, 99, 99])
    price, context = (
        fit.counterfactual(table, merge=["f0", "f1"]).by_row["predicted"],
        fit.game.read(table).batch.context,
    )

    def loss(own):
        profit = fit.game.outcomes(fit.coefficients, torch.tensor([[*own, price[2]]]), context)["profit"]
        return -float(profit[0, :2].sum())

    best = minimize(loss, [5, 5], bounds=[(0, 8.0), (0, 99)], method="SLSQP", tol=1e-14).x
    assert price[:2].to_list() == pytest.approx(best, abs=1e-4) and price[0] == 8.0


def test_price_setter_that_exits_has_no_price():
    fit, table = rivals(2)
    rows = fit.counterfactual(table, exit="f0").by_row
    assert rows["predicted"].to_list() == pytest.approx([np.nan, 30 / 4], nan_ok=True)
    assert rows["predicted_quantity"].to_list() == pytest.approx([0, 9]) and rows["baseline"].notna().all()
    assert "below zero" in repr(fit.counterfactual(table, tax=50))


def test_surplus_is_the_area_under_demand_when_a_price_setter_is_away():
    fit, table = rivals(3)
    rows = (answer := fit.counterfactual(table[:2], tax=1.0)).by_row
    trapezia = (rows["baseline_quantity"] + rows["predicted_quantity"]) / 2 * rows["change"]
    assert measures(answer.total)["change"]["consumer_surplus"] == pytest.approx(-trapezia.sum())


def test_surplus_before_and_after_an_exit_is_of_one_utility():
    fit, table = rivals(2)
    inverse, sold = np.linalg.inv([[2, -0.5], [-0.5, 2]]), np.full(2, 20 - 1.5 * 26 / 3.5)
    loss = (sold @ inverse @ sold - 9**2 * inverse[1, 1]) / 2
    answers = fit.counterfactual(table, exit="f0"), fit.counterfactual(table, baseline=table[1:])
    assert [measures(each.total)["change"]["consumer_surplus"] for each in answers] == pytest.approx([-loss, loss])


def test_unidentified_absence_matters_only_for_an_exit():
    fit, table = rivals(2, unidentified=["", "", "Why.", "Why."] + [""] * 6)
    assert "Take the absence" in repr(fit.counterfactual(table, exit="f0"))
    assert not fit.counterfactual(table, merge=["f0", "f1"]).warnings


def test_prices_alone_answer_for_a_tax_but_not_for_a_merger():
    fit, table = rivals(2, in_money=False)
    assert measures(fit.counterfactual(table, tax=1).total)["change"].to_dict() == pytest.approx({"price": 2 / 3.5})
    with pytest.raises(tg.InputError, match="quantity column"):
        fit.counterfactual(table, merge=["f0", "f1"])
