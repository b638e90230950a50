"""Firms in markets: what such games share, whatever their demand."""

from __future__ import annotations

import copy
import math
import warnings
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.panel import LINK_COLUMNS, Panel, columns_like, links_in
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.arguments import entry
from torchgames.games.base import Block, Game
from torchgames.games.markets.links import Links
from torchgames.solvers.aggregative import pooled
from torchgames.solvers.jacobian import pick, sum_by

Conduct = float | Literal["estimate"]

ALIKE = 1.1  # demand coefficients within this factor of each other count as one demand curve
INSTRUMENT = "instrument_"
CONDUCT_OPEN = (
    "These data cannot tell conduct from costs. A known cost, given as a restriction with any quadratic cost, would "
    "pin it; so would products that come and go, owners that change, or signals and cost shifters that differ by firm."
)


class Market(Game):
    """Each action is one firm's offer in one market: a link. Such a game answers for exits, taxes and mergers.

    The context holds the bound on each action, named `bound_name`, [..., links]: infinite for none, and zero for a
    link that is out of the market. The shifters `signal` and `cost`, if any, are [..., links, shifters]. These
    entries are optional, and [..., links]:

        tax: what a firm pays on each unit that it sells. It counts as a marginal cost.
        demand_shock, cost_shock: added to the demand's intercept, and to the first of the `cost_blocks`.
        ownership: whole numbers. Links with the same one maximise the sum of their profits.

    A firm with several products in a market has a link for each, and maximises the sum of their profits.

    Attributes:
        conduct: the weight that owners give their rivals' profit: 0 is Nash play and 1 is collusion. Or "estimate".
        multiproduct: whether a firm has several links in one market.
        markets, market: their names, and the number of each link's, [links].
        product: the number of each link's product in its market, [links], if any product has several owners.
        slots: the position of each link's coefficient in each block, [blocks, links].
        signal_origin, cost_origin: shifters are measured from these, so that a large offset costs no precision.
        outcome_name: what the data may hold beside the action, and what then sets the unit of money.
        gauges: the blocks that play alone never identifies, but only in ways that change no play.
        surplus_needs: why a market may have no consumer surplus, and the cure.
    """

    bound_name: str
    outcome_name: str
    gauges: tuple[str, ...]
    surplus_needs: str
    market: Tensor
    product: Tensor | None
    slots: Tensor
    signal_origin: Tensor
    cost_origin: Tensor

    def __init__(
        self,
        links: Links,
        blocks: Sequence[Block],
        signals: Sequence[str],
        cost_shifters: Sequence[str],
        cost: str,
        conduct: Conduct = 0.0,
    ) -> None:
        """The blocks start with `intercept` and the signals'. The cost shifters' follow the one named `cost`."""
        super().__init__(links.names("firm"), links.numbers("firm").tolist(), blocks, links.labels)
        if conduct != "estimate" and (isinstance(conduct, str) or not (math.isfinite(conduct) and -1 < conduct <= 1)):
            raise InputError(f"conduct must be 'estimate', or a weight above -1 and at most 1, not {conduct!r}")
        self.conduct: Conduct = conduct if conduct == "estimate" else float(conduct)
        self.links, self.markets = links.links, links.names("market")
        self.multiproduct = int(links.numbers("firm", "market").max()) + 1 < len(self.links)
        self.signals, self.cost_shifters = list(signals), list(cost_shifters)
        positions = self.split(torch.arange(len(self.centre)))
        self.cost_blocks = list(positions)[list(positions).index(cost) :][: 1 + len(cost_shifters)]
        self.register_buffer("market", links.numbers("market"), persistent=False)
        product = links.numbers("market", "product") if "product" in links.labels else None
        shared = product is not None and int(product.max()) + 1 < len(product)
        self.register_buffer("product", product if shared else None, persistent=False)
        slots = [positions[block.name][links.numbers(*block.labels)] for block in blocks]
        self.register_buffer("slots", torch.stack(slots), persistent=False)
        self.register_buffer("signal_origin", self.centre.new_zeros(blocks[0].size, len(signals)))
        self.register_buffer("cost_origin", self.centre.new_zeros(len(self.links), len(cost_shifters)))
        self.split(self.centre)["intercept"].fill_(2.0)

    @abstractmethod
    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """[..., markets]."""

    @abstractmethod
    def has_surplus(self, coefficients: Tensor) -> Tensor:
        """Where `consumer_surplus` has a meaning, [markets]."""

    @abstractmethod
    def concave(self, coefficients: Tensor, context: Context) -> Tensor:
        """Whether first-order conditions prove that each link's owner can do no better, [..., links]."""

    @abstractmethod
    def markups(self, coefficients: Tensor, quantity: Tensor, context: Context) -> Tensor:
        """The price less the marginal cost at which each owner would choose to sell these quantities, [..., links]."""

    @abstractmethod
    def elasticities(self, coefficients: Tensor, price: Tensor, quantity: Tensor, context: Context) -> Tensor:
        """Of each link's quantity to its own price, with the other links' actions held, [..., links]."""

    def price_effects(self, coefficients: Tensor, quantity: Tensor, context: Context, links: Tensor) -> Tensor:
        """d the column's quantity / d the row's price, among these links of one period and market, [n, n]."""
        raise NotImplementedError(f"{type(self).__name__} has no demand for each product")

    def cost_at(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Each link's marginal cost at this play, with any tax and shock, [..., links]."""
        return self.outcomes(coefficients, action, context)["marginal_cost"]

    @property
    def money_blocks(self) -> list[str]:
        """The costs that play alone cannot put in money. Where firms set prices, it does give the shifters' effects."""
        return self.cost_blocks[:1] if self.action_name == "price" else [*self.cost_blocks, "quadratic_cost"]

    def changing_hands(self) -> list[dict[str, str]]:
        """The labels of each product that has several links in its market, and coefficients for each."""
        if self.product is None or all(block.labels != self.action_labels for block in self.blocks):
            return []
        counts = Counter(zip(self.action_labels["market"], self.action_labels["product"], strict=True))
        return [{"market": market, "product": product} for (market, product), count in counts.items() if count > 1]

    def by_product(self, values: Tensor, context: Context) -> Tensor:
        """For each link, the value [..., links] of its product, under whichever owner offers it in this context."""
        if self.product is None:
            return values
        return pooled(values.where(self.present(context), 0), self.product)

    def slot(self, block: str) -> Tensor:
        """The position of each link's coefficient in a block, [links]."""
        return self.slots[[each.name for each in self.blocks].index(block)]

    def conduct_weight(self, coefficients: Tensor) -> Tensor:
        """[..., 1]."""
        if self.conduct == "estimate":
            return self.split(coefficients)["conduct"]
        return coefficients.new_full((1,), self.conduct)

    def as_cost_shock(self, coefficients: Tensor, money: Tensor) -> Tensor:
        """The `cost_shock` that adds so much to each link's marginal cost, [..., links]."""
        return money

    def is_joint(self, context: Context) -> bool:
        """Whether any link may care for the profit of another in its market."""
        return self.multiproduct or self.conduct != 0 or "ownership" in context

    def present(self, context: Context) -> Tensor:
        """Whether each link is in its market, [..., links]."""
        return context[self.bound_name] > 0

    def owners(self, context: Context) -> Tensor:
        """The number of each link's owner, from zero, [..., links]."""
        if (owner := context.get("ownership")) is None:
            return self.owner
        if owner.shape[-1:] != self.owner.shape or (owner != owner.long()).any():
            raise InputError(f"'ownership' must be whole numbers of shape [..., {len(self.links)}], one for each link")
        return owner.long() - owner.long().min()

    def sellers(self, context: Context) -> Tensor:
        """One number for each owner in each market, [..., links]."""
        return (self.owners(context) * len(self.markets) + self.market).unique(return_inverse=True)[1]

    def per_market(self, values: Tensor) -> Tensor:
        """Sum [..., links] to [..., markets]."""
        return sum_by(values, self.market, len(self.markets))

    def supply(self, action: Tensor) -> Tensor:
        """For each link, its market's total, [..., links]."""
        return pick(self.per_market(action), self.market)

    def of_rivals(self, values: Tensor) -> Tensor:
        """For each link, the sum over the others in its market, [..., links]."""
        return self.supply(values) - values

    def of_partners(self, values: Tensor, context: Context, conduct: Tensor | float = 0.0) -> Tensor:
        """For each link, the sum over the others in its market, weighted by its care for their profit, [..., links]."""
        owned = pooled(values, self.sellers(context))
        return owned - values + conduct * (self.supply(values) - owned)

    def alike(self, values: Tensor) -> Tensor:
        """Whether each market's values [..., links] agree, [markets]."""
        values = values.reshape(-1, len(self.links))
        market = self.market.expand_as(values)
        least = values.scatter_reduce(1, market, values, "amin", include_self=False).gather(1, market)
        return self.per_market((values - least > (ALIKE - 1) * least.abs()).sum(0)) == 0

    def shifters(self, context: Context) -> tuple[Tensor, Tensor]:
        """The demand and cost shifters, each [..., links, shifters]."""
        signal = entry(context, "signal", self.centre, len(self.links), len(self.signals))
        return signal, entry(context, "cost", self.centre, *self.cost_origin.shape)

    @classmethod
    def from_table(cls, source: Source, *, calibrate: bool = True, conduct: Conduct = 0.0) -> Self:
        """The game whose firms, markets and shifters a table names, calibrated to its units.

        The column `product` counts only if some firm has several rows in one period and market.
        """
        return cls._from_table(source, calibrate, **({"conduct": conduct} if conduct else {}))

    def read(self, table: Source) -> Observations:
        """A link without a row is out of the market. Actions are moved into their bounds."""
        table = read_table(table, action=self.action_name)
        panel = self._panel(table)
        bound = panel.limits(self.bound_name).masked_fill(~panel.present, 0.0)
        shifters = {"signal": panel.shifters(self.signals), "cost": self._cost_shifters(panel)}
        context = {self.bound_name: bound, **shifters, **self._more_context(panel, table)}
        unobserved = torch.zeros_like(bound).masked_fill(panel.present, torch.nan)
        action = panel.values(self.action_name, absent=0.0) if self.action_name in table else unobserved
        feasible = action.nan_to_num()
        feasible = self.feasible_set(context).project(feasible) if feasible.any() else feasible
        if moved := int(((feasible - action).abs() > 1e-7 * action.abs()).sum()):
            plural = "quantities" if self.action_name == "quantity" else f"{self.action_name}s"
            notice = f"{table.name}: {moved:,} {plural} were outside their bounds, and were moved onto them."
            warnings.warn(notice, FitWarning, stacklevel=2)
        outcomes = {}
        if self.outcome_name in table and not (outcome := panel.values(self.outcome_name)).isnan().all():
            outcomes[self.outcome_name] = outcome
        action = torch.where(action.isnan(), action, feasible)
        return Observations(
            context, action, outcomes, periods=panel.periods, rows=panel.rows, calendar=panel.calendar()
        )

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        if self.outcome_name not in batch.outcomes:
            return coefficients
        anchored = self._in_money(coefficients, batch)
        if self.utilities_replaced:  # the rescaling and shift may then change play
            before, after = (self.equilibrium(x, batch.context).action for x in (coefficients, anchored))
            if ((after - before).abs() > 1e-4 * self.action_scale).any():
                notice = f"With these utilities, only the method 'likelihood' learns from the {self.outcome_name}."
                warnings.warn(notice, FitWarning, stacklevel=2)
                return coefficients
        return anchored

    def attributed(
        self, coefficients: Tensor, shocks: Mapping[str, Tensor], seen: Tensor, outcomes: bool
    ) -> Mapping[str, Tensor]:
        """Play alone shows only the net of the two shocks. What a market's links share is then called demand."""
        cost, demand, effects = shocks["cost_shock"], shocks["demand_shock"], self.hidden_shocks
        push = effects["cost_shock"] * cost + effects["demand_shock"] * demand
        told = seen & (demand != 0) if outcomes else seen
        if not outcomes or "firm" not in self.blocks[0].labels:  # a market's links share one demand
            common = demand if outcomes else push / effects["demand_shock"]
            demand = self.supply(common * told) / self.supply(told.to(push)).clamp(min=1)
        return {"demand_shock": demand, "cost_shock": (push - effects["demand_shock"] * demand) / effects["cost_shock"]}

    def reported(self, coefficients: Tensor) -> Tensor:
        """Intercepts and costs where the shifters are zero."""
        blocks, (cost, *cost_effects) = self.split(coefficients), self.cost_blocks
        for name, origin in zip(self.signals, self.signal_origin.T, strict=True):
            blocks["intercept"] = blocks["intercept"] - blocks[name] * origin
        for name, origin in zip(cost_effects, self.cost_origin.T, strict=True):
            blocks[cost] = blocks[cost] - blocks[name] * origin
        return self.join(blocks)

    def arguments(self) -> dict[str, Any]:
        arguments = {"links": self.links, "signals": self.signals, "cost_shifters": self.cost_shifters}
        return arguments | ({"conduct": self.conduct} if self.conduct else {})

    @classmethod
    def _from_table(cls, source: Source, calibrate: bool, *options: object, **named: Any) -> Self:
        table = read_table(source, action=cls.action_name)
        table.require("period", "firm", cls.action_name)
        columns, (signals, costs) = LINK_COLUMNS[: 3 if _has_several_products(table) else 2], shifters_in(table)
        instruments = _instruments_in(table) if cls.outcome_name in table else []
        arguments: list[Any] = [links_in(table, columns), signals, costs + instruments, *options]
        game = cls(*arguments, **named)
        return game.calibrated(game.read(table).batch) if calibrate else game

    def _panel(self, table: Table) -> Panel:
        return Panel(table, self.links, list(self.action_labels))

    def _cost_shifters(self, panel: Panel) -> Tensor:
        """An instrument moves play as a cost shifter does. Where a table lacks it, it is at its origin."""
        given = [name in panel.table or not name.startswith(INSTRUMENT) for name in self.cost_shifters]
        if all(given):
            return panel.shifters(self.cost_shifters)
        shifters = self.cost_origin.cpu().double() * panel.present[..., None]
        shifters[..., given] = panel.shifters(list(compress(self.cost_shifters, given)))
        return shifters

    def _in_money(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """What `anchor` makes of coefficients when the outcome is observed."""
        return coefficients

    def _more_context(self, panel: Panel, table: Table) -> Context:
        """What `read` adds to the bound and the shifters."""
        return {}


def shifters_in(table: Table) -> tuple[list[str], list[str]]:
    """The columns that shift demand, and those that shift costs."""
    return ["signal"] * ("signal" in table) + columns_like(table, "signal"), columns_like(table, "cost")


def _instruments_in(table: Table) -> list[str]:
    """Only columns that are full of numbers: another, such as `instrument_type`, is none of ours."""
    probe, found = copy.copy(table), []
    probe.used = set()
    for name in columns_like(table, "instrument"):
        with suppress(InputError):
            found += [name] * bool(np.isfinite(probe.numbers(name)).all())
    return found


def _has_several_products(table: Table) -> bool:
    if "product" not in table:
        return False
    return len(table.distinct("period", "firm", *["market"] * ("market" in table))[1]) < len(table)


def under_conduct(game: Game, conduct: Conduct | None) -> Game:
    """The game under this conduct, not yet calibrated. None leaves it as it is."""
    if conduct is None or conduct == getattr(game, "conduct", None):
        return game
    if not isinstance(game, Market):
        raise InputError(f"conduct is for firms in markets, and a {type(game).__name__} game has none")
    arguments: dict[str, Any] = game.arguments() | {"conduct": conduct}
    return type(game)(**arguments).to(game.centre.device)


def as_market(game: Game) -> Market | None:
    """The game, if it answers for exits, taxes and mergers. With other utilities, its formulas no longer do."""
    return game if isinstance(game, Market) and not game.utilities_replaced else None
