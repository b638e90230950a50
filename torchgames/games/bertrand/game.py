"""Price competition between differentiated products, with linear demand."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.panel import Link, Panel, columns_like, links_in
from torchgames.data.table import Source, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.arguments import entry
from torchgames.games.base import Block, Game
from torchgames.games.bertrand import calibration
from torchgames.games.bertrand.clearing import settle_prices
from torchgames.games.cournot.game import MAX_FIRMS_PER_MARKET
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import AggregativeJacobian, Jacobian, Markets, sum_by
from torchgames.solvers.result import Equilibrium


class Terms(NamedTuple):
    """Each link's economics, [..., links]. It sells demand − slope · price, at a marginal cost of cost / slope."""

    demand: Tensor
    cross: Tensor
    slope: Tensor
    cost: Tensor


class Bertrand(Game):
    """Firms set prices in the markets that they are linked to.

    At price p, with demand shifters s and cost shifters z, a link sells q and earns (p − m) q, where

        q = intercept + δ · s + absence · (the number of rivals that are out) + cross · Σ rivals' prices − slope · p,
        m = (scaled_cost + κ · z) / slope.

    Costs are held multiplied by the slope, which makes profit linear in the coefficients, up to a term that the
    firm's own price does not move; `marginal_costs` divides them again. A rival that is out counts at its usual price.

    The context holds:
        price_cap: [..., links]. Infinite for no bound, zero for a link that is out of the market.
        signal, cost: the shifters, [..., links, shifters], if the game has any.

    Args:
        links: the (firm, market) pairs.
        signals, cost_shifters: the names of the shifters. Each gets a block, named as it is or `scaled_NAME`.
    """

    action_name = "price"
    market: Tensor
    usual_price: Tensor
    rival_count: Tensor
    rival_prices: Tensor
    signal_origin: Tensor
    cost_origin: Tensor

    def __init__(
        self, links: Sequence[Link], signals: Sequence[str] = ("signal",), cost_shifters: Sequence[str] = ()
    ) -> None:
        links = [(str(firm), str(market)) for firm, market in links]
        if not links or len(set(links)) < len(links):
            raise InputError("a Bertrand game needs at least one link, and each (firm, market) pair only once")
        by_link = {"firm": [firm for firm, _ in links], "market": [market for _, market in links]}
        firms, markets = ({name: at for at, name in enumerate(dict.fromkeys(names))} for names in by_link.values())
        cost_blocks = [f"scaled_{name}" for name in ("cost", *cost_shifters)]
        blocks = [
            *(Block(name, len(links), labels=by_link) for name in ("intercept", *signals, "absence", "cross")),
            # Prices say nothing about the slope, so mirror descent leaves all of it in place.
            Block("slope", len(links), positive=True, floor=1.0, labels=by_link),
            *(Block(name, len(links), labels=by_link) for name in cost_blocks),
        ]
        super().__init__(list(firms), [firms[firm] for firm, _ in links], blocks, by_link)
        self.links, self.markets, self.cost_blocks = links, list(markets), cost_blocks
        self.signals, self.cost_shifters = list(signals), list(cost_shifters)
        self.register_buffer("market", torch.tensor([markets[market] for _, market in links]), persistent=False)
        self.register_buffer("usual_price", self.centre.new_zeros(len(links)))
        # The intercept and cost hold at these origins: so many rivals, whose usual prices count as this sum, and these
        # shifters. That frees them from the other coefficients, and keeps their meaning when a firm joins a stream.
        self.register_buffer("rival_count", self.of_rivals(torch.ones_like(self.usual_price)))
        self.register_buffer("rival_prices", self.centre.new_zeros(len(links)))
        self.register_buffer("signal_origin", self.centre.new_zeros(len(links), len(signals)))
        self.register_buffer("cost_origin", self.centre.new_zeros(len(links), len(cost_shifters)))
        self.split(self.centre)["intercept"].fill_(2.0)

    @classmethod
    def from_table(cls, source: Source, *, calibrate: bool = True) -> Self:
        """The game whose firms, markets and shifters a table names, calibrated to its units."""
        table = read_table(source, action=cls.action_name)
        table.require("period", "firm", "price")
        signals = ["signal"] * ("signal" in table) + columns_like(table, "signal")
        game = cls(links_in(table), signals, columns_like(table, "cost"))
        return game.calibrated(game.read(table).batch) if calibrate else game

    def marginal_costs(self, coefficients: Tensor) -> dict[str, Tensor]:
        """In money, each [..., links]: `cost` where the cost shifters are zero, and by name the effect of each.

        Prices alone identify the effects. The level needs quantities too.
        """
        blocks = self.split(self.reported(coefficients))
        return {name.removeprefix("scaled_"): blocks[name] / blocks["slope"] for name in self.cost_blocks}

    def derived(self, coefficients: Tensor) -> dict[str, tuple[str, Tensor]]:
        return {name: (f"scaled_{name}", values) for name, values in self.marginal_costs(coefficients).items()}

    def of_rivals(self, values: Tensor) -> Tensor:
        """For each link, the sum over the others in its market, [..., links]."""
        return sum_by(values, self.market, len(self.markets))[..., self.market] - values

    def shifters(self, context: Context) -> tuple[Tensor, Tensor]:
        """The demand and cost shifters, each [..., links, shifters]."""
        signal = entry(context, "signal", self.centre, *self.signal_origin.shape)
        return signal, entry(context, "cost", self.centre, *self.cost_origin.shape)

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        demand, _, slope, cost = self._terms(coefficients, rivals, context)
        return self.per_player(own * (demand + cost - slope * own))

    def gains(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        demand, _, slope, cost = self._terms(coefficients, action, context)
        return self.per_player((deviation - action) * (demand + cost - slope * (deviation + action)))

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        demand, _, slope, cost = self._terms(coefficients, action, context)
        return 2 * slope * action - demand - cost

    def feasible_set(self, context: Context) -> Polyhedron:
        cap = entry(context, "price_cap", self.centre, len(self.links))
        return Polyhedron(torch.zeros_like(cap), cap)

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        demand, _, slope, cost = self._terms(coefficients, action, context)
        curvature = (2 * slope).clamp(min=torch.finfo(slope.dtype).tiny ** 0.5)  # zero sends a price to a bound
        return self.feasible_set(context).project((demand + cost) / curvature)

    def linear_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """With no cap a linear utility has no maximum, so a price may then go as far as twice what it is, or its best
        response if that is further."""
        cap, far = context["price_cap"], self.best_response(coefficients, action, context).maximum(2 * action)
        bounded = Polyhedron(torch.zeros_like(far), cap.where(cap.isfinite(), far))
        return bounded.maximise(-self.pseudo_gradient(coefficients, action, context))

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        feasible = self.feasible_set(context)
        return self._settle(coefficients, context, feasible.lower, feasible.upper)

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Unobserved prices are the equilibrium among themselves, given the observed ones."""
        missing = action.isnan()
        if not missing.any():
            return action
        upper = torch.where(missing, context["price_cap"], action)
        return self._settle(coefficients, context, action.nan_to_num(), upper).action

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """Each link's `quantity`, `marginal_cost` and `profit`."""
        demand, _, slope, cost = self._terms(coefficients, action, context)
        quantity = (demand - slope * action) * (context["price_cap"] > 0)
        marginal_cost = (cost / slope).expand_as(quantity)
        return {"quantity": quantity, "marginal_cost": marginal_cost, "profit": (action - marginal_cost) * quantity}

    def overshoot(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        demand, cross, slope, cost = self._terms(coefficients, action, context)
        held = (action == 0) ^ (action == context["price_cap"])
        return (demand + cost - 2 * slope * action) / (2 * slope + cross) * held

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        return self.leaky_jacobian(coefficients, action, context, outcomes, torch.zeros_like(action))

    def leaky_jacobian(
        self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str], leak: Tensor
    ) -> Jacobian:
        if set(outcomes) - {"quantity"}:
            return super().jacobian(coefficients, action, context, outcomes)
        blocks, cap = self.split(coefficients), context["price_cap"]
        slope, cross = blocks["slope"], blocks["cross"]
        of_demand, of_cost = self._regressors(action, context)
        free = ((action > 0) & (action < cap)).to(action)
        beyond = self.overshoot(coefficients, action, context) if leak.any() else 0 * action
        response = free.lerp(torch.ones_like(free), leak) / (2 * slope + cross)
        terms = (*of_demand[:-1], of_demand[-1] - beyond, -2 * (action + beyond), *of_cost)
        direct = [torch.stack(torch.broadcast_tensors(*terms), 1) * response.unsqueeze(1)]
        pull = [-cross * response]
        if outcomes:
            sales = torch.stack(torch.broadcast_tensors(*of_demand, -action, *[0 * action] * len(of_cost)), 1)
            direct.append((sales - (slope + cross) * direct[0] * free.unsqueeze(1)) * (cap > 0).unsqueeze(-2))
            pull.append((-cross - (slope + cross) * pull[0] * free) * (cap > 0))
        return AggregativeJacobian(self._sparsity, torch.stack(direct, 1), torch.stack(pull, 1), free)

    def read(self, table: Source) -> Observations:
        """A link without a row is out of the market. Prices are moved into their bounds."""
        table = read_table(table, action=self.action_name)
        panel = Panel(table, self.links)
        cap = panel.limits("price_cap").masked_fill(~panel.present, 0.0)
        context = {"price_cap": cap, "signal": panel.shifters(self.signals), "cost": panel.shifters(self.cost_shifters)}
        if features := columns_like(table, "feature"):
            context["features"] = panel.shifters(features)
        unobserved = torch.zeros_like(cap).masked_fill(panel.present, torch.nan)
        price = panel.values("price", absent=0.0) if "price" in table else unobserved
        if moved := int(((price < 0) | (price > cap)).sum()):
            notice = f"{table.name}: {moved:,} prices were outside their bounds, and were moved onto them."
            warnings.warn(notice, FitWarning, stacklevel=2)
        outcomes = {}
        if "quantity" in table and not (quantity := panel.values("quantity")).isnan().all():
            outcomes["quantity"] = quantity
        return Observations(context, price.clamp(min=0).minimum(cap), outcomes, periods=panel.periods, rows=panel.rows)

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        game = copy.copy(self)
        game._buffers = {**self._buffers, **calibration.reference(self, batch, keep)}
        return game

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return calibration.in_quantities(self, coefficients, batch) if "quantity" in batch.outcomes else coefficients

    def reported(self, coefficients: Tensor) -> Tensor:
        """Intercepts and costs where no rival is out, and the shifters and rivals' prices are zero."""
        blocks = self.split(coefficients)
        joined = self.of_rivals(torch.ones_like(self.rival_count)) - self.rival_count
        origins = [*self.signal_origin.T, joined, self.of_rivals(self.usual_price) - self.rival_prices]
        for name, origin in zip([*self.signals, "absence", "cross"], origins, strict=True):
            blocks["intercept"] = blocks["intercept"] - blocks[name] * origin
        for name, origin in zip(self.cost_blocks[1:], self.cost_origin.T, strict=True):
            blocks["scaled_cost"] = blocks["scaled_cost"] - blocks[name] * origin
        return self.join(blocks)

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        return calibration.reasons(self, batch)

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("links", "signals", "cost_shifters")}

    @cached_property
    def _sparsity(self) -> Markets:
        if (firms := int(self.market.bincount().max())) > MAX_FIRMS_PER_MARKET:
            raise InputError(f"a market has {firms:,} firms, too many for the likelihood; use the method 'sub'")
        slots = torch.arange(len(self.centre), device=self.market.device).view(len(self.blocks), -1)
        return Markets(self.market, slots, len(self.centre))

    def _regressors(self, prices: Tensor, context: Context) -> tuple[list[Tensor], list[Tensor]]:
        """What the blocks before the slope multiply in demand, and those after it in cost."""
        signal, cost = self.shifters(context)
        present, one = (context["price_cap"] > 0).to(prices), torch.ones_like(self.usual_price)
        rivals = self.of_rivals(prices - present * self.usual_price) + self.rival_prices
        of_demand = [one, *(signal - self.signal_origin).unbind(-1), self.rival_count - self.of_rivals(present), rivals]
        return of_demand, [one, *(cost - self.cost_origin).unbind(-1)]

    def _terms(self, coefficients: Tensor, prices: Tensor, context: Context) -> Terms:
        of_demand, of_cost = self._regressors(prices, context)
        blocks, count = list(self.split(coefficients).values()), len(of_demand)
        demand, cost = _combine(blocks[:count], of_demand), _combine(blocks[count + 1 :], of_cost)
        return Terms(demand, blocks[count - 1], blocks[count], cost)

    def _settle(self, coefficients: Tensor, context: Context, lower: Tensor, upper: Tensor) -> Equilibrium:
        demand, cross, slope, cost = self._terms(coefficients, torch.zeros_like(self.usual_price), context)
        cross = cross * (self.market.bincount() > 1)[self.market]
        stiffness = (2 * slope + cross).where(2 * slope + cross > 0, torch.nan)
        return settle_prices((demand + cost) / stiffness, cross / stiffness, lower, upper, self.market, self.markets)


def _combine(weights: Sequence[Tensor], values: Sequence[Tensor]) -> Tensor:
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total = torch.addcmul(total, weight, value)
    return total
