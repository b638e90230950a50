"""Play, summed up for each firm, each market and the whole."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.results.what_if.scenario import Scenario, World
from torchgames.solvers.jacobian import sum_by

Entries = dict[tuple[str, str], Tensor]  # by level and measure; each is [..., groups]

ORDER = ("quantity", "price", "hhi", "profit", "consumer_surplus", "tax_revenue", "total_surplus")
SURPLUS = ("profit", "consumer_surplus", "tax_revenue")


class Level(NamedTuple):
    """A grouping of the actions: a row of labels for each group, and each action's group, [actions]."""

    labels: pd.DataFrame
    group: Tensor

    def sum(self, values: Tensor) -> Tensor:
        return sum_by(values, self.group, len(self.labels))


class Ledger:
    """Takes sums over periods, which add up across parts of a table, and then turns them into measures.

    Merged firms are one firm on both sides of the comparison. A game without firms has a line for each action.
    Off the scale of money, only what follows from the actions alone is kept.

    Attributes:
        levels: "total", "market" and "firm".
        has_surplus: the markets whose consumer surplus is defined, [markets].
    """

    def __init__(self, scenario: Scenario, in_money: bool) -> None:
        world, game = scenario.after, scenario.after.game
        self.in_money, self.taxed = in_money, in_money and "tax" in world.context
        if world.industry is None:
            self.levels = {
                "firm": Level(pd.DataFrame(game.action_labels), torch.arange(len(game.owner)).to(game.owner))
            }
            return
        firm = world.owner.unique(return_inverse=True)[1]
        members: list[list[str]] = [[] for _ in range(int(firm.max()) + 1)]
        for number, player in zip(firm.tolist(), game.players, strict=True):
            members[number].append(player)
        names = list(map(" + ".join, members))
        self.levels = {
            "total": Level(pd.DataFrame(index=[0]), 0 * game.owner),
            "market": Level(pd.DataFrame({"market": world.industry.markets}), world.industry.market),
            "firm": Level(pd.DataFrame({"firm": names}), firm[game.owner]),
        }
        has_surplus = world.industry.has_surplus
        self.has_surplus = has_surplus(scenario.before.coefficients) & has_surplus(world.coefficients)

    def sums(self, world: World, action: Tensor, other: World) -> Entries:
        """For play [..., periods, actions], in a world that is compared with the `other`."""
        if world.industry is None:
            return {("action", world.game.action_name): action.sum(-2)}
        sales = world.sales(action) if self.in_money else {world.game.action_name: action}
        if self.taxed:
            sales.setdefault("tax_revenue", torch.zeros_like(action))
        sums = {("action", name): values.sum(-2) for name, values in sales.items() if name != "price"}
        if "price" in sales:
            present = world.industry.present(world.context).to(action)
            # The trace of a weight leaves a price where nothing is sold: the one at which nobody buys.
            weight = present * (sales.get("quantity", present).clamp(min=0) + torch.finfo(action.dtype).tiny ** 0.5)
            spent = weight * sales["price"]
            for name, level in self.levels.items():
                total = level.sum(weight)
                sums[name, "price"] = (level.sum(spent) / total).nansum(-2)
                sums[name, "open"] = (total > 0).to(action).sum(-2)
        if self.in_money:
            here, there = (world.industry.present(side.context) for side in (world, other))
            context = {**world.context, "withdrawn": there & (world.by_product(here.long()) == 0)}
            surplus = world.industry.consumer_surplus(world.coefficients, action, context)
            sums["market", "consumer_surplus"] = surplus.sum(-2)
        return sums

    def measures(self, world: World, sums: Mapping[tuple[str, str], Tensor]) -> Entries:
        """Means per period, and each market's HHI from its owners' shares of all that is sold. NaN is undefined."""
        found: Entries = {}
        for name, level in self.levels.items():
            by_action = {measure: values for (scope, measure), values in sums.items() if scope == "action"}
            own = {measure: level.sum(values) / world.periods for measure, values in by_action.items()}
            if (name, "price") in sums:
                own["price"] = sums[name, "price"] / sums[name, "open"]
            if name == "market" and (sold := by_action.get("quantity")) is not None:
                sold, seller = sold.clamp(min=0), world.seller
                owners = sum_by(sold, seller, len(seller))[..., seller]
                own["hhi"] = 10_000 * level.sum(sold * owners) / level.sum(sold).square()
            if name != "firm" and self.in_money:
                surplus = sums["market", "consumer_surplus"].where(self.has_surplus, torch.nan) / world.periods
                own["consumer_surplus"] = surplus if name == "market" else surplus.sum(-1, keepdim=True)
                own["total_surplus"] = torch.stack([own[part] for part in SURPLUS if part in own]).sum(0)
            found |= {(name, measure): own[measure] for measure in dict.fromkeys([*ORDER, *own]) if measure in own}
        return found

    def table(self, name: str, columns: Mapping[str, Entries]) -> pd.DataFrame:
        """One row for each group of a level and each measure that is defined for it."""
        if name not in self.levels:
            return pd.DataFrame(columns=[name] * (name != "total") + ["measure", *columns])
        labels, keys = self.levels[name].labels, [key for key in columns["baseline"] if key[0] == name]
        values = {
            column: torch.stack([entries[key] for key in keys], 1).cpu().numpy() for column, entries in columns.items()
        }
        group, measure = (~np.isnan(values["baseline"]) | ~np.isnan(values["predicted"])).nonzero()
        return pd.DataFrame(
            {label: names.array.take(group) for label, names in labels.items()}
            | {"measure": np.array([key[1] for key in keys])[measure]}
            | {column: grid[group, measure] for column, grid in values.items()}
        )
