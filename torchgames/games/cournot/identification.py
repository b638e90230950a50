"""Why data may fail to pin a Cournot coefficient, and what would, in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch

if TYPE_CHECKING:
    from torchgames.games.cournot.game import Cournot

LARGEST_INFLATION = 20.0  # of a shifter's variance, by its correlation with the others

UNOBSERVED = "Its quantity is never observed; some observed quantities would pin it."
IDLE = "It never produces, which only bounds its costs; periods of higher demand would pin it."
FULL = "It always runs at capacity, which only bounds its costs; lower demand or more capacity would pin it."
SHIFT = (
    "Quantities reveal only the intercept minus the cost, so only cost differences within a market mean anything; "
    "a price column, or one known cost per market, would pin it."
)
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


def reasons(game: Cournot, batch: Batch) -> list[str]:
    """The likeliest reason for each coefficient. Whether one is needed is for the estimator to measure."""
    capacity, quantity = batch.context["capacity"], batch.action
    seen = (capacity > 0) & ~quantity.isnan()
    priced = "price" in batch.outcomes
    general = {"intercept": SCARCE if priced else SHIFT, "slope": SCARCE if priced else CURVATURE}
    general |= {"cost": general["intercept"], "quadratic_cost": general["slope"]}
    stuck = {FULL: seen & (quantity < capacity), IDLE: seen & (quantity > 0), UNOBSERVED: seen}
    varies: dict[str, Tensor] = {}
    for names, key in ((game.signals, "signal"), (game.cost_shifters, "cost")):
        if names:
            varies |= dict(zip(names, _varies_alone(batch.context[key], seen).T, strict=True))
    found: list[str] = []
    for block in game.blocks:
        reason = np.full(block.size, general.get(block.name, SCARCE if priced else SCALE), dtype=object)
        if block.name in varies:
            count = varies[block.name] if "firm" in block.labels else game.per_market(varies[block.name])
            reason[(count == 0).cpu().numpy()] = SHIFTER
        if "firm" in block.labels:
            for text, evidence in stuck.items():
                count = evidence.sum(0) if "market" in block.labels else game.per_player(evidence.sum(0))
                reason[(count == 0).cpu().numpy()] = text
        found += list(reason)
    return found


def only_bounded(game: Cournot, batch: Batch) -> Tensor:
    """The costs of links that are always idle or always full, and their slopes unless prices show those."""
    quantity = batch.action
    free = (quantity > 0).any(0) & (quantity < batch.context["capacity"]).any(0)
    blocks = dict.fromkeys(("intercept", *game.signals), False) | dict.fromkeys(("cost", *game.cost_shifters), ~free)
    slope, quadratic_cost = ~free & ("price" not in batch.outcomes), game.per_player(free.long()) == 0
    return game.join({**blocks, "slope": slope, "quadratic_cost": quadratic_cost}).bool()


def _varies_alone(shifters: Tensor, seen: Tensor) -> Tensor:
    """1 where a shifter [periods, links, shifters] has variation that the others do not explain, [links, shifters]."""
    seen = seen[..., None]
    centred = (shifters - (shifters * seen).sum(0) / seen.sum(0).clamp(min=1)) * seen
    size = centred.norm(dim=0)
    moving = size > 1e-12 * shifters.norm(dim=0)
    unit = (centred / size.where(moving, torch.inf)).transpose(0, 1)
    inflation = (unit.mT @ unit + 1e-9 * torch.eye(shifters.shape[-1]).to(unit)).inverse().diagonal(dim1=1, dim2=2)
    return (inflation < LARGEST_INFLATION).to(shifters)
