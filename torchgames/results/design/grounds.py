"""What a policy rests on: refusals where the data leave that open, and warnings where the model is stretched."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError
from torchgames.games.routing.game import Routing
from torchgames.results.design.objective import Objective
from torchgames.results.design.optimum import Optimum
from torchgames.results.record import FitRecord
from torchgames.results.tables import parameters

MOST_UNSEEN = 0.5  # of the change in play, on links whose response the data never showed
MOST_OPEN = 0.3  # the standard error that unidentified coefficients may give the gain, as a share of it
MOST_NEGATIVE = 0.05  # of all sales


def require_identified(fit: FitRecord, objective: Objective, values: Tensor, gains: Tensor | None) -> None:
    """Raise if the gain hangs on coefficients that the data do not pin. `gains` holds its draws, if there are any."""
    if fit.unidentified is None or not any(fit.unidentified):
        return
    unknown = torch.tensor([bool(reason) for reason in fit.unidentified], device=values.device)
    if fit.uncertainty is not None and gains is not None:
        _require_precise(fit, objective, values, fit.uncertainty.errors * unknown, gains)
    if objective.market is not None:
        _require_seen(fit, objective, values, unknown)
    elif fit.uncertainty is None:
        _require_curve(fit, objective, unknown)


def stretches(objective: Objective, values: Tensor) -> list[str]:
    """Where play under the policy leaves the range in which the model makes sense."""
    if objective.market is None or not objective.in_money:
        return []
    lever, messages = objective.lever, []
    world = lever.set(values)
    before, after = lever.world.sales(lever.baseline), world.sales(world.equilibrium().action)
    missing = before["quantity"].clamp(max=0).sum() - after["quantity"].clamp(max=0).sum()
    if missing > MOST_NEGATIVE * before["quantity"].abs().sum():
        raise InputError(
            f"the best {lever.name} takes sales below zero, where linear demand means nothing; narrow its bounds"
        )
    if objective.pools_demand and objective.question.objective != "tax_revenue":
        messages.append(
            "The firms' demand differs in some markets, though by no more than its errors allow. The objective takes "
            "its mean there as the demand curve; the tables leave that consumer surplus out."
        )
    selling = after["quantity"] > 0
    if (selling & (after["price"] <= 0) & (before["price"] > 0)).any():
        messages.append("Under this policy some prices fall to zero or below, where the fitted demand is a guess.")
    if (selling & (after["profit"] < -1e-3 * before["profit"].abs().mean()) & (before["profit"] >= 0)).any():
        messages.append(
            "Under this policy some firms sell at a loss. The model keeps them selling; real ones may leave."
        )
    return messages


def doubts_of_search(optimum: Optimum) -> list[str]:
    """Why a better policy may exist."""
    messages, gains = [], optimum.by_start[~optimum.by_start.isnan()]
    if optimum.on_lower_peaks:
        messages.append(
            f"The starts disagree: {optimum.on_lower_peaks} of {len(optimum.by_start)} ended on lower peaks, and their "
            f"gains run from {gains.min():.4g} to {gains.max():.4g}. More starts may find a better policy."
        )
    if not optimum.converged:
        messages.append("The search was still improving when it stopped; more evaluations would find a better policy.")
    if optimum.failures:
        messages.append(f"The search passed over {optimum.failures:,} policies that it could not evaluate.")
    return messages


def _require_precise(fit: FitRecord, objective: Objective, values: Tensor, errors: Tensor, gains: Tensor) -> None:
    """`errors` [draws, coefficients] are those of the unidentified coefficients alone."""
    with torch.enable_grad():
        coefficients = fit.coefficients.clone().requires_grad_()
        after, before = (objective(policy, coefficients[None, None])[0] for policy in (values, objective.lever.neutral))
        (slope,) = torch.autograd.grad((after - before).sum(), coefficients)
    # Other errors may offset these, as a cost's does an intercept's, so the whole spread is a ceiling.
    spread = (errors @ slope).square().mean().sqrt().minimum(gains.std())
    if spread > MOST_OPEN * (after - before).sum().abs() + 1e-9 * before.abs().sum():
        _refuse(fit, errors.std(0) * slope.abs())


def _require_seen(fit: FitRecord, objective: Objective, values: Tensor, unknown: Tensor) -> None:
    """Draws are local, so they cannot tell how far a cost lies from the bound that the data give it."""
    lever, market = objective.lever, objective.market
    assert market is not None
    unseen = unknown & market.positive if fit.uncertainty is None else torch.zeros_like(unknown)
    bounded = list(market.only_bounded(lever.world.coefficients, Batch(lever.world.context, lever.baseline)))
    unseen[bounded] = unknown[bounded]
    if not objective.in_money:  # then only actions count, and those are what was fitted
        unseen &= ~market.positive
    # A best tax often stops just where a firm would respond, so this looks a little beyond it.
    beyond = lever.set(lever.at_strength(values, values.new_tensor([1.05]))[0]).equilibrium().action
    moved = (beyond - lever.baseline).abs().sum(0)
    if moved[unseen[market.slots].any(0)].sum() > MOST_UNSEEN * moved.sum() + 1e-9 * lever.baseline.sum():
        weight = moved.new_zeros(len(unknown)).index_add_(0, market.slots.flatten(), moved.repeat(len(market.slots)))
        _refuse(fit, weight * unseen)


def _require_curve(fit: FitRecord, objective: Objective, unknown: Tensor) -> None:
    """Powers that are merely alike still pin the curve. It is open if some mix of them moves no flow at all."""
    lever, roads = objective.lever, fit.game
    assert isinstance(roads, Routing)
    unknown = unknown.clone()
    unknown[0] = unknown[roads.degree + 1 :] = False
    world = lever.world
    response = roads.response(world.coefficients, world.context)[..., unknown].flatten(0, -2)
    if torch.linalg.matrix_rank(torch.nn.functional.normalize(response, dim=0), rtol=1e-10) < unknown.sum():
        _refuse(fit, unknown.to(response))


def _refuse(fit: FitRecord, weight: Tensor) -> NoReturn:
    """`weight` [coefficients] says how much each one is to blame."""
    example = parameters(fit, 0.9).iloc[int(np.argmax(weight.cpu().numpy()))]
    labels = ", ".join(f"{label} '{example[label]}'" for label in fit.game.action_labels if example.get(label))
    raise InputError(
        f"the best policy rests on parameters that the data leave open, above all the {example['parameter']}"
        f"{f' of {labels}' * bool(labels)}. {example['note']} If you know its value, fix it with a restriction."
    )
