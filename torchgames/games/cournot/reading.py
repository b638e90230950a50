"""The table of a Cournot game, as observations."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import torch

from torchgames.data.batch import Observations
from torchgames.data.panel import Panel
from torchgames.data.table import Table
from torchgames.errors import FitWarning

if TYPE_CHECKING:
    from torchgames.games.cournot.game import Cournot


def read(game: Cournot, table: Table) -> Observations:
    """Lay the table out for `game`. A link without a row has zero capacity; quantities are moved into bounds."""
    panel = Panel(table, game.links)
    context = {
        "capacity": panel.limits("capacity").masked_fill(~panel.present, 0.0),
        "signal": panel.shifters(game.signals),
        "cost": panel.shifters(game.cost_shifters),
    }
    for column, group in (("firm_capacity", game.owner), ("market_capacity", game.market)):
        if column in table and (limits := panel.shared_limits(column, group.cpu())).isfinite().any():
            context[column] = limits

    unobserved = torch.zeros_like(context["capacity"]).masked_fill(panel.present, torch.nan)
    quantity = panel.values("quantity", absent=0.0) if "quantity" in table else unobserved
    feasible = quantity.nan_to_num()
    feasible = game.feasible_set(context).project(feasible) if feasible.any() else feasible
    if moved := int(((feasible - quantity).abs() > 1e-7 * quantity.abs()).sum()):
        notice = f"{table.name}: {moved:,} quantities were outside their bounds, and were moved onto them."
        warnings.warn(notice, FitWarning, stacklevel=2)
    outcomes = {}
    if "price" in table and not (price := panel.values("price")).isnan().all():
        outcomes["price"] = price
    action = torch.where(quantity.isnan(), quantity, feasible)
    return Observations(context, action, outcomes, periods=panel.periods, rows=panel.rows)
