"""Taxes, caps and tolls: a few numbers that set an entry of a world's context."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.header import clean
from torchgames.errors import InputError, SolverError
from torchgames.games.routing.game import Routing
from torchgames.results.design.question import Question
from torchgames.results.prediction import Rows
from torchgames.results.what_if.scenario import World

FAR = 100.0  # in reaches: where the search stops if the user gives no bound
LEAST_PRICE_CAP = 1e-3  # in reaches; a cap of zero would take the firm out of the market
LEAST_STAKE = 1e-6


class Lever(ABC):
    """One value for each group of links, the same in every period. Tensors are [values] unless stated.

    Attributes:
        applies: the rows that it acts on, [periods, links].
        links, group: the links that it ever acts on, and the value that each of them takes.
        labels: a row of names for each value.
        neutral: the value that changes nothing.
        reach, stake: the size of a large value, and roughly the share of the objective that each one governs.
        lower, upper: the range to search, which is finite.
        open_below, open_above: whether that range ends for want of a bound, not because of one.
    """

    def __init__(self, question: Question, rows: Rows, world: World, baseline: Tensor) -> None:
        self.name, self.world, self.baseline = question.lever, world, baseline
        self.applies = _applies(question, rows, world)
        self.links = self.applies.any(0).nonzero()[:, 0]
        self.labels, self.group = _groups(question, world, self.links)
        reach, weight = self._sizes()
        weight = weight.clamp(min=0) + LEAST_STAKE * (weight.mean().clamp(min=0) or 1.0)
        self.stake = self._by_group(weight, "sum") / weight[self.links].sum()
        self.reach = self._by_group(reach * weight, "sum") / self._by_group(weight, "sum")
        self.neutral = torch.zeros_like(self.reach)
        self._bound(question, FAR * self._by_group(reach, "amax"))

    def set(self, values: Tensor) -> World:
        """The world under the values [..., values], whose context then has the same leading dimensions."""
        return replace(self.world, context={**self.world.context, **self._entry(self.by_row(values))})

    def by_row(self, values: Tensor) -> Tensor:
        """[..., periods, links]."""
        by_link = values.new_zeros(*values.shape[:-1], self.applies.shape[-1])
        by_link = by_link.index_copy(-1, self.links, self.shown(values)[..., self.group])
        return by_link.unsqueeze(-2).where(self.applies, self.shown(self.neutral)[0])

    def shown(self, values: Tensor) -> Tensor:
        """The values as users read them."""
        return values

    def at_strength(self, values: Tensor, strength: Tensor) -> Tensor:
        """The policy scaled from nothing, at 0, through itself, at 1. [strengths, values]."""
        return (strength[:, None] * values).clamp(self.lower, self.upper)

    def span(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """A range to plot, which holds both no policy and this one."""
        margin = values.abs().maximum(self.reach / 4)
        return (values - 1.25 * margin).maximum(self.lower), (values + 1.25 * margin).minimum(self.upper)

    def tidied(self, values: Tensor) -> Tensor:
        """The plainest values that give the same play."""
        return values

    @abstractmethod
    def starts(self, random: Tensor) -> Tensor:
        """Policies to search from, the likeliest first, [starts, values], given as many uniform numbers."""

    @abstractmethod
    def _sizes(self) -> tuple[Tensor, Tensor]:
        """For each link, a large value and the weight of what it governs, [links]."""

    def _entry(self, by_row: Tensor) -> dict[str, Tensor]:
        return {self.name: by_row + self.world.context.get(self.name, 0)}

    def _bound(self, question: Question, far: Tensor) -> None:
        nearest = self.neutral.clamp(question.lower, question.upper)
        self.open_below, self.open_above = question.lower == -np.inf, question.upper == np.inf
        self.lower = nearest - far if self.open_below else torch.full_like(far, question.lower)
        self.upper = nearest + far if self.open_above else torch.full_like(far, question.upper)

    def _by_group(self, values: Tensor, reduce: str) -> Tensor:
        empty = values.new_zeros(len(self.labels))
        return empty.scatter_reduce(0, self.group, values[self.links], reduce, include_self=False)


class Tax(Lever):
    """What a firm pays on each unit that it sells. A subsidy is negative."""

    def starts(self, random: Tensor) -> Tensor:
        alike = random.new_tensor([0.0, 0.5, -0.5])[:, None].expand(-1, random.shape[1])
        return torch.cat([alike, 1.6 * random - 1])[: len(random)] * self.reach

    def _sizes(self) -> tuple[Tensor, Tensor]:
        """The reach is the tax that halves a market's sales. Margins set it, and can be far below prices."""
        world, market = self.world, self.world.industry
        assert market is not None
        periods = torch.arange(0, world.periods, max(world.periods // 16, 1))
        coefficients = world.coefficients if world.coefficients.ndim == 1 else world.coefficients[periods]
        some, sales = world.during(periods, coefficients), world.sales(self.baseline)
        price = sales["price"].abs().where(market.present(world.context), torch.nan).nanmean(0).nan_to_num()
        price = market.supply(price) / market.supply((price > 0).to(price)).clamp(min=1)
        reach = top = 2 * price.where(price > 0, price.max() or 1.0)
        sold = market.supply(sales["quantity"][periods].sum(0))
        for halvings in range(1, 16):
            taxed = replace(some, context={**some.context, "tax": (top / 2**halvings).expand(len(periods), -1)})
            try:
                halved = market.supply(taxed.sales(taxed.equilibrium().action)["quantity"].sum(0)) < sold / 2
            except SolverError:
                continue
            if not halved.any():
                break
            reach = (top / 2**halvings).where(halved, reach)
        # An idle link may come to matter, so it has a part of its market's weight.
        quantity = sales["quantity"].clamp(min=0).mean(0)
        return reach, reach * (quantity + market.supply(quantity) / market.supply(torch.ones_like(quantity)) / 4)


class Cap(Lever):
    """The most that each row's action may be: its quantity, or its price where firms set prices."""

    def shown(self, values: Tensor) -> Tensor:
        return values.where(values < self.neutral, torch.inf)

    def at_strength(self, values: Tensor, strength: Tensor) -> Tensor:
        scaled = self.reach.maximum(values).lerp(values, strength[:, None])
        return scaled.where((strength[:, None] > 0) & (values < self.neutral), self.neutral).clamp(
            self.lower, self.upper
        )

    def span(self, values: Tensor) -> tuple[Tensor, Tensor]:
        binding = values.where(values < self.upper, self.reach)
        return self.lower.maximum(binding / 4), (1.1 * self.reach.maximum(binding)).clamp(self.lower, self.upper)

    def tidied(self, values: Tensor) -> Tensor:
        """A cap that nothing reaches is lifted."""
        return values.where(self._highest(self.set(values).equilibrium().action) >= values * (1 - 1e-9), self.upper)

    def starts(self, random: Tensor) -> Tensor:
        """All of them bind, as a cap that does not has no gradient."""
        alike = random.new_tensor([0.95, 0.7, 0.4])[:, None].expand(-1, random.shape[1])
        return torch.cat([alike, 0.2 + 0.8 * random])[: len(random)] * self.reach

    def _sizes(self) -> tuple[Tensor, Tensor]:
        assert self.world.industry is not None
        highest, supply = self.baseline.amax(0), self.world.industry.supply(self.baseline).amax(0)
        sales = self.world.sales(self.baseline)
        return supply.where(supply > 0, highest.max() or 1.0), (sales["price"] * sales["quantity"]).abs().mean(0)

    def _entry(self, by_row: Tensor) -> dict[str, Tensor]:
        assert self.world.industry is not None
        bound = self.world.context[name := self.world.industry.bound_name]
        return {name: by_row.where(by_row <= bound, bound)}

    def _bound(self, question: Question, far: Tensor) -> None:
        highest, on_prices = self._highest(self.baseline), self.world.game.action_name == "price"
        self.reach = highest.where(highest > 0, self.reach)
        self.neutral = far + 2 * (question.upper if np.isfinite(question.upper) else question.lower)
        self.upper = self.neutral.clamp(max=question.upper)
        if on_prices and question.upper == 0:
            raise InputError("a price cap of zero would close the market; give an upper bound above zero")
        self.open_below, self.open_above = on_prices and not question.lower, False
        self.lower = question.lower + self.open_below * LEAST_PRICE_CAP * self.reach.minimum(self.upper)

    def _highest(self, action: Tensor) -> Tensor:
        return self._by_group((action * self.applies).amax(0), "amax")


class Toll(Lever):
    """What a driver pays to use a link, in the unit of the free-flow times."""

    @property
    def roads(self) -> Routing:
        assert isinstance(self.world.game, Routing)
        return self.world.game

    def starts(self, random: Tensor) -> Tensor:
        """Pigou's tolls come first. Where length or earlier tolls count too, the second start outweighs those."""
        world, flow = self.world, self.roads.system_optimum(self.world.coefficients, self.world.context)
        marginal = self.roads.marginal_times(world.coefficients, flow)
        paid = self.roads.costs(self.roads.reported(world.coefficients), flow, world.context)
        # Scaling all costs changes no route, so k · marginal − paid gives the system optimum for any k.
        enough = (paid / marginal).where(marginal > 0, 1.0).max().item()
        factors = [1.0, enough] if enough > 1.001 else [1.0]
        pigou = [self._by_group((factor * marginal - paid).mean(0), "mean") for factor in factors]
        # With few roads tolled, drivers crowd the others, so the best tolls are lower than Pigou's.
        lower = random * (pigou[0].clamp(min=0) + self.reach / 2) / 2
        return torch.cat([torch.stack([*pigou, self.neutral]), lower])[: len(random)]

    def _sizes(self) -> tuple[Tensor, Tensor]:
        marginal, flow = self.roads.marginal_times(self.world.coefficients, self.baseline), self.baseline
        typical = (marginal * flow).sum() / flow.sum() if flow.any() else marginal.mean()
        reach = marginal.mean(0).maximum(typical) / 2
        return reach, reach * (flow.mean(0) + flow.mean() / 4)

    def _bound(self, question: Question, far: Tensor) -> None:
        """No link may pay drivers more than it costs them, or they would drive in circles."""
        super()._bound(question, far)
        free = -self._by_group((self.roads.time + self.world.context.get("toll", 0 * self.baseline)).amin(0), "amin")
        self.lower, self.open_below = self.lower.maximum(free), False
        if (self.upper < self.lower).any():
            raise InputError(f"a toll of {question.upper:g} would pay drivers more than a link's free-flow time")


LEVERS: dict[str, type[Lever]] = {"tax": Tax, "cap": Cap, "toll": Toll}


def column(rows: Rows, name: str, purpose: str) -> Tensor:
    """A column of the table without gaps, as [periods, links]; zero where a link has no row."""
    if rows.table is None or (key := clean(name).lower()) not in rows.table:
        raise InputError(f"the table has no column '{name}' for {purpose}")
    numbers = rows.table.numbers(key)
    rows.table.refuse(~np.isfinite(numbers), f"{key} is empty or infinite; write 0 for none")
    grid = torch.zeros(rows.observations.batch.action.shape, dtype=torch.float64)
    return grid.index_put_(tuple(rows.cells), torch.from_numpy(numbers))


def _applies(question: Question, rows: Rows, world: World) -> Tensor:
    """Only to rows of the table, as the policy is written in those."""
    applies = torch.zeros_like(rows.observations.batch.action, dtype=torch.bool)
    applies[*rows.cells] = True
    market, context = world.industry, world.context
    applies &= (market.present(context) if market else world.game.feasible_set(context).upper > 0).cpu()
    if question.only is not None:
        marks = column(rows, question.only, f"the rows that the {question.lever} applies to")
        assert rows.table is not None
        rows.table.refuse(~np.isin(marks[*rows.cells], (0, 1)), f"{question.only} must be 1 or 0")
        applies &= marks == 1
    if len(question.roads):
        assert isinstance(world.game, Routing)
        chosen = torch.from_numpy(world.game.between(question.roads, "to toll"))
        if (chosen & ~applies.any(0)).any():
            start, end = world.game.roads.ends[int((chosen & ~applies.any(0)).int().argmax())]
            raise InputError(f"the link from {start} to {end} is to be tolled, but it is closed or has no row")
        applies &= chosen
    if not applies.any():
        raise InputError(f"the {question.lever} applies to no row: each one is left out, closed or has no capacity")
    return applies.to(world.owner.device)


def _groups(question: Question, world: World, links: Tensor) -> tuple[pd.DataFrame, Tensor]:
    """The names of each group, and the group of each of `links`."""
    labels = pd.DataFrame(world.game.action_labels).iloc[links.cpu().numpy()].reset_index(drop=True)
    if question.per == "link":
        return labels, torch.arange(len(links)).to(links)
    if question.per == "all":
        return pd.DataFrame(index=[0]), torch.zeros_like(links)
    group, names = pd.factorize(labels[question.per])
    return pd.DataFrame({question.per: names}), torch.tensor(group).to(links)
