"""What the data say before any fit: reference values in their units, and why a coefficient may stay unknown."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError
from torchgames.games.markets.linear import conduct_reference
from torchgames.games.markets.market import CONDUCT_OPEN, Market
from torchgames.games.moments import STEADY, Moments, effects, or_typical, unexplained

DIVERSION = 0.5  # the share of a firm's lost sales that its rivals are taken to win, until the data say otherwise
DIVERSION_SPREAD = 0.14  # ten of these, as far as mirror descent goes, stop short of 2, where prices spiral
DIVERSION_DOUBT = 0.3  # about the share that all links have in common
UNSEEN_SPREAD = 0.01  # the likelihood lets a whole block move by 30 spreads, so this gives that doubt
MARGIN = 0.3  # of the price
HELD = 1e-3  # the relative spread of a slope that only sets a unit

UNOBSERVED = "Its price is never seen off its bounds; some freely chosen prices would pin it."
SCALE = "Prices alone reveal demand only per unit of this slope, which is held at one; a quantity column would pin it."
SHIFT = "Prices alone reveal only the sum of the intercept and the scaled cost; a quantity column would pin it."
CROSS = "Rivals' prices move too little apart from its own; shifters that differ by firm would pin it."
ABSENCE = "Its rivals seldom or never leave the market; periods without one of them would pin it."
ALONE = "It has no rival in this market."
SCARCE = "The data say little about it; more periods, or shifters that vary more and by firm, would pin it."


def reference(game: Market, batch: Batch, keep: Collection[str]) -> dict[str, Tensor]:
    """New values for the game's buffers. Shifters are centred, unless that would redefine a block in `keep`."""
    context, price, outcomes = batch.like(game.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
    present = context["price_cap"] > 0
    price = price.where(present, torch.nan)
    if not (price > 0).any():
        raise InputError("no positive price is observed, so there is nothing to learn from")
    prices, sales = Moments.of(price), Moments.of(outcomes.get("quantity", torch.nan * price))
    usual = or_typical(prices.mean)
    swing = prices.deviation.where(prices.deviation > 0, MARGIN * usual)
    slope = sales.deviation / swing
    slope = or_typical(slope.where(slope > 0, sales.mean / (MARGIN * usual)))
    sold = sales.mean.where(sales.mean > 0, slope * MARGIN * usual)
    rivals = game.of_rivals(present.to(price)).amax(0).clamp(min=1)
    cross = DIVERSION * slope / rivals

    centre = {"slope": slope, "cross": cross, "absence": cross * game.of_rivals(sold / slope) / rivals}
    spread = {"cross": DIVERSION_SPREAD * slope / rivals, "absence": cross * MARGIN * usual}
    spread["slope"] = torch.full_like(slope, 1.0 if outcomes or "slope" in keep else HELD)
    spread["intercept"] = spread["scaled_cost"] = slope * (MARGIN * usual + swing)

    # With those guesses, the first-order conditions are a regression on each link's own shifters.
    shifters = torch.cat([part.where(present[..., None], torch.nan) for part in game.shifters(context)], -1)
    mean, variation = Moments.of(shifters).mean, Moments.of(shifters).swing
    absent = centre["absence"] * game.of_rivals((~present).to(price))
    force = 2 * slope * price - cross * game.of_rivals((price - usual).nan_to_num()) - absent
    force = force.where((price > 0) & (price < context["price_cap"]), torch.nan)
    slopes = effects(force, shifters)
    for name, effect, unit in zip([*game.signals, *game.cost_blocks[1:]], slopes.T, variation.T, strict=True):
        centre[name], spread[name] = effect, 2 * slope * swing / unit

    # Cross effects show where shifters move rivals' prices apart from a link's own, or in how signals move sales.
    # Where they do not, only the prior keeps the doubt about them short of spiralling prices.
    moved = game.of_rivals(((slopes * (shifters - mean)).sum(-1) / (2 * slope)).nan_to_num())
    apart = unexplained((slope / rivals * moved).where(~force.isnan(), torch.nan), shifters)
    noise = unexplained(force, shifters) + (STEADY * slope * swing).square()
    information = ((~force.isnan()).sum(0) * apart / noise).sum()
    if information < DIVERSION_DOUBT**-2 and not (outcomes and game.signals) and "cross" not in keep:
        spread["cross"] = UNSEEN_SPREAD * slope / rivals

    count, demand_kept, cost_kept = len(game.signals), "intercept" in keep, "scaled_cost" in keep
    by_signals, by_costs = (slopes * mean)[:, :count].sum(-1), (slopes * mean)[:, count:].sum(-1)
    level = sold + slope * usual - Moments.of(absent.where(present, torch.nan)).mean
    centre["intercept"] = level - demand_kept * (by_signals + cross * game.of_rivals(usual))
    centre["scaled_cost"] = slope * usual - sold - cost_kept * by_costs
    if game.is_joint({}):  # markups then make up for the sales that partners win
        weight = 0.0 if game.conduct == "estimate" else game.conduct
        centre["scaled_cost"] = centre["scaled_cost"] - game.of_partners(cross * sold / slope, {}, weight)
    centre, spread = centre | conduct_reference(game, slope, 0), spread | conduct_reference(game, slope, 1)
    return {
        "centre": game.join(centre),
        "spread": game.join(spread),
        "action_scale": usual,
        "usual_price": usual,
        "rival_count": game.of_rivals(torch.ones_like(usual)),
        "rival_prices": game.of_rivals(usual) * demand_kept,
        "signal_origin": mean[:, :count] * (not demand_kept),
        "cost_origin": mean[:, count:] * (not cost_kept),
    }


def in_quantities(game: Market, coefficients: Tensor, batch: Batch) -> Tensor:
    """Prices fix each link's coefficients up to a factor, and a shift from cost to intercept. Sales fix those."""
    observed, price = batch.outcomes["quantity"], game.equilibrium(coefficients, batch.context).action
    fitted = game.outcomes(coefficients, price, batch.context)["quantity"].where(~observed.isnan(), torch.nan)
    seen, modelled = Moments.of(observed), Moments.of(fitted)
    moved = (fitted - modelled.mean) * (modelled.deviation > 0)
    factor = (moved * (observed - seen.mean)).nansum(0) / moved.square().nansum(0)
    factor = factor.where(factor > 0, 1.0)  # sales that do not move with the fit give no scale
    shift = seen.mean - factor * modelled.mean
    blocks = {name: factor[: values.shape[-1]] * values for name, values in game.split(coefficients).items()}
    return game.join(blocks | {"intercept": blocks["intercept"] + shift, "scaled_cost": blocks["scaled_cost"] - shift})


def reasons(game: Market, batch: Batch) -> list[str]:
    """The likeliest reason for each coefficient. Whether one is needed is for the estimator to measure."""
    general = {"cross": CROSS, "absence": ABSENCE}
    if "quantity" not in batch.outcomes:
        general |= {"slope": SCALE, "intercept": SHIFT, "scaled_cost": SHIFT}
    free = ((batch.action > 0) & (batch.action < batch.context["price_cap"])).any(0).cpu().numpy()
    alone = (game.market.bincount()[game.market] == 1).cpu().numpy()
    found: list[str] = []
    for block in game.blocks[: len(game.slots)]:
        reason = np.where(free, general.get(block.name, SCARCE), UNOBSERVED)
        found += np.where(alone & (block.name in ("cross", "absence")), ALONE, reason).tolist()
    return found + [CONDUCT_OPEN] * (game.conduct == "estimate")
