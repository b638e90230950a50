"""Price competition between differentiated products, with linear demand."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.data.panel import Link, Panel, columns_like
from torchgames.data.table import Table
from torchgames.errors import SolverError
from torchgames.games.arguments import entry
from torchgames.games.bertrand import calibration
from torchgames.games.markets.compiled import Affine, known, multipliers
from torchgames.games.markets.linear import LinearMarket, shifted
from torchgames.games.markets.links import Links
from torchgames.games.markets.market import ALIKE, Conduct
from torchgames.solvers.aggregative import Conditions, pooled
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.result import Equilibrium


class Bertrand(LinearMarket):
    """Firms set prices under linear demand. Each (firm, market) pair is a link, and has one price.

    At price p, with demand shifters s and cost shifters z, a link sells q and earns (p − m) q, where

        q = intercept + δ · s + absence · (the number of rivals that are out) + cross · Σ rivals' prices − slope · p,
        m = (scaled_cost + κ · z) / slope.

    Costs are held multiplied by the slope, which makes profit linear in the coefficients, up to a term that the
    firm's own price does not move; `marginal_costs` divides them again. A rival that is out counts at its usual price.

    The context is a `Market`'s, with the bound `price_cap`.

    Args:
        links: the (firm, market) pairs, or (firm, market, product). A firm's other products then count as rivals do.
        signals, cost_shifters: the names of the shifters. Each gets a block, named as it is or `scaled_NAME`.
        conduct: the weight on rivals' profit, or "estimate".
    """

    action_name, bound_name, outcome_name = "price", "price_cap", "quantity"
    hidden_shocks: Mapping[str, float] = {"demand_shock": 1.0, "cost_shock": 1.0}
    gauges = ("intercept", "scaled_cost", "slope")
    remedy = (
        "Coefficients must be finite, and slopes positive. If prices keep rising, rivals' prices matter too much "
        "beside a firm's own; bound 'cross' with a restriction."
    )
    surplus_needs = (
        f"the firms' cross effects there differ by over {ALIKE - 1:.0%}, or outweigh their slopes, so no consumer "
        "has that demand. Try a fit with one per market: --restrict parameter=cross,tie=market"
    )
    _in_money = calibration.in_quantities
    usual_price: Tensor
    rival_count: Tensor
    rival_prices: Tensor

    def __init__(
        self,
        links: Sequence[Link],
        signals: Sequence[str] = ("signal",),
        cost_shifters: Sequence[str] = (),
        conduct: Conduct = 0.0,
    ) -> None:
        network = Links(links, "Bertrand")
        blocks = [
            *(network.block(name) for name in ("intercept", *signals, "absence", "cross")),
            # Prices say nothing about the slope, so mirror descent leaves all of it in place.
            network.block("slope", positive=True, floor=1.0),
            *(network.block(f"scaled_{name}") for name in ("cost", *cost_shifters)),
        ]
        super().__init__(network, blocks, signals, cost_shifters, "scaled_cost", conduct)
        if self.is_joint({}):  # a partner's margin is a ratio of coefficients
            self.methods = ("likelihood",)
        self.register_buffer("usual_price", self.centre.new_zeros(len(self.links)))
        # The intercept holds at these origins: so many rivals, whose usual prices count as this sum. That frees it
        # from the other coefficients, and keeps its meaning when a firm joins a stream.
        self.register_buffer("rival_count", self.of_rivals(torch.ones_like(self.usual_price)))
        self.register_buffer("rival_prices", self.centre.new_zeros(len(self.links)))

    def marginal_costs(self, coefficients: Tensor) -> dict[str, Tensor]:
        """In money, each [..., links]: `cost` where the cost shifters are zero, and by name the effect of each.

        Prices alone identify the effects. The level needs quantities too.
        """
        blocks = self.split(self.reported(coefficients))
        return {name.removeprefix("scaled_"): blocks[name] / blocks["slope"] for name in self.cost_blocks}

    def derived(self, coefficients: Tensor) -> dict[str, tuple[str, Tensor]]:
        costs = {name: (f"scaled_{name}", values) for name, values in self.marginal_costs(coefficients).items()}
        return costs | super().derived(coefficients)

    def as_cost_shock(self, coefficients: Tensor, money: Tensor) -> Tensor:
        return money * self.split(coefficients)["slope"]

    def markups(self, coefficients: Tensor, quantity: Tensor, context: Context) -> Tensor:
        """Solves (slope + cross) m = quantity + Σ care · cross · m, first within owners and then across the market."""
        blocks, conduct, seller = self.split(coefficients), self.conduct_weight(coefficients), self.sellers(context)
        cross, give = blocks["cross"] * self.present(context), 1 / (blocks["slope"] + blocks["cross"])
        kept = 1 - (1 - conduct) * pooled(cross * give, seller)
        alone, response = (
            give * (quantity + (1 - conduct) * pooled(cross * give * quantity, seller) / kept),
            give / kept,
        )
        return alone + conduct * response * self.supply(cross * alone) / (1 - conduct * self.supply(cross * response))

    def price_effects(self, coefficients: Tensor, quantity: Tensor, context: Context, links: Tensor) -> Tensor:
        slope, cross = (self.split(coefficients)[name][links] for name in ("slope", "cross"))
        return cross - (slope + cross).diag()

    def elasticities(self, coefficients: Tensor, price: Tensor, quantity: Tensor, context: Context) -> Tensor:
        return -self.split(coefficients)["slope"] * price / quantity

    def attributed(
        self, coefficients: Tensor, shocks: Mapping[str, Tensor], seen: Tensor, outcomes: bool
    ) -> Mapping[str, Tensor]:
        """With the shock to marginal cost in money."""
        shocks = super().attributed(coefficients, shocks, seen, outcomes)
        return {**shocks, "cost_shock": shocks["cost_shock"] / self.split(coefficients)["slope"]}

    def conditions(self, coefficients: Tensor, context: Context) -> Conditions:
        """An owner also counts the margin on the sales that one of its prices sends to its other products."""
        demand, cross, slope, cost = self._terms(coefficients, torch.zeros_like(self.usual_price), context)
        margin = demand + cost
        if self.is_joint(context):
            diverted = self.present(context) * cross * cost / slope
            margin = margin - self.of_partners(diverted, context, self.conduct_weight(coefficients))
        return Conditions(margin, 2 * slope + cross, -cross)

    def forms(self, context: Context) -> tuple[Affine, Affine]:
        of_demand, of_cost = self._regressors(torch.zeros_like(self.usual_price), context)
        demand = multipliers(["intercept", *self.signals, "absence", "cross"], 1.0, *of_demand)
        cost = multipliers(["slope", *self.cost_blocks], context.get("tax", 0.0), 1.0, *of_cost)
        marginal = Affine(
            demand | cost, {"slope": 2.0, "cross": 1.0}, {"cross": -1.0}, known(context, **self.hidden_shocks)
        )
        shock, present = known(context, demand_shock=1.0), self.present(context)
        return marginal, Affine(demand, {"slope": 1.0, "cross": 1.0}, {"cross": -1.0}, shock, present)

    def feasible_set(self, context: Context) -> Polyhedron:
        cap = entry(context, "price_cap", self.centre, len(self.links))
        return Polyhedron(torch.zeros_like(cap), cap)

    def linear_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """With no cap a linear utility has no maximum, so a price may then go as far as twice what it is, or its best
        response if that is further."""
        cap, far = context["price_cap"], self.best_response(coefficients, action, context).maximum(2 * action)
        bounded = Polyhedron(torch.zeros_like(far), cap.where(cap.isfinite(), far))
        return bounded.maximise(-self.pseudo_gradient(coefficients, action, context))

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """Each link's `quantity`, `marginal_cost` and `profit`. The last two count any tax."""
        demand, _, slope, cost = self._terms(coefficients, action, context)
        quantity = (demand - slope * action) * self.present(context)
        marginal_cost = (cost / slope).expand_as(quantity)
        return {"quantity": quantity, "marginal_cost": marginal_cost, "profit": (action - marginal_cost) * quantity}

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """qᵀ B⁻¹ q / 2, where B = diag(slope + cross) − cross 1 1ᵀ is minus the derivative of demand by the prices.

        B is of the links on sale, so that surplus falls with a price by that link's sales. A comparison with a world
        that has more links marks those as `withdrawn` in the context, as buyers then value both by one utility.
        """
        quantity = self.outcomes(coefficients, action, context)["quantity"].clamp(min=0)
        cross, give = self._demand(coefficients)
        give = give * (self.present(context) | context.get("withdrawn", False))
        shared = cross * self.per_market(give * quantity).square() / (1 - cross * self.per_market(give))
        return (self.per_market(give * quantity.square()) + shared) / 2

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        cross, give = self._demand(coefficients)
        falling = (cross * self.per_market(give) < 1).reshape(-1, len(self.markets)).all(0)
        return falling & self.alike(self.split(coefficients)["cross"])

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        return self._with_reference(batch, calibration.reference(self, batch, keep))

    def reported(self, coefficients: Tensor) -> Tensor:
        """Intercepts and costs where no rival is out, and the shifters and rivals' prices are zero."""
        blocks = self.split(super().reported(coefficients))
        absent = blocks["absence"] * (self.of_rivals(torch.ones_like(self.rival_count)) - self.rival_count)
        priced = blocks["cross"] * (self.of_rivals(self.usual_price) - self.rival_prices)
        return self.join(blocks | {"intercept": blocks["intercept"] - absent - priced})

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        return calibration.reasons(self, batch)

    def _regressors(self, prices: Tensor, context: Context) -> tuple[list[Tensor], Sequence[Tensor]]:
        """What the blocks between the intercept and the slope multiply in demand, and the last ones in cost."""
        (signal, cost), present = self.shifters(context), self.present(context).to(prices)
        rivals = self.of_rivals(prices - present * self.usual_price) + self.rival_prices
        of_demand = [*(signal - self.signal_origin).unbind(-1), self.rival_count - self.of_rivals(present), rivals]
        return of_demand, (cost - self.cost_origin).unbind(-1)

    def _terms(self, coefficients: Tensor, prices: Tensor, context: Context) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(demand, cross, slope, cost): a link sells demand − slope · price, at a marginal cost of cost / slope."""
        of_demand, of_cost = self._regressors(prices, context)
        intercept, *blocks = list(self.split(coefficients).values())[: len(self.slots)]
        effects, (slope, cost, *cost_effects) = blocks[: len(of_demand)], blocks[len(of_demand) :]
        demand = shifted(intercept, effects, of_demand, context.get("demand_shock"))
        tax = slope * context["tax"] if "tax" in context else None
        return demand, effects[-1], slope, shifted(cost, cost_effects, of_cost, context.get("cost_shock"), tax)

    def _demand(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Each market's cross effect, and each link's 1 / (slope + cross)."""
        blocks = self.split(coefficients)
        cross = self.per_market(blocks["cross"]) / self.market.bincount()
        return cross, 1 / (blocks["slope"] + cross[..., self.market])

    def _marginal_by_slot(self, action: Tensor, excess: Tensor, context: Context) -> Sequence[Tensor]:
        ((*of_demand, rivals), of_cost), one = self._regressors(action, context), action.new_ones(())
        return [one, *of_demand, rivals - excess, context.get("tax", 0) - 2 * (action + excess), one, *of_cost]

    def _outcome_rows(
        self, coefficients: Tensor, action: Tensor, context: Context, direct: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        blocks, present, one = self.split(coefficients), self.present(context), torch.ones_like(action)
        by_slot = [one, *self._regressors(action, context)[0], -action, *[0 * one] * len(self.cost_blocks)]
        own = (blocks["slope"] + blocks["cross"]) * ((action > 0) & (action < context["price_cap"]))
        sales = torch.stack(torch.broadcast_tensors(*by_slot), 1) - own.unsqueeze(1) * direct
        return sales * present.unsqueeze(-2), (-blocks["cross"] - own * pull) * present

    def _more_context(self, panel: Panel, table: Table) -> Context:
        return {"features": panel.shifters(features)} if (features := columns_like(table, "feature")) else {}

    def _clear(
        self, coefficients: Tensor, conditions: Conditions, lower: Tensor, upper: Tensor, context: Context
    ) -> Equilibrium:
        """Prices that push each other up have one equilibrium only while a market's pushes sum to less than one."""
        crowding = conditions.crowding * (self.market.bincount() > 1)[self.market]
        stiffness = conditions.stiffness + (conditions.crowding - crowding)
        stiffness = stiffness.where(stiffness > 0, torch.nan)
        if (unstable := self.per_market((-crowding / stiffness).clamp(min=0) * (lower < upper)) >= 1).any():
            raise SolverError(
                f"prices in market '{self.markets[int(unstable.nonzero()[0, -1])]}' have no stable equilibrium, as "
                "rivals' prices matter too much beside a firm's own; fix or bound 'cross' with a restriction"
            )
        return super()._clear(coefficients, Conditions(conditions.margin, stiffness, crowding), lower, upper, context)
