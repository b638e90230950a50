import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import torchgames as tg
from training.cli import main
from training.what_if import split_names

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


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Acme, Inc.,B", ["Acme, Inc.", "B"]),
        ("A, B", ["A", "B"]),
        ("A,B", ["A", "B"]),
        ('"A,B",C', ["A,B", "C"]),
        ("Acme, Inc.,Zed", ["Acme, Inc.", "Zed"]),
        ("Zed,Acme, Inc.", ["Zed", "Acme", "Inc."]),
    ],
)
def test_names_may_hold_commas(text, names):
    assert split_names(text, {"Acme, Inc.", "A", "B", "C", "A,B"}, least=2) == names


def test_names_that_read_two_ways_are_refused():
    with pytest.raises(tg.InputError, match="double quotes"):
        split_names("A,B,C", {"A", "B", "C", "A,B"}, least=2)


@pytest.fixture
def predict(fit, few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.pt")
    few.to_csv("table.csv", index=False)
    return lambda *flags: main(["predict", "fit.pt", "--data", "table.csv", "--out", "out.csv", *flags])


def test_command_writes_rows_in_order_and_tables_beside_them(predict, fit, few, capsys):
    few[few["firm"] != "Émile"].to_csv("base.csv", index=False)
    flags = ["--merge", "Acme, Inc.,007", "--exit", "Solo", "--tax", "-0.02", "--baseline", "base.csv"]
    assert predict(*flags, "--interval", "0.9") == 0
    expected = fit.counterfactual(
        few, baseline="base.csv", merge=["Acme, Inc.", "007"], exit="Solo", tax=-0.02, interval=0.9
    )
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", dtype={"period": str}), expected.by_row)
    pd.testing.assert_frame_equal(pd.read_csv("out.by_market.csv"), expected.by_market)
    assert {"predicted", "low", "high", "baseline", "change", "predicted_price"} <= set(expected.by_row)
    assert capsys.readouterr().out.strip() == expected.summary()


def test_command_replaces_only_its_own_tables(predict, tmp_path):
    (tmp_path / "out.by_market.csv").write_text("my notes")
    assert predict("--tax", "0.1", "--interval", "0.9") == predict("--exit", "Bolt") == 0
    assert (tmp_path / "out.by_market.csv").read_text() == "my notes"
    assert {path.name for path in tmp_path.glob("out.*.csv")} == {
        f"out.{name}.csv" for name in ("by_market", "by_market-2", "by_firm")
    }
    assert "tax_revenue" not in (tmp_path / "out.by_market-2.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--merge", "Bolt"], "two or more different firms"),
        (["--merge", "Bolt,Zed"], "unknown firm 'Zed'"),
        (["--tax", "nan"], "neither a number"),
        (["--baseline", "absent.csv"], "absent.csv"),
        (["--out", "fit.pt"], "would overwrite"),
        (["--out", "table.csv"], "would overwrite"),
    ],
)
def test_command_refuses_bad_flags_and_writes_nothing(predict, flags, message, capsys, tmp_path):
    assert predict(*flags) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.glob("out*"))
