"""The run without a table: a simulated market whose truth is known, and what the fit recovers of it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import torchgames as tg
from torchgames.likelihood.uncertainty import ends
from training.scores import FORECASTERS, Comparison
from training.summary import columns, next_steps, paragraphs

FIRMS = ("Alder", "Birch", "Cedar", "Elm", "Fir")
RANGES = {
    "capacity": (300.0, 400.0),
    "intercept": (120.0, 140.0),
    "signal": (2.0, 3.0),
    "slope": (0.12, 0.12),  # one price, and so a consumer surplus
    "cost": (20.0, 45.0),
    "cost_fuel": (4.0, 8.0),
    "quadratic_cost": (0.08, 0.14),
}
TABLE = "market.csv"
DAMAGE, LEVEL, PERIODS_ASKED = 30.0, 0.9, 20


def simulated_market(seed: int) -> tg.Simulator:
    links = [(firm, "town") for firm in FIRMS]
    return tg.Simulator(seed, links, shocks=3.0, outages=0.03, cost_shifter=True, ranges=RANGES)


def tour(fit: tg.Fit, simulator: tg.Simulator, table: pd.DataFrame, metrics: Mapping[str, Any], out: Path) -> str:
    """Each answer beside the true game's. The truth is used for nothing else."""
    truth = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "truth", in_money=True)
    rows = table.tail(PERIODS_ASKED * len(FIRMS)).drop(columns=["quantity", "price"])
    opening = [
        f"Five simulated firms sold one good for {metrics['periods']:,} periods. Their costs are secret, and unseen "
        "shocks moved costs and demand.",
        "From the quantities, prices, capacities, a demand signal and fuel prices, torchgames learned:",
    ]
    answers = [
        _or_why_not(lambda: _costs(fit, truth, table)),
        _forecasts(metrics),
        _or_why_not(lambda: _merger(fit, truth, rows) + _tax(fit, truth, rows)),
    ]
    steps = next_steps(fit, out, out / TABLE, ",".join(FIRMS[:2]))
    return paragraphs(
        opening, *answers, [*steps, f"For a table of your own, like {TABLE}: torchgames train --data TABLE"]
    )


def _or_why_not(answer: Callable[[], list[str]]) -> list[str]:
    """Too few periods, or too much noise, may leave a fit that is not in money."""
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=tg.FitWarning):
            return answer()
    except (tg.InputError, tg.SolverError) as error:
        return [f"One answer is left out: {error}"]


def _costs(fit: tg.Fit, truth: tg.Fit, table: pd.DataFrame) -> list[str]:
    game, true_game = fit.game, truth.game
    assert isinstance(game, tg.Cournot) and isinstance(true_game, tg.Cournot)
    if not (fit.in_money and fit.uncertainty):
        raise tg.InputError("these data do not put the costs in money")
    usual = game.read(table).batch.map(lambda values: values.mean(0))

    def cost(coefficients: torch.Tensor) -> torch.Tensor:
        return game.cost_at(coefficients, usual.action, usual.context)

    low, high = ends(fit.uncertainty.sample(cost, fit.coefficients, game), LEVEL).flatten(1)
    true = true_game.cost_at(truth.coefficients, usual.action, usual.context)
    rows = [
        [firm, f"{actual:.1f}", f"{found:.1f}", f"{least:.1f} to {most:.1f}"]
        for firm, actual, found, least, most in zip(FIRMS, true, cost(fit.coefficients), low, high, strict=True)
    ]
    header = ["", "true", "recovered", f"{LEVEL:.0%} interval"]
    return ["Costs. What one more unit costs each firm, at its usual output:", *columns([header, *rows])]


def _forecasts(metrics: Mapping[str, Any]) -> list[str]:
    if not (comparison := Comparison.of(metrics.get("one_step"))):
        return []
    names = dict.fromkeys(["model", comparison.rival, "last"])
    rows = [
        [FORECASTERS[name], f"{comparison.errors[name]:.1f}", "the best baseline" * (name == comparison.rival)]
        for name in names
    ]
    return [
        f"Forecasts. The error in each firm's output, one step ahead, in {metrics['one_step']['periods']:,} held-out "
        f"periods (root mean square){'; a baseline wins' * comparison.lost}:",
        *columns(rows),
    ]


def _merger(fit: tg.Fit, truth: tg.Fit, rows: pd.DataFrame) -> list[str]:
    found, true = (
        each.counterfactual(rows, merge=FIRMS[:2], interval=level).by_market.set_index("measure")
        for each, level in ((fit, LEVEL), (truth, None))
    )
    if "price" not in found.index:
        raise tg.InputError("these data do not put a merger's effect in money")
    baseline, change, low, high = found.loc["price", ["baseline", "change", "change_low", "change_high"]]
    return [
        f"A merger of {FIRMS[0]} and {FIRMS[1]} would move the price of {baseline:.1f} by {change:+.2f} "
        f"({low:+.2f} to {high:+.2f}). The true effect is {true['change']['price']:+.2f}."
    ]


def _tax(fit: tg.Fit, truth: tg.Fit, rows: pd.DataFrame) -> list[str]:
    found, true = (
        each.design(rows.assign(damage=DAMAGE), "tax", damage="damage", starts=1).values["tax"].item()
        for each in (fit, truth)
    )
    return [
        f"The best tax, if a unit's pollution costs {DAMAGE:g}, is {found:.1f} a unit. The true best is {true:.1f}."
    ]
