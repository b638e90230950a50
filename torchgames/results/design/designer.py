"""From a question to a policy: finds the best values, weighs their risk, and compares the worlds that they make."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Observations
from torchgames.data.naming import naming_periods
from torchgames.data.table import Source
from torchgames.errors import FitWarning, InputError
from torchgames.likelihood.uncertainty import check_level, ends
from torchgames.results.design import grounds, incidence
from torchgames.results.design.curves import curves
from torchgames.results.design.effort import Effort
from torchgames.results.design.levers import LEVERS
from torchgames.results.design.objective import Objective
from torchgames.results.design.optimum import LEAST_PER_START, Optimiser, Progress
from torchgames.results.design.policy import Policy
from torchgames.results.design.question import Question
from torchgames.results.record import FitRecord
from torchgames.results.what_if.answer import answer
from torchgames.results.what_if.observed import OwnShocks
from torchgames.results.what_if.scenario import Scenario

ROUNDING = 1e-9  # of the objective: a smaller loss is the solver's


@torch.no_grad()
def design(
    fit: FitRecord,
    data: Source | Observations,
    question: Question,
    shocks: OwnShocks,
    level: float,
    starts: int,
    evaluations: int | None,
    progress: Progress,
) -> Policy:
    check_level(level)
    if starts < 1 or (evaluations is not None and evaluations < 2 * LEAST_PER_START):
        raise InputError(f"a search needs at least 1 start and {2 * LEAST_PER_START} evaluations")
    unchanged = Scenario.of(fit, data, baseline=data, exit=(), merge=(), tax=None, shocks=shocks)
    rows, observed = unchanged.rows, unchanged.observed
    with naming_periods(rows.observations.periods, rows.table):
        (world, play), _ = unchanged.played()
    lever = LEVERS[question.lever](question, rows, world, play.action)
    objective, effort = Objective(fit, question, rows, lever, observed), Effort.of(world)
    optimum = Optimiser(objective, effort, starts, progress).run(fit.uncertainty, evaluations or effort.evaluations)
    values, changed = optimum.values, lever.set(optimum.values)
    messages = grounds.stretches(objective, values) + grounds.doubts_of_search(optimum)

    progress("weighing the risk")
    (before, _), (after, totals) = (objective(policy[None]) for policy in (lever.neutral, values))
    was, now, gains, sampled_totals = float(before.sum()), float(after.sum()), None, None
    if fit.uncertainty is None:
        messages.append(
            f"A fit by '{fit.method}' has no uncertainty, so this policy is the best for its estimates alone, with no "
            "interval and no chance of harm. The method 'likelihood' gives them."
        )
    else:
        fit = replace(fit, uncertainty=(draws := effort.for_interval(fit.uncertainty)))
        score, sampled_totals = objective.sample(values, draws)
        gains = (score - objective.sample(lever.neutral, draws)[0]).sum(-1)
        if observed is None and any(name in world.context for name in world.game.hidden_shocks):
            messages.append(
                "The hidden shocks of these periods are forecasts. The interval and the chance of harm allow for the "
                "errors of the parameters, but not for shocks that turn out otherwise."
            )
    grounds.require_identified(fit, objective, values, gains)

    progress("comparing")
    rows = rows._replace(frame=rows.with_columns({lever.name: lever.by_row(values)}))
    effect = answer(fit, Scenario(rows, world, changed, str(question), observed), None if gains is None else level)
    old, new = (objective.outcome(side, side.equilibrium().action) for side in (lever.set(lever.neutral), changed))
    measures = ["travel_time", "tax_revenue"] * (world.industry is None) + ["damage"] * (question.damage is not None)
    total = pd.concat([table for table in (effect.total, incidence.totals(old, new, measures)) if len(table)])
    by_value, by_strength = curves(objective, values, effort, progress)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=4)
    sign = -1 if question.objective == "travel_time" else 1
    return Policy(
        question=str(question),
        lever=lever.name,
        objective=question.goal,
        periods=world.periods,
        interval=effect.interval,
        values=lever.labels.assign(**{lever.name: lever.shown(values).cpu().numpy()}),
        baseline=sign * was,
        predicted=sign * now,
        gain=now - was,
        **_risk(now - was, gains, level, ROUNDING * abs(was)),
        limits=_limits(objective, totals[0], sampled_totals),
        by_row=effect.by_row,
        by_market=effect.by_market,
        by_firm=effect.by_firm if world.industry else effect.by_firm.head(0),
        by_origin=pd.DataFrame() if world.industry else incidence.by_origin(world, changed),
        total=total.reset_index(drop=True),
        curves=by_value,
        by_strength=by_strength,
        starts=pd.DataFrame({"start": range(1, len(optimum.by_start) + 1), "gain": optimum.by_start.cpu().numpy()}),
        warnings=effect.warnings + messages,
    )


def _risk(gain: float, draws: Tensor | None, level: float, rounding: float) -> dict[str, float]:
    names = ("expected_gain", "gain_low", "gain_high", "chance_of_harm")
    if draws is None:
        return dict.fromkeys(names, math.nan)
    low, high = ends(draws, level).tolist()
    harm = float((draws < -rounding).double().mean())
    return dict(zip(names, (float(draws.mean()), min(low, gain), max(high, gain), harm), strict=True))


def _limits(objective: Objective, totals: Tensor, draws: Tensor | None) -> pd.DataFrame:
    most = totals.new_tensor([limit.most for limit in objective.limits])
    excess = torch.nan * most if draws is None else (draws > most + ROUNDING * most.abs()).double().mean(0)
    columns = {"most": most, "predicted": totals, "chance_of_excess": excess}
    names = [limit.name for limit in objective.limits]
    return pd.DataFrame({"limit": names} | {name: values.cpu().numpy() for name, values in columns.items()})
