"""Networked Cournot competition."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, get_args

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.panel import Link, columns_like, links_in
from torchgames.data.table import Source, read_table
from torchgames.errors import InputError
from torchgames.games.base import Block, Game
from torchgames.games.cournot import calibration, identification, reading
from torchgames.games.cournot.clearing import clear_markets
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import AggregativeJacobian, Jacobian, Markets, pick, sum_by
from torchgames.solvers.result import Equilibrium

Oracle = Literal["closed-form", "cvxpylayers"]

FLOOR = 0.1
MAX_FIRMS_PER_MARKET = 1_000


class Terms(NamedTuple):
    """Each link's economics in a context, [..., links]."""

    demand: Tensor
    slope: Tensor
    cost: Tensor
    quadratic_cost: Tensor


class Cournot(Game):
    """Firms choose quantities in the markets that they are linked to.

    On link (i, k), with demand shifters s, cost shifters z and market supply Q_k, firm i earns

        x (intercept_k + δ_k · s − slope_ik Q_k) − x (cost_ik + κ_ik · z) − quadratic_cost_i x² / 2.

    The context holds:
        capacity: [..., links]. Infinite for no bound, zero for a link that is out of the market.
        signal, cost: the shifters, [..., links, shifters], if the game has any.
        firm_capacity: optional, a bound on each firm's total, [..., firms].
        market_capacity: optional, a bound on each market's total that its firms share, [..., markets].

    Args:
        links: the (firm, market) pairs.
        signals, cost_shifters: the names of the shifters, each of which gets a block of coefficients.
        oracle: how best responses are found. By default in closed form, unless there is a firm-wide capacity.
    """

    action_name = "quantity"
    stable = True
    market: Tensor
    slots: Tensor
    markup_slots: Tensor
    signal_origin: Tensor
    cost_origin: Tensor
    typical_action: Tensor

    def __init__(
        self,
        links: Sequence[Link],
        signals: Sequence[str] = ("signal",),
        cost_shifters: Sequence[str] = (),
        oracle: Oracle | None = None,
    ) -> None:
        links = [(str(firm), str(market)) for firm, market in links]
        if not links or len(set(links)) < len(links):
            raise InputError("a Cournot game needs at least one link, and each (firm, market) pair only once")
        if oracle not in (None, *get_args(Oracle)):
            raise InputError(f"unknown oracle '{oracle}'; choose from {', '.join(get_args(Oracle))}")
        by_link = {"firm": [firm for firm, _ in links], "market": [market for _, market in links]}
        (firms, owner), (markets, market) = _numbered(by_link["firm"]), _numbered(by_link["market"])
        blocks = [
            *(Block(name, len(markets), labels={"market": markets}) for name in ("intercept", *signals)),
            Block("slope", len(links), positive=True, floor=FLOOR, labels=by_link),
            *(Block(name, len(links), labels=by_link) for name in ("cost", *cost_shifters)),
            Block("quadratic_cost", len(firms), positive=True, floor=FLOOR, labels={"firm": firms}),
        ]
        super().__init__(firms, owner, blocks, by_link)
        self.links, self.markets, self.oracle = links, markets, oracle
        self.signals, self.cost_shifters = list(signals), list(cost_shifters)
        self.register_buffer("market", torch.tensor(market), persistent=False)
        positions = self.split(torch.arange(len(self.centre))).values()
        members = [self.market] * (1 + len(signals)) + [slice(None)] * (2 + len(cost_shifters)) + [self.owner]
        slots = torch.stack([block[member] for block, member in zip(positions, members, strict=True)])
        self.register_buffer("slots", slots, persistent=False)
        # Each link's slope and then its quadratic cost, above the cost that makes up for a change in them.
        slope, cost, *_, quadratic_cost = slots[1 + len(signals) :]
        markup_slots = torch.stack([torch.cat([slope, quadratic_cost]), cost.repeat(2)])
        self.register_buffer("markup_slots", markup_slots, persistent=False)
        # Shifters are measured from these origins, so that a large offset costs no precision.
        self.register_buffer("signal_origin", self.centre.new_zeros(len(markets), len(signals)))
        self.register_buffer("cost_origin", self.centre.new_zeros(len(links), len(cost_shifters)))
        self.register_buffer("typical_action", self.centre.new_zeros(len(links)))
        self.split(self.centre)["intercept"].fill_(2.0)

    @classmethod
    def from_table(cls, source: Source, oracle: Oracle | None = None, *, calibrate: bool = True) -> Self:
        """The game whose firms, markets and shifters a table names, calibrated to its units."""
        table = read_table(source)
        table.require("period", "firm", "quantity")
        signals = ["signal"] * ("signal" in table) + columns_like(table, "signal")
        game = cls(links_in(table), signals, columns_like(table, "cost"), oracle)
        return game.calibrated(game.read(table).batch) if calibrate else game

    def terms(self, coefficients: Tensor, context: Context) -> Terms:
        """The demand intercept and linear cost with their shifters applied, the slope and the quadratic cost."""
        by_slot = pick(coefficients, self.slots.view(-1)).split(len(self.links), -1)
        demand, *signal_effects = by_slot[: 1 + len(self.signals)]
        slope, cost, *cost_effects, quadratic_cost = by_slot[1 + len(self.signals) :]
        signals, cost_shifters = self._shifters(context)
        for effect, shifter in zip(signal_effects, signals, strict=True):
            demand = torch.addcmul(demand, effect, shifter)
        for effect, shifter in zip(cost_effects, cost_shifters, strict=True):
            cost = torch.addcmul(cost, effect, shifter)
        return Terms(demand, slope, cost, quadratic_cost)

    def per_market(self, values: Tensor) -> Tensor:
        """Sum [..., links] to [..., markets]."""
        return sum_by(values, self.market, len(self.markets))

    def supply(self, action: Tensor) -> Tensor:
        """For each link, its market's total, [..., links]."""
        return pick(self.per_market(action), self.market)

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, rivals, context)
        return self.per_player(own * (margin - curvature / 2 * own))

    def gains(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, action, context)
        return self.per_player((deviation - action) * (margin - curvature / 2 * (deviation + action)))

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, action, context)
        return curvature * action - margin

    def feasible_set(self, context: Context) -> Polyhedron:
        upper = context["capacity"]
        groups = {"firm_capacity": self.owner, "market_capacity": self.market}
        if not (shared := [name for name in groups if name in context]):
            return Polyhedron(torch.zeros_like(upper), upper)
        matrix = torch.cat([torch.nn.functional.one_hot(groups[name]).T for name in shared]).to(upper)
        return Polyhedron(torch.zeros_like(upper), upper, matrix, torch.cat([context[name] for name in shared], -1))

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, action, context)
        upper = self._room(action, context)
        if self._closed_form(context):
            return _divide(margin, curvature).clamp(min=0).minimum(upper)
        from torchgames.games.cournot.layer import solve_firms  # cvxpy is slow to import

        return solve_firms(margin, curvature, upper, context.get("firm_capacity"), self.owner, self.players)

    def linear_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """With no capacity a linear utility has no maximum, so a link may then go as far as twice its market's
        supply, or its best response if that is further."""
        upper = self._room(action, context)
        if "firm_capacity" in context:
            upper = upper.minimum(context["firm_capacity"][..., self.owner])
        if upper.isinf().any():
            far = self.best_response(coefficients, action, context).maximum(2 * self.supply(action))
            upper = torch.where(upper.isinf(), far, upper)
        own = {name: value for name, value in context.items() if name != "market_capacity"}
        feasible = replace(self.feasible_set(own), upper=upper)
        return feasible.maximise(-self.pseudo_gradient(coefficients, action, context))

    def has_quick_subgradient(self, context: Context) -> bool:
        return self._closed_form(context)

    def subgradient(self, action: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        if not self._closed_form(context):
            return super().subgradient(action, context)
        signals, cost_shifters = self._shifters(context)
        fixed = [action, self._room(action, context), self.supply(action).sub_(action), *signals]
        fixed += [-shifter for shifter in cost_shifters]
        if action.ndim > 2:  # with periods first, sums over them run along contiguous memory
            fixed = [values.expand_as(action).movedim(-2, 0).contiguous() for values in fixed]
        observed, upper, rivals, *shifters = fixed
        split, slots = len(signals), self.slots.flatten()
        response, scratch, lower = torch.empty_like(observed), torch.empty_like(observed), observed.new_zeros(())

        def at(coefficients: Tensor) -> Tensor:
            by_slot = pick(coefficients, slots).unflatten(-1, self.slots.shape).movedim(-2, 0).contiguous()
            curvature = by_slot[-1].add(by_slot[1 + split], alpha=2).clamp_(min=torch.finfo(by_slot.dtype).tiny ** 0.5)
            scaled = by_slot.div_(curvature).unbind()
            slope, cost, *cost_effects, _ = scaled[1 + split :]
            torch.addcmul(scaled[0] - cost, slope, rivals, value=-1, out=response)
            for effect, shifter in zip((*scaled[1 : 1 + split], *cost_effects), shifters, strict=True):
                response.addcmul_(effect, shifter)
            change = response.clamp_(lower, upper).sub_(observed)
            moved = change.sum(0)
            crowding, *shifted = (torch.mul(change, other, out=scratch).sum(0) for other in (rivals, *shifters))
            squares = torch.add(change, observed, alpha=2, out=scratch).mul_(change).sum(0)
            by_link = [moved, *shifted[:split], -crowding - squares, -moved, *shifted[split:], squares / -2]
            return sum_by(torch.cat(by_link, -1), slots, coefficients.shape[-1]) / len(observed)

        return at

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        if _has_joint_limits(context):
            return super().equilibrium(coefficients, context)
        capacity = context["capacity"]
        return self._clear(coefficients, context, torch.zeros_like(capacity), capacity)

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Unobserved links play the equilibrium among themselves, given the observed ones."""
        if not math.isnan(action.detach().sum()):  # one pass, for the usual case
            return action
        if _has_joint_limits(context):
            return super().complete(coefficients, action, context)
        upper = torch.where(action.isnan(), context["capacity"], action)
        return self._clear(coefficients, context, action.nan_to_num(), upper).action

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """Each link's `price` and `profit`."""
        terms = self.terms(coefficients, context)
        price = terms.demand - terms.slope * self.supply(action)
        return {"price": price, "profit": action * (price - terms.cost - terms.quadratic_cost / 2 * action)}

    def overshoot(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if _has_joint_limits(context):
            return torch.zeros_like(action)
        demand, slope, cost, quadratic_cost = self.terms(coefficients, context)
        wanted = _divide(demand - cost - slope * self.supply(action), slope + quadratic_cost)
        return (wanted - action) * ((action == 0) ^ (action == context["capacity"]))

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        return self.leaky_jacobian(coefficients, action, context, outcomes, torch.zeros_like(action))

    def leaky_jacobian(
        self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str], leak: Tensor
    ) -> Jacobian:
        if _has_joint_limits(context) or set(outcomes) - {"price"}:
            return super().jacobian(coefficients, action, context, outcomes)
        slope, quadratic_cost = coefficients[self.slots[[1 + len(self.signals), -1]]]
        signals, cost_shifters = self._shifters(context)
        supply, one = self.supply(action), torch.ones_like(action)
        free = ((action > 0) & (action < context["capacity"])).to(action)
        wanted = action + self.overshoot(coefficients, action, context) if leak.any() else action
        response = free.lerp(one, leak) / (slope + quadratic_cost)
        costs = [-term for term in (one, *cost_shifters, wanted)]
        direct = [torch.stack([one, *signals, -supply - wanted, *costs], 1) * response.unsqueeze(1)]
        pull = [slope * response]
        if outcomes:
            direct.append(torch.stack([one, *signals, -supply, *[0 * one] * len(costs)], 1))
            pull.append(slope * one)
        return AggregativeJacobian(self._sparsity, torch.stack(direct, 1), torch.stack(pull, 1), free)

    def read(self, table: Source) -> Observations:
        return reading.read(self, read_table(table))

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        game = copy.copy(self)
        game._buffers = {**self._buffers, **calibration.reference(self, batch, keep)}
        return game

    def compensated(self, change: Tensor) -> Tensor:
        typical, (curvature, cost) = self.typical_action, self.markup_slots.unbind()
        markups = torch.cat([self.supply(typical) + typical, typical]).neg_()
        return change.index_add(-1, cost, change.index_select(-1, curvature) * markups)

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return calibration.in_money(self, coefficients, batch) if "price" in batch.outcomes else coefficients

    def reported(self, coefficients: Tensor) -> Tensor:
        """Intercepts and costs where the shifters are zero."""
        blocks = self.split(coefficients)
        for name, origin in zip(self.signals, self.signal_origin.T, strict=True):
            blocks["intercept"] = blocks["intercept"] - blocks[name] * origin
        for name, origin in zip(self.cost_shifters, self.cost_origin.T, strict=True):
            blocks["cost"] = blocks["cost"] - blocks[name] * origin
        return self.join(blocks)

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        return identification.reasons(self, batch)

    def only_bounded(self, coefficients: Tensor, batch: Batch) -> dict[int, str]:
        return identification.only_bounded(self, coefficients, batch)

    def arguments(self) -> dict[str, Any]:
        names = ("links", "signals", "cost_shifters", "oracle")
        return {name: getattr(self, name) for name in names}

    @cached_property
    def _sparsity(self) -> Markets:
        if (firms := int(self.market.bincount().max())) > MAX_FIRMS_PER_MARKET:
            raise InputError(
                f"a market has {firms:,} firms, above the likelihood's limit of {MAX_FIRMS_PER_MARKET:,}; "
                "use the method 'sub', or pool the smallest firms"
            )
        return Markets(self.market, self.slots, len(self.centre))

    def _shifters(self, context: Context) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        origin = self.signal_origin.index_select(0, self.market)
        signals = (context["signal"] - origin).unbind(-1) if self.signals else ()
        return signals, (context["cost"] - self.cost_origin).unbind(-1) if self.cost_shifters else ()

    def _own_problem(self, coefficients: Tensor, rivals: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """(m, h) such that a link earns m x − h x² / 2 against its rivals."""
        demand, slope, cost, quadratic_cost = self.terms(coefficients, context)
        return demand - cost - slope * (self.supply(rivals) - rivals), 2 * slope + quadratic_cost

    def _room(self, action: Tensor, context: Context) -> Tensor:
        """Each link's upper bound, given what its rivals take of a market-wide cap."""
        if "market_capacity" not in context:
            return context["capacity"]
        spare = (context["market_capacity"] - self.per_market(action)).clamp(min=0)
        return context["capacity"].minimum(action + spare[..., self.market])

    def _closed_form(self, context: Context) -> bool:
        if self.oracle == "closed-form" and "firm_capacity" in context:
            raise InputError("a firm-wide capacity has no closed-form best response; use the oracle 'cvxpylayers'")
        return self.oracle != "cvxpylayers" and "firm_capacity" not in context

    def _clear(self, coefficients: Tensor, context: Context, lower: Tensor, upper: Tensor) -> Equilibrium:
        demand, slope, cost, quadratic_cost = self.terms(coefficients, context)
        stiffness = slope + quadratic_cost
        reach, pull = _divide(demand - cost, stiffness), _divide(slope, stiffness)
        return clear_markets(reach, pull, lower, upper, self.market, len(self.markets))


def _numbered(names: Sequence[str]) -> tuple[list[str], list[int]]:
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return list(numbers), [numbers[name] for name in names]


def _has_joint_limits(context: Context) -> bool:
    return "firm_capacity" in context or "market_capacity" in context


def _divide(numerator: Tensor, curvature: Tensor) -> Tensor:
    """Zero curvature sends a link to a bound, rather than to NaN."""
    return numerator / curvature.clamp(min=torch.finfo(curvature.dtype).tiny ** 0.5)
