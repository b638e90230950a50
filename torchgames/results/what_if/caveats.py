"""What a what-if cannot give, and where it rests on assumptions, in plain words."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.results.what_if.ledger import Ledger
from torchgames.results.what_if.scenario import Scenario, World, named

if TYPE_CHECKING:
    from torchgames.results.fit import Fit


def caveats(fit: Fit, scenario: Scenario, ledger: Ledger, action: Tensor, change: Tensor) -> list[str]:
    """The new play and its change are [periods, actions]."""
    world, industry, moved = scenario.after, scenario.after.industry, (change != 0).any(0)
    if industry is None:
        return _assumed(fit, moved, moved, ())
    joint = world.seller.bincount()[world.seller] > scenario.before.seller.bincount()[scenario.before.seller]
    touched = torch.isin(industry.market, industry.market[moved | joint])
    messages = _mergers(world, joint) + _assumed(fit, touched, joint, () if fit.in_money else industry.gauges)
    if not fit.in_money:
        lacking = "Prices" if fit.game.action_name == "quantity" else "Quantities, concentration"
        messages.append(
            f"{lacking}, profits and consumer surplus are not given, as this fit is on an arbitrary scale. "
            "Fit a table with both prices and quantities to have them."
        )
        return messages
    if (negative := (world.sales(action)["quantity"] < 0).any(0)).any():
        messages.append(
            f"Some sales in {_markets(world, negative)} are below zero, where linear demand means nothing; "
            "let those firms exit instead."
        )
    if not ledger.has_surplus.all():
        markets = _markets(world, ~ledger.has_surplus[industry.market])
        messages.append(f"Consumer surplus is not given for {markets}: {industry.surplus_needs}")
    return messages


def _mergers(world: World, joint: Tensor) -> list[str]:
    """`joint` marks the actions that a merger puts under one owner in one market."""
    assert world.industry is not None
    messages, game = [], world.game
    for owner in (world.owner.bincount() > 1).nonzero()[:, 0]:
        if not joint[world.owner[game.owner] == owner].any():
            firms = named([game.players[firm] for firm in (world.owner == owner).nonzero()[:, 0]])
            messages.append(f"{firms} share no market, so their merger changes nothing.")
    if joint.any():
        concave = world.industry.concave(world.coefficients, world.context, world.seller)
        if (doubtful := ~concave.reshape(-1, len(joint)).all(0)).any():
            messages.append(
                f"The merged firm's profit is not concave in {_markets(world, doubtful)}, for the slopes of its "
                "parts' demand. No small change improves on the play shown, but a large one might."
            )
    return messages


def _assumed(fit: Fit, touched: Tensor, central: Tensor, harmless: Collection[str]) -> list[str]:
    """The unidentified coefficients of the `touched` actions, with an example from the `central` ones if possible."""
    if not touched.any():
        return []
    if fit.unidentified is None:
        return ["Whether the data identify the parameters behind this answer was not assessed."]
    table, curved = fit.parameters(), fit.game.positive.cpu().numpy()
    unknown = (
        (np.array(fit.unidentified) != "") & ~table["parameter"].isin(harmless).to_numpy() & _concerning(fit, touched)
    )
    if not unknown.any():
        return []
    counts = ", ".join(f"{count:,} of {name}" for name, count in table["parameter"][unknown].value_counts().items())
    example = table.iloc[int((unknown * (1 + curved + 2 * _concerning(fit, central))).argmax())]
    labels = ", ".join(f"{label} '{example[label]}'" for label in fit.game.action_labels if example.get(label))
    return [
        f"This answer rests in part on assumed values, as the data do not identify some parameters that it involves "
        f"({counts}). Take the {example['parameter']}{f' of {labels}' * bool(labels)}: {example['note']}"
    ]


def _concerning(fit: Fit, actions: Tensor) -> np.ndarray:
    """Which coefficients have the labels of one of these actions, or none to tell by, [coefficients]."""
    chosen, masks = pd.DataFrame(fit.game.action_labels)[actions.cpu().numpy()], []
    for block in fit.game.blocks:
        if shared := [label for label in block.labels if label in chosen]:
            own = pd.MultiIndex.from_arrays([block.labels[label] for label in shared])
            masks.append(own.isin(pd.MultiIndex.from_frame(chosen[shared])))
        else:
            masks.append(np.full(block.size, True))
    return np.concatenate(masks)


def _markets(world: World, actions: Tensor) -> str:
    assert world.industry is not None
    names = [world.industry.markets[market] for market in world.industry.market[actions].unique()]
    return f"market{'s' * (len(names) > 1)} {named(names)}"
