"""The compensating marginal cost reduction: the saving with which a merger changes no price (Werden, 1996)."""

from __future__ import annotations

import pandas as pd
import torch
from torch import Tensor

from torchgames.likelihood.uncertainty import ends
from torchgames.results.what_if.ledger import Level
from torchgames.results.what_if.scenario import World


def needed_saving(before: World, action: Tensor, after: World) -> Tensor:
    """By how much the merger raises the markups that suit the baseline's play, [..., periods, actions]."""
    assert before.industry is not None
    quantity, merged = before.sales(action)["quantity"], {**before.context, "ownership": after.context["ownership"]}
    old, new = (before.industry.markups(before.coefficients, quantity, context) for context in (before.context, merged))
    return (new - old).where(after.merged & (quantity > 0), 0.0)


def totals(before: World, action: Tensor, saving: Tensor, firms: Level) -> Tensor:
    """Each firm's needed saving, costs at the margin and sales, summed over periods, [..., 3 · firms]."""
    assert before.industry is not None
    quantity = before.sales(action)["quantity"]
    cost = before.industry.cost_at(before.coefficients, action, before.context)
    parts = (saving * quantity, cost * quantity, quantity)
    return torch.cat([firms.sum(part.sum(-2)) for part in parts], -1)


def table(found: Tensor, sample: Tensor | None, level: float | None, after: World, firms: Level) -> pd.DataFrame:
    """A row for each merged firm, from `totals` and draws of them. A share of negative costs is undefined."""

    def measures(sums: Tensor) -> dict[str, Tensor]:
        saving, cost, quantity = sums.chunk(3, -1)
        return {"per_unit": saving / quantity, "share_of_cost": (saving / cost).where(cost > 0, torch.nan)}

    columns = measures(found)
    if sample is not None and level is not None:
        for name, draws in measures(sample).items():
            columns[f"{name}_low"], columns[f"{name}_high"] = ends(draws, level)
    merged = (firms.sum(after.merged.long()) > 0).cpu().numpy()
    named = {name: labels.array[merged] for name, labels in firms.labels.items()}
    return pd.DataFrame(named | {name: values.cpu().numpy()[merged] for name, values in columns.items()})
