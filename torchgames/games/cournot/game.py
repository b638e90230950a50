"""Networked Cournot competition."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, get_args

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.data.panel import Link, Panel
from torchgames.data.table import Source, Table
from torchgames.errors import InputError
from torchgames.games.cournot import calibration, identification
from torchgames.games.cournot.capacity import tightness
from torchgames.games.cournot.plants import plants
from torchgames.games.markets.compiled import Affine, known, multipliers
from torchgames.games.markets.linear import LinearMarket, shifted
from torchgames.games.markets.links import Links
from torchgames.games.markets.market import ALIKE, Conduct
from torchgames.kernels.descent import Deviations
from torchgames.solvers.aggregative import Conditions, divide
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import pick, sum_by

Oracle = Literal["closed-form", "cvxpylayers"]

FLOOR = 0.1
CHANGES = ("tax", "demand_shock", "cost_shock")  # the fused subgradient knows none of these


class Terms(NamedTuple):
    """Each link's economics in a context, [..., links]."""

    demand: Tensor
    slope: Tensor
    cost: Tensor
    quadratic_cost: Tensor


class Cournot(LinearMarket):
    """Firms choose how much to sell. Each (firm, market) pair is a link, and has one quantity.

    On link (i, k), with demand shifters s, cost shifters z and market supply Q_k, firm i earns

        x (intercept_k + δ_k · s − slope_ik Q_k) − x (cost_ik + κ_ik · z) − quadratic_cost_i x² / 2.

    Where calibration finds that a firm's output follows its capacity, the last term is multiplied by
    `usual_capacity` / capacity. That buffer, like `quadratic_cost`, has a value for each firm, or for each link if the
    links name products or plants. It is zero for the others.

    The context is a `Market`'s, with the bound `capacity`, and:
        firm_capacity: optional, a bound on each firm's total, [..., firms].
        market_capacity: optional, a bound on each market's total that its firms share, [..., markets].

    Args:
        links: the (firm, market) pairs, or (firm, market, product).
        signals, cost_shifters: the names of the shifters, each of which gets a block of coefficients.
        oracle: how best responses are found. By default in closed form, unless there is a firm-wide capacity.
        conduct: the weight on rivals' profit, or "estimate".
    """

    action_name, bound_name, outcome_name = "quantity", "capacity", "price"
    stable, may_vanish = True, ("quadratic_cost",)
    hidden_shocks: Mapping[str, float] = {"demand_shock": 1.0, "cost_shock": -1.0}
    joint_limits = ("firm_capacity", "market_capacity")
    closed_forms = (*LinearMarket.closed_forms, "subgradient", "has_quick_subgradient")
    gauges = ("intercept", "cost")
    remedy = "Coefficients must be finite, and slope plus quadratic cost positive; a collapsed fit has neither."
    surplus_needs = (
        f"the firms' slopes there differ by over {ALIKE - 1:.0%}, so they share no demand curve. To have it, fit "
        "with one slope per market: --restrict parameter=slope,tie=market"
    )
    _in_money = calibration.in_money
    markup_slots: Tensor
    typical_action: Tensor
    usual_capacity: Tensor

    def __init__(
        self,
        links: Sequence[Link],
        signals: Sequence[str] = ("signal",),
        cost_shifters: Sequence[str] = (),
        oracle: Oracle | None = None,
        conduct: Conduct = 0.0,
    ) -> None:
        network = Links(links, "Cournot")
        if oracle not in (None, *get_args(Oracle)):
            raise InputError(f"unknown oracle '{oracle}'; choose from {', '.join(get_args(Oracle))}")
        blocks = [
            *(network.block(name, ["market"]) for name in ("intercept", *signals)),
            network.block("slope", positive=True, floor=FLOOR),
            *(network.block(name) for name in ("cost", *cost_shifters)),
            network.block(
                "quadratic_cost", None if "product" in network.labels else ["firm"], positive=True, floor=FLOOR
            ),
        ]
        super().__init__(network, blocks, signals, cost_shifters, "cost", conduct)
        self.oracle = oracle
        # Each link's slope and then its quadratic cost, above the cost that makes up for a change in them.
        slope, cost, *_, quadratic_cost = self.slots[1 + len(signals) :]
        markup_slots = torch.stack([torch.cat([slope, quadratic_cost]), cost.repeat(2)])
        self.register_buffer("markup_slots", markup_slots, persistent=False)
        self.register_buffer("typical_action", self.centre.new_zeros(len(links)))
        self.register_buffer("usual_capacity", self.centre.new_zeros(blocks[-1].size))

    @classmethod
    def from_table(
        cls, source: Source, oracle: Oracle | None = None, *, calibrate: bool = True, conduct: Conduct = 0.0
    ) -> Self:
        """The game whose firms, markets and shifters a table names, calibrated to its units."""
        return cls._from_table(source, calibrate, oracle, **({"conduct": conduct} if conduct else {}))

    def terms(self, coefficients: Tensor, context: Context) -> Terms:
        """The demand intercept and linear cost with all that shifts them, the slope and the quadratic cost."""
        by_slot = pick(coefficients, self.slots.view(-1)).split(len(self.links), -1)
        demand, *signal_effects = by_slot[: 1 + len(self.signals)]
        slope, cost, *cost_effects, quadratic_cost = by_slot[1 + len(self.signals) :]
        signals, cost_shifters = self._shifters(context)
        demand = shifted(demand, signal_effects, signals, context.get("demand_shock"))
        cost = shifted(cost, cost_effects, cost_shifters, context.get("cost_shock"), context.get("tax"))
        return Terms(demand, slope, cost, self._per_capacity(quadratic_cost, context))

    def conditions(self, coefficients: Tensor, context: Context) -> Conditions:
        demand, slope, cost, quadratic_cost = self.terms(coefficients, context)
        return Conditions(demand - cost, slope + quadratic_cost, slope)

    def forms(self, context: Context) -> tuple[Affine, Affine]:
        signals, cost_shifters = self._shifters(context)
        demand = multipliers(["intercept", *self.signals], 1.0, *signals)
        cost = multipliers(self.cost_blocks, -1.0, *(-shifter for shifter in cost_shifters))
        own = {"slope": 1.0, "quadratic_cost": self._tightness(context)}
        marginal = Affine(demand | cost, own, {"slope": 1.0}, known(context, tax=-1.0, **self.hidden_shocks))
        return marginal, Affine(demand, {}, {"slope": 1.0}, known(context, demand_shock=1.0))

    def feasible_set(self, context: Context) -> Polyhedron:
        upper = context["capacity"]
        groups = {"firm_capacity": self.owner, "market_capacity": self.market}
        if not (shared := [name for name in groups if name in context]):
            return Polyhedron(torch.zeros_like(upper), upper)
        matrix = torch.cat([torch.nn.functional.one_hot(groups[name]).T for name in shared]).to(upper)
        return Polyhedron(torch.zeros_like(upper), upper, matrix, torch.cat([context[name] for name in shared], -1))

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if self.multiproduct:
            return super().best_response(coefficients, action, context)
        margin, curvature = self._own_problem(coefficients, action, context)
        upper = self._room(action, context)
        if self._closed_form(context):
            return divide(margin, curvature).clamp(min=0).minimum(upper)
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
        plain = context.keys().isdisjoint(CHANGES) and not self.is_joint(context) and not self.usual_capacity.any()
        return self._closed_form(context) and plain

    def compiled_deviations(self, action: Tensor, context: Context) -> Deviations | None:
        return super().compiled_deviations(action, context) if self._closed_form(context) else None

    def subgradient(self, action: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        if not Cournot.has_quick_subgradient(self, context):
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
            crowding, *by_shifter = (torch.mul(change, other, out=scratch).sum(0) for other in (rivals, *shifters))
            squares = torch.add(change, observed, alpha=2, out=scratch).mul_(change).sum(0)
            by_link = [moved, *by_shifter[:split], -crowding - squares, -moved, *by_shifter[split:], squares / -2]
            return sum_by(torch.cat(by_link, -1), slots, coefficients.shape[-1]) / len(observed)

        return at

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """Each link's `price`, and its `profit` after any tax."""
        terms = self.terms(coefficients, context)
        price = terms.demand - terms.slope * self.supply(action)
        return {"price": price, "profit": action * (price - terms.cost - terms.quadratic_cost / 2 * action)}

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """slope · Q² / 2: the area between the demand curve and the price."""
        slope = self.per_market(self.split(coefficients)["slope"]) / self.market.bincount()
        return slope * self.per_market(action).square() / 2

    def markups(self, coefficients: Tensor, quantity: Tensor, context: Context) -> Tensor:
        """What one more unit takes off the revenue of the units that its owner cares for."""
        depression = self.split(coefficients)["slope"] * quantity
        return depression + self.of_partners(depression, context, self.conduct_weight(coefficients))

    def cost_at(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        terms = self.terms(coefficients, context)
        return terms.cost + terms.quadratic_cost * action

    def elasticities(self, coefficients: Tensor, price: Tensor, quantity: Tensor, context: Context) -> Tensor:
        return -price / (self.split(coefficients)["slope"] * quantity)

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        return self.alike(self.split(coefficients)["slope"])

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        return self._with_reference(batch, calibration.reference(self, batch, keep))

    def compensated(self, change: Tensor) -> Tensor:
        typical, (curvature, cost) = self.typical_action, self.markup_slots.unbind()
        markups = torch.cat([self.supply(typical) + typical, typical]).neg_()
        return change.index_add(-1, cost, change.index_select(-1, curvature) * markups)

    def derived(self, coefficients: Tensor) -> dict[str, tuple[str, Tensor]]:
        """With γ of the cost γ x² / (2 · capacity), if any firm has one."""
        derived, gamma = super().derived(coefficients), self.split(coefficients)["quadratic_cost"] * self.usual_capacity
        return derived | {"capacity_cost": ("quadratic_cost", gamma)} if self.usual_capacity.any() else derived

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        return identification.reasons(self, batch)

    def only_bounded(self, coefficients: Tensor, batch: Batch) -> dict[int, str]:
        return identification.only_bounded(self, coefficients, batch)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"oracle": self.oracle}

    def _marginal_by_slot(self, action: Tensor, excess: Tensor, context: Context) -> Sequence[Tensor]:
        (signals, cost_shifters), one, wanted = self._shifters(context), action.new_ones(()), action + excess
        costs = (one, *cost_shifters, self._per_capacity(wanted, context))
        return [one, *signals, -self.supply(action) - wanted, *(-term for term in costs)]

    def _outcome_rows(
        self, coefficients: Tensor, action: Tensor, context: Context, direct: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        one = torch.ones_like(action)
        by_slot = [one, *self._shifters(context)[0], -self.supply(action), *[0 * one] * (len(self.cost_blocks) + 1)]
        return torch.stack(by_slot, 1), self.split(coefficients)["slope"] * one

    def _more_context(self, panel: Panel, table: Table) -> Context:
        groups = {"firm_capacity": self.owner, "market_capacity": self.market}
        limits = {name: panel.shared_limits(name, group.cpu()) for name, group in groups.items() if name in table}
        return {name: values for name, values in limits.items() if values.isfinite().any()}

    def _shifters(self, context: Context) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        origin = self.signal_origin.index_select(0, self.market)
        signals = (context["signal"] - origin).unbind(-1) if self.signals else ()
        return signals, (context["cost"] - self.cost_origin).unbind(-1) if self.cost_shifters else ()

    def _per_capacity(self, values: Tensor, context: Context) -> Tensor:
        return values * factor if isinstance(factor := self._tightness(context), Tensor) else values

    def _tightness(self, context: Context) -> Tensor | float:
        return tightness(self.usual_capacity[plants(self)], context["capacity"]) if self.usual_capacity.any() else 1.0

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """States of version 1 have no cost per unit of capacity."""
        state.setdefault(prefix + "usual_capacity", torch.zeros_like(self.usual_capacity))
        super()._load_from_state_dict(state, prefix, *rest)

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
