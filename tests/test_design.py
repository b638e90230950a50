"""Designed policies, against answers that are known in closed form or found by brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchgames as tg
from tests.product_cases import logit_market
from torchgames.likelihood.uncertainty import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")

FIRMS, SLOPE, CURVATURE = 3, 2.0, 1.0
STIFFNESS = SLOPE * (FIRMS + 1) + CURVATURE  # each firm sells (intercept − cost − tax) / this
EFFICIENT = SLOPE * FIRMS + CURVATURE  # and (intercept − cost) / this is best for all
QUICK = {"starts": 3}


def known(game, **blocks):
    blocks = {name: torch.as_tensor(values, dtype=torch.float64) for name, values in blocks.items()}
    return tg.Fit(tg.InverseGame(game, start=game.join(blocks)), "truth", in_money=True)


def symmetric(intercepts=(10.0,), cost=2.0, money=1.0, amount=1.0, market="m"):
    """Equal firms in each market, in these units, and a table of one period."""
    links = [(f"f{firm}", f"{market}{number}") for number in range(len(intercepts)) for firm in range(FIRMS)]
    levels = {"intercept": money * np.array(intercepts), "cost": money * cost}
    curvatures = {"slope": SLOPE * money / amount, "quadratic_cost": CURVATURE * money / amount}
    table = pd.DataFrame(links, columns=["firm", "market"]).assign(period=1)
    return known(tg.Cournot(links, signals=()), **levels, **curvatures), table


def doubting(fit, block, deviation):
    """The fit with normal errors, shared by all of one block."""
    mask = fit.game.join({each.name: float(each.name == block) for each in fit.game.blocks})
    quantiles = torch.special.ndtri(0.5 + (torch.arange(256, dtype=torch.float64) + 0.5) / 512)
    quantiles = quantiles[torch.randperm(256, generator=torch.Generator().manual_seed(0))]
    return replace(fit, uncertainty=Uncertainty(deviation * quantiles[:, None] * mask))


def lone(policy):
    return policy.values[policy.lever].item()


@pytest.mark.parametrize(("money", "amount", "offset"), [(1, 1, 0), (1e5, 1e-3, 0), (1e-4, 1e6, 0), (1, 1, 5000)])
def test_subsidy_and_revenue_match_their_closed_forms_in_any_units(money, amount, offset):
    fit, table = symmetric([10.0 + offset], 2.0 + offset, money, amount)
    subsidy = fit.design(table, "tax", "all", "total_surplus", **QUICK)
    assert lone(subsidy) == pytest.approx(-money * 8 * SLOPE / EFFICIENT, rel=1e-4)
    assert subsidy.by_row["predicted"].tolist() == pytest.approx([amount * 8 / EFFICIENT] * FIRMS, rel=1e-4)
    assert subsidy.gain == pytest.approx(subsidy.total.set_index("measure").loc["total_surplus", "change"])
    revenue = fit.design(table, "tax", "all", "tax_revenue", **QUICK)
    assert lone(revenue) == pytest.approx(money * 4, rel=1e-4)
    assert revenue.gain == pytest.approx(money * amount * FIRMS * 16 / STIFFNESS)


def test_many_markets_of_very_different_sizes_each_get_their_own_best_tax():
    margins = np.geomspace(0.01, 100, 70)
    fit, table = symmetric(2 + margins)
    policy = fit.design(table, "tax", "market", "tax_revenue", **QUICK)
    np.testing.assert_allclose(policy.values["tax"], margins / 2, rtol=1e-3)
    np.testing.assert_array_equal(policy.by_row["tax"], policy.values["tax"].repeat(FIRMS))


def test_damage_is_met_by_pigous_tax_or_by_the_cap_that_gives_the_same_play():
    fit, table = symmetric()
    table["CO2"], best = 2.0, (8 - 2 * 2.5) / EFFICIENT
    tax, cap = (fit.design(table, lever, damage="CO2", damage_price=2.5, **QUICK) for lever in ("tax", "cap"))
    assert lone(tax) == pytest.approx(8 - STIFFNESS * best, rel=1e-4)
    assert lone(cap) == pytest.approx(best, rel=1e-4)
    assert cap.gain == pytest.approx(tax.gain)


def test_a_cap_that_cannot_help_is_none():
    fit, table = symmetric()
    policy = fit.design(table, "cap", "firm", **QUICK)
    assert policy.by_row["cap"].tolist() == [np.inf] * FIRMS
    assert policy.gain == 0


@pytest.mark.parametrize("markets", [2, 64], ids=["SLSQP", "augmented Lagrangian"])
def test_a_limit_on_quantity_is_met_at_one_shadow_price(markets):
    margins = np.linspace(6, 10, markets)
    fit, table = symmetric(2 + margins)
    best = (margins - 3) / EFFICIENT
    policy = fit.design(table, "tax", "market", max_quantity=FIRMS * best.sum(), starts=1)
    np.testing.assert_allclose(policy.by_row["predicted"], best.repeat(FIRMS), rtol=1e-3)
    assert policy.by_row["predicted"].sum() <= FIRMS * best.sum()


def test_budget_damage_limit_and_bounds_bind():
    fit, table = symmetric()
    spent = fit.design(table, objective="consumer_surplus", budget=FIRMS * 9 / STIFFNESS, **QUICK)
    assert lone(spent) == pytest.approx(-1, rel=1e-5)  # a subsidy of 1 costs 1 · FIRMS · (8 + 1) / STIFFNESS
    limited = fit.design(table.assign(co2=2), damage="co2", damage_price=0, max_damage=2 * FIRMS * 0.5, **QUICK)
    assert lone(limited) == pytest.approx(8 - STIFFNESS * 0.5, rel=1e-5)
    assert lone(fit.design(table, lower=-0.5, **QUICK)) == -0.5
    assert lone(fit.design(table, objective="tax_revenue", lower=1, upper=3, **QUICK)) == pytest.approx(3)


def test_a_lever_can_be_kept_to_some_rows():
    fit, table = symmetric([10.0, 12.0])
    policy = fit.design(table.assign(taxed=[0] * FIRMS + [1] * FIRMS), objective="tax_revenue", only="taxed", **QUICK)
    assert policy.by_row["tax"].tolist() == pytest.approx([0] * FIRMS + [5] * FIRMS, rel=1e-4)


def test_any_differentiable_function_of_the_outcome_can_be_the_objective():
    fit, table = symmetric()
    policy = doubting(fit, "cost", 0.1).design(table, objective=lambda x: -(x["price"] - 7).square().mean(), **QUICK)
    assert policy.by_row["predicted_price"].tolist() == pytest.approx([7] * FIRMS, rel=1e-4)


def test_the_higher_of_two_peaks_is_found_and_the_disagreement_is_told():
    fit, table = symmetric([10.0, 4.0, 4.0, 4.0, 4.0, 4.0])  # serving all markets earns 13.5, and the rich one 16
    policy = fit.design(table, objective="tax_revenue")
    assert lone(policy) == pytest.approx(4, rel=1e-4)
    assert any("starts disagree" in message for message in policy.warnings)
    single = fit.design(table.head(FIRMS), objective="tax_revenue", lower=0, upper=40)
    assert not any("disagree" in message for message in single.warnings)


def test_an_optimum_at_a_kink_is_exact_and_a_plateau_takes_the_least_subsidy():
    fit, table = symmetric()
    at_capacity = fit.design(table.assign(capacity=0.2), objective="tax_revenue", **QUICK)
    assert lone(at_capacity) == pytest.approx(8 - STIFFNESS * 0.2, rel=1e-5)
    filled = fit.design(table.assign(capacity=1.0), objective="consumer_surplus", **QUICK)
    assert lone(filled) == pytest.approx(8 - STIFFNESS, rel=1e-3)


def test_price_setters_get_the_tax_and_cap_of_a_direct_search():
    links = [("a", "m"), ("b", "m")]
    game = tg.Bertrand(links, signals=())
    fit = known(game, intercept=[10.0, 8.0], absence=0.0, cross=0.5, slope=2.0, scaled_cost=[2.0, 3.0])
    table = pd.DataFrame(links, columns=["firm", "market"]).assign(period=1)

    def loss(tax):
        return -fit.counterfactual(table, tax=tax).total.set_index("measure").loc["total_surplus", "change"]

    direct = optimize.minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-4})
    assert fit.design(table, lower=-3, **QUICK).gain == pytest.approx(-direct.fun, rel=1e-4)
    assert fit.design(table, "cap", "firm", **QUICK).values["cap"].tolist() == pytest.approx([1.0, 1.5], rel=1e-3)


def test_price_setters_are_led_to_their_costs_while_a_rival_is_away():
    links = [("a", "m"), ("b", "m"), ("c", "m")]
    fit = known(tg.Bertrand(links, signals=()), intercept=10.0, absence=1.0, cross=0.5, slope=2.0, scaled_cost=6.0)
    table = pd.DataFrame(links[:2], columns=["firm", "market"]).assign(period=1)
    assert fit.design(table, **QUICK).by_row["predicted"].tolist() == pytest.approx([3, 3], rel=1e-4)
    # Sales below zero, under a huge tax, are no surplus.
    assert lone(fit.design(table, objective="consumer_surplus", lower=-1, **QUICK)) == -1


def test_the_mean_over_uncertainty_is_optimised_and_not_the_estimate():
    fit, table = symmetric()
    table["capacity"] = 0.2
    policy = doubting(fit, "cost", 0.5).design(table, objective="tax_revenue", **QUICK)
    taxes, margins = np.linspace(5, 7, 2001)[:, None], 8 + 0.5 * np.random.default_rng(0).standard_normal(4000)
    means = (taxes * FIRMS * ((margins - taxes) / STIFFNESS).clip(0, 0.2)).mean(1)
    assert lone(policy) == pytest.approx(taxes[means.argmax(), 0], abs=0.03)
    assert lone(policy) < 8 - STIFFNESS * 0.2 - 0.2  # well short of the kink at which the estimate would put it
    assert policy.expected_gain == pytest.approx(means.max(), rel=0.01)


def test_interval_and_chance_of_harm_match_a_gain_that_is_linear_in_the_error():
    fit, table = symmetric()
    policy = doubting(fit, "cost", 3.0).design(table.assign(capacity=50), lower=-3, upper=-3, **QUICK)
    step = 3 / STIFFNESS  # the gain is FIRMS · step · (margin · SLOPE / STIFFNESS − EFFICIENT · step / 2)
    mean, spread = FIRMS * step * (8 * SLOPE / STIFFNESS - EFFICIENT * step / 2), FIRMS * step * 3 * SLOPE / STIFFNESS
    assert policy.gain == pytest.approx(mean)
    assert [policy.gain_low, policy.gain_high] == pytest.approx(
        [mean - 1.645 * spread, mean + 1.645 * spread], abs=0.02
    )
    assert policy.chance_of_harm == pytest.approx(float(torch.special.ndtr(torch.tensor(-mean / spread))), abs=0.005)


def test_a_tax_learned_from_noisy_play_gains_nearly_all_in_the_true_game():
    simulator = tg.Simulator(0, [(firm, market) for firm in "abc" for market in "xy"])
    fit, fresh = tg.fit(simulator.table(200, 0.1, prices=True)), simulator.table(5)
    truth = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "truth", in_money=True)
    policy, best = (each.design(fresh, "tax", "market", "tax_revenue", **QUICK) for each in (fit, truth))
    gained = truth.counterfactual(policy.by_row, tax="tax").total.set_index("measure").loc["tax_revenue", "change"]
    assert 0.98 * best.gain < gained <= best.gain
    assert policy.gain_low < gained < policy.gain_high


def test_observed_periods_keep_their_shocks_under_logit_demand():
    table = logit_market(periods=40).drop(columns=["quality", "true_cost"])
    fit = tg.fit(table, tg.Logit.from_table(table))
    rows = table.query("period == period.max()")
    policy = fit.design(rows, objective="tax_revenue", starts=1, evaluations=40)
    np.testing.assert_allclose(policy.by_row["baseline"], rows["price"], rtol=1e-6)
    revenues = [fit.counterfactual(rows, tax=lone(policy) * factor).total for factor in (0.7, 1.0, 1.4)]
    less, chosen, more = (total.set_index("measure").loc["tax_revenue", "change"] for total in revenues)
    assert max(less, more) < chosen == pytest.approx(policy.gain)


def marked(fit, block):
    marks = fit.game.join({each.name: float(each.name == block) for each in fit.game.blocks})
    return replace(fit, unidentified=["More data would pin it." * int(mark) for mark in marks])


def test_what_the_data_leave_open_is_refused():
    fit, table = symmetric()
    for lever in ("tax", "cap"):
        with pytest.raises(tg.InputError, match="scale of money"):
            replace(fit, in_money=False).design(table, lever)
    with pytest.raises(tg.InputError, match=r"leave open, above all the slope of firm 'f\d'.*More data"):
        marked(fit, "slope").design(table, **QUICK)
    with pytest.raises(tg.InputError, match="leave open, above all the cost"):
        doubting(marked(fit, "cost"), "cost", 3.0).design(table, objective="tax_revenue", **QUICK)
    sure = doubting(marked(fit, "cost"), "cost", 0.01)
    with pytest.raises(tg.InputError, match="leave open, above all the cost"):  # at capacity, costs are only bounded
        sure.design(table.assign(capacity=0.2), objective="tax_revenue", **QUICK)
    assert any("assumed values" in message for message in sure.design(table, **QUICK).warnings)


def test_surplus_needs_one_demand_curve_as_far_as_the_data_can_tell():
    fit, table = symmetric()
    fit = known(fit.game, intercept=10.0, cost=2.0, slope=[2.0, 2.0, 2.3], quadratic_cost=1.0)
    with pytest.raises(tg.InputError, match="not defined in market 'm0'"):
        doubting(fit, "cost", 0.1).design(table)
    errors = 0.1 * torch.randn(64, len(fit.coefficients), generator=torch.Generator().manual_seed(0)).double()
    policy = replace(fit, uncertainty=Uncertainty(errors)).design(table, **QUICK)
    assert any("no more than its errors allow" in message for message in policy.warnings)


def test_a_cap_needs_no_money_if_its_objective_needs_none():
    fit, table = symmetric()
    policy = replace(fit, in_money=False).design(table, "cap", objective=lambda x: -((x["quantity"].sum() - 1.5) ** 2))
    assert lone(policy) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "consumer_surplus", "starts": 1}, "keeps improving as it falls. Give a lower bound or a budget"),
        ({"max_quantity": 0.1, "upper": 1, "starts": 1}, "keeps the quantity within 0.1"),
        ({"lever": "toll"}, "for roads"),
        ({"per": "region"}, "unknown per 'region'"),
        ({"lever": "cap", "budget": 1}, "raises and spends no money"),
        ({"lower": 2, "upper": 1}, "no tax lies between"),
        ({"budget": np.nan}, "finite"),
        ({"max_damage": 1}, "needs `damage`"),
        ({"objective": "tax_revenue", "damage": "two", "damage_price": 3}, "charged to a surplus"),
        ({"damage": "soot"}, "no column 'soot'"),
        ({"damage": "gap"}, "gap is empty"),
        ({"only": "two"}, "must be 1 or 0"),
        ({"objective": lambda x: x["flow"].sum()}, "asks for 'flow'"),
        ({"objective": lambda x: x["price"]}, "one number"),
        ({"objective": lambda x: x["price"].sum().detach()}, "no gradient"),
        ({"objective": lambda x: x["tax_revenue"].sum().log()}, "-inf without a policy"),
    ],
)
def test_bad_questions_get_their_reason(arguments, message):
    fit, table = symmetric()
    with pytest.raises(tg.InputError, match=message):
        fit.design(table.assign(gap=[1, None, 1], two=2), **arguments)
