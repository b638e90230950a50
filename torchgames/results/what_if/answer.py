"""Solves both worlds of a scenario, and compares them."""

from __future__ import annotations

import warnings
from functools import partial

import torch
from torch import Tensor

from torchgames.data.naming import naming_periods
from torchgames.errors import FitWarning
from torchgames.likelihood.uncertainty import check_level, ends
from torchgames.results.prediction import CELLS_PER_INTERVAL, doubts, required_uncertainty
from torchgames.results.record import FitRecord
from torchgames.results.what_if import compensation
from torchgames.results.what_if.caveats import WITHHELD, caveats, merges_on_assumed_slopes
from torchgames.results.what_if.counterfactual import Counterfactual
from torchgames.results.what_if.ledger import Entries, Ledger
from torchgames.results.what_if.scenario import Scenario, World

ROUNDING = 1e-7  # a relative change this small is the solver's, not the scenario's


@torch.no_grad()
def answer(fit: FitRecord, scenario: Scenario, level: float | None) -> Counterfactual:
    with naming_periods(scenario.rows.observations.periods, scenario.rows.table):
        (before, old), (after, new) = scenario.played()
    ledger = Ledger(scenario, fit.in_money)
    compensated, saving_draws = fit.in_money and bool(after.merged.any()), None
    sums = ledger.sums(before, old.action, after), ledger.sums(after, new.action, before)
    was, now = ledger.measures(before, sums[0]), ledger.measures(after, sums[1])
    earlier_play = before.by_product(old.action)
    by_row = {"predicted": new.action, "baseline": earlier_play, "change": _change(earlier_play, new.action)}
    summed = {"baseline": was, "predicted": now, "change": {key: _change(was[key], now[key]) for key in was}}
    messages = doubts(fit, old.unique and new.unique)
    messages += caveats(
        fit,
        scenario,
        ledger,
        [(before, old.action), (after, new.action)],
        (_change(old.action, new.action) != 0).any(0),
    )
    if level is not None and merges_on_assumed_slopes(fit, before, after):
        check_level(level)
        required_uncertainty(fit)
        messages.append(WITHHELD)
        for end in ("low", "high", "change_low", "change_high"):
            by_row[end], summed[end] = torch.nan * new.action, {key: torch.nan * values for key, values in now.items()}
    elif level is not None:
        row_ends, summed_ends, saving_draws = _intervals(fit, scenario, ledger, sums[0], level, compensated)
        for column, low, high in (("predicted", "low", "high"), ("change", "change_low", "change_high")):
            by_row[low], by_row[high] = _around(by_row[column], row_ends[column])
            pairs = {key: _around(values, summed_ends[column][key]) for key, values in summed[column].items()}
            summed[low], summed[high] = ({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
    if fit.game.action_name == "price":
        for column, values in by_row.items():
            worlds = [before, after] if column.startswith("change") else [before if column == "baseline" else after]
            by_row[column] = _offered(values, *worlds)
    if fit.in_money:
        earlier, later = _outcomes(before, old.action), _outcomes(after, new.action)
        for name, values in later.items():
            first = earlier.get(name, torch.zeros_like(values))  # the baseline has no tax revenue
            by_row |= {f"predicted_{name}": values, f"baseline_{name}": first, f"change_{name}": _change(first, values)}
    savings = None
    if compensated:
        by_row["compensating_saving"] = saving = compensation.needed_saving(before, old.action, after)
        totals = compensation.totals(before, old.action, saving, ledger.levels["firm"])
        savings = compensation.table(totals, saving_draws, level, after, ledger.levels["firm"])
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
    rows, markets, firms, total = (
        scenario.rows.with_columns(by_row),
        *(ledger.table(name, summed) for name in ("market", "firm", "total")),
    )
    basis = fit.statistics.get("rests_on", "") if after.industry else ""
    return Counterfactual(
        scenario.question, after.periods, level, messages, rows, markets, firms, total, savings, basis
    )


def _outcomes(world: World, action: Tensor) -> dict[str, Tensor]:
    if world.industry is None:
        return world.game.outcomes(world.coefficients, action, world.context)
    sales = {name: world.by_product(values) for name, values in world.sales(action).items()}
    sales["price"] = _offered(sales["price"], world)
    return {name: values for name, values in sales.items() if name != world.game.action_name}


def _offered(price: Tensor, *worlds: World) -> Tensor:
    """A firm that is out of the market has no price."""
    for world in worlds:
        if world.industry:
            price = price.where(world.by_product(world.industry.present(world.context).long()) > 0, torch.nan)
    return price


def _intervals(
    fit: FitRecord, scenario: Scenario, ledger: Ledger, layout: Entries, level: float, compensated: bool
) -> tuple[dict[str, Tensor], dict[str, Entries], Tensor]:
    """The ends [2, ...] for `predicted` and `change`, by row and summed up; and draws of `compensation.totals`.

    Each draw of the coefficients plays both worlds, so an error that they share cancels in the change.
    """
    check_level(level)
    uncertainty, game, worlds = required_uncertainty(fit), fit.game, (scenario.before, scenario.after)
    sizes = [values.shape[-1] for values in layout.values()]

    def play(periods: Tensor, draws: Tensor) -> Tensor:
        (before, old), (after, new) = scenario.during(periods, draws).played()
        savings = [compensation.needed_saving(before, old.action, after)] if compensated else []
        savings = [compensation.totals(before, old.action, saving, ledger.levels["firm"]) for saving in savings]
        sums = ledger.sums(before, old.action, after), ledger.sums(after, new.action, before)
        rows = [new.action.flatten(1), _change(before.by_product(old.action), new.action).flatten(1)]
        return torch.cat([*rows, *(side[key].expand(len(draws), -1) for side in sums for key in layout), *savings], 1)

    by_row, totals = [], game.centre.new_zeros(())
    for periods in torch.arange(scenario.after.periods).split(max(CELLS_PER_INTERVAL // len(game.owner), 1)):
        sample = uncertainty.sample(partial(play, periods), fit.coefficients, game)
        cells = 2 * len(periods) * len(game.owner)
        by_row.append(ends(sample[:, :cells], level).unflatten(1, (2, len(periods), -1)))
        totals = totals + sample[:, cells:]
    totals, saving_draws = totals.tensor_split([2 * sum(sizes)], 1)
    was, now = (
        ledger.measures(world, dict(zip(layout, side.split(sizes, 1), strict=True)))
        for world, side in zip(worlds, totals.chunk(2, 1), strict=True)
    )
    (predicted, change), feasible = torch.cat(by_row, 2).unbind(1), game.feasible_set(scenario.after.context)
    return (
        {"predicted": predicted.clamp(feasible.lower, feasible.upper), "change": change},
        {
            "predicted": {key: ends(values, level) for key, values in now.items()},
            "change": {key: ends(_change(was[key], values), level) for key, values in now.items()},
        },
        saving_draws,
    )


def _around(estimate: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    return ends[0].minimum(estimate), ends[1].maximum(estimate)


def _change(before: Tensor, after: Tensor) -> Tensor:
    change = after - before
    return change.masked_fill(change.abs() <= ROUNDING * before.abs(), 0.0)
