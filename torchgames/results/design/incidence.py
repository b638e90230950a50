"""Who gains and who loses on roads. For markets, the what-ifs' ledger says so."""

from __future__ import annotations

import pandas as pd
import torch
from torch import Tensor

from torchgames.games.routing.game import Routing
from torchgames.results.what_if.scenario import World


def by_origin(before: World, after: World) -> pd.DataFrame:
    """The trips from each origin, per period, and what the mean one costs in time and tolls."""
    roads, demand = after.game, after.context["demand"]
    assert isinstance(roads, Routing)

    def spent(world: World) -> Tensor:
        costs = roads.trip_costs(world.coefficients, world.equilibrium().action, world.context)
        return torch.where(demand > 0, demand * costs, 0.0)

    sums = {"trips": demand, "baseline": spent(before), "predicted": spent(after)}
    table = pd.DataFrame({name: values.mean(0).cpu().numpy() for name, values in sums.items()})
    table = table.groupby(pd.Series(roads.pairs[:, 0], name="origin").astype(str), sort=False).sum().query("trips > 0")
    table[["baseline", "predicted"]] = table[["baseline", "predicted"]].div(table["trips"], axis=0)
    return table.assign(change=table["predicted"] - table["baseline"]).reset_index()


def totals(before: dict[str, Tensor], after: dict[str, Tensor], measures: list[str]) -> pd.DataFrame:
    """Rows like the ledger's for these measures of two outcomes [periods, links]."""
    was, now = ([float(outcome[name].sum(-1).mean()) for name in measures] for outcome in (before, after))
    table = pd.DataFrame({"measure": measures, "baseline": was, "predicted": now})
    return table.assign(change=table["predicted"] - table["baseline"])
