"""Why data may fail to pin a Cournot coefficient, and what would, in plain words."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.games.cournot.plants import per_plant, plants
from torchgames.games.markets.market import CONDUCT_OPEN, Market

LARGEST_INFLATION = 20.0  # of a shifter's variance, by its correlation with the others
OFTEN = 0.35  # noise leaves an action on its bound half of the time

UNOBSERVED = "Its quantity is never observed; some observed quantities would pin it."
IDLE = "It never produces, which only bounds its costs; periods of higher demand would pin it."
FULL = "It always runs at capacity, which only bounds its costs; lower demand or more capacity would pin it."
SHIFT = (
    "Quantities reveal only the intercept minus the cost, so only cost differences within a market mean anything; "
    "a price column, or one known cost per market, would pin it."
)
UNPRICED = "No price is observed in its market, so only cost differences there mean anything; some prices would pin it."
CURVATURE = (
    "Quantities barely tell the demand slope from the quadratic cost; capacities that bind and change, or shifts in "
    "rivals' costs alone, would pin it."
)
SHIFTER = "The shifter varies too little apart from the others; independent variation in it would pin it."
SCALE = (
    "Its size depends on the unit of money and on how markups split between slope and quadratic cost; a price column "
    "would pin it."
)
SCARCE = (
    "The data say little about it; more varied periods would pin it, above all ones in which supply shifts and demand "
    "does not, as with a cost shifter or a capacity that binds."
)


def reasons(game: Market, batch: Batch) -> list[str]:
    """The likeliest reason for each coefficient. Whether one is needed is for the estimator to measure."""
    capacity, quantity = batch.context["capacity"], batch.action
    seen = (capacity > 0) & ~quantity.isnan()
    priced = "price" in batch.outcomes
    general = {"intercept": SCARCE if priced else SHIFT, "slope": SCARCE if priced else CURVATURE}
    general |= {"cost": general["intercept"], "quadratic_cost": general["slope"]}
    general["scaled_conduct"] = CONDUCT_OPEN
    stuck = {FULL: seen & (quantity < capacity), IDLE: seen & (quantity > 0), UNOBSERVED: seen}
    varies: dict[str, Tensor] = {}
    for names, key in ((game.signals, "signal"), (game.cost_shifters, "cost")):
        if names:
            varies |= dict(zip(names, _varies_alone(batch.context[key], seen).T, strict=True))
    found: list[str] = []
    for block in game.blocks:
        reason = np.full(block.size, general.get(block.name, SCARCE if priced else SCALE), dtype=object)
        if priced and block.name in ("intercept", "cost"):
            known = game.per_market((~batch.outcomes["price"].isnan()).sum(0))
            reason[(known[game.market if block.name == "cost" else ...] == 0).cpu().numpy()] = UNPRICED
        if block.name in varies:
            count = varies[block.name] if "firm" in block.labels else game.per_market(varies[block.name])
            reason[(count == 0).cpu().numpy()] = SHIFTER
        if "firm" in block.labels:
            for text, evidence in stuck.items():
                count = evidence.sum(0) if "market" in block.labels else per_plant(game, evidence.sum(0))
                reason[(count == 0).cpu().numpy()] = text
        found += list(reason)
    return found


def only_bounded(game: Market, coefficients: Tensor, batch: Batch) -> dict[int, str]:
    """The costs of links that only noise takes off a bound, and their slopes unless prices show those."""
    quantity, capacity = batch.action, batch.context["capacity"]
    seen = (capacity > 0) & ~quantity.isnan()
    bounds, count = torch.stack([torch.zeros_like(capacity), capacity]), seen.sum(0).clamp(min=1)
    share = ((quantity == bounds) & seen).sum(1) / count
    if not (share > OFTEN).any():
        return {}
    predicted = game.equilibrium(coefficients, batch.context).action
    noise, explained = ((predicted - other).where(seen, 0.0).norm(dim=-2) for other in (quantity, bounds))
    idle, full = (share == 1) | (share > OFTEN) & (explained <= noise / 2)
    stuck = per_plant(game, (~(idle | full) & seen.any(0)).long())[plants(game)] == 0
    first = 1 + len(game.signals) + ("price" in batch.outcomes)
    found: dict[int, str] = {}
    for link in (idle | full).nonzero()[:, 0].tolist():
        positions = game.slots[first : None if stuck[link] else -1, link]
        found |= dict.fromkeys(positions.tolist(), IDLE if idle[link] else FULL)
    return found


def _varies_alone(shifters: Tensor, seen: Tensor) -> Tensor:
    """1 where a shifter [periods, links, shifters] has variation that the others do not explain, [links, shifters]."""
    seen = seen[..., None]
    centred = (shifters - (shifters * seen).sum(0) / seen.sum(0).clamp(min=1)) * seen
    size = centred.norm(dim=0)
    moving = size > 1e-12 * shifters.norm(dim=0)
    unit = (centred / size.where(moving, torch.inf)).transpose(0, 1)
    inflation = (unit.mT @ unit + 1e-9 * torch.eye(shifters.shape[-1]).to(unit)).inverse().diagonal(dim1=1, dim2=2)
    return (inflation < LARGEST_INFLATION).to(shifters)
