"""Price competition under logit and nested logit demand."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.panel import Link, columns_like, links_in
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.arguments import entry
from torchgames.games.logit import reading
from torchgames.games.logit.demand import Offers, Pricing, Shares
from torchgames.games.logit.reading import Effects
from torchgames.games.markets.invertible import Inversion, InvertibleMarket, SlopeFrom
from torchgames.games.markets.links import Links
from torchgames.games.markets.market import Conduct, shifters_in
from torchgames.games.moments import or_typical
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import pick, sum_by
from torchgames.solvers.result import Equilibrium, require_converged, tolerance
from torchgames.solvers.standard import broadcast

TYPICAL_ELASTICITY = 3.0  # sets the slope that a model starts from, before any fit
REMEDY = "The slope must be positive, the nesting below one, and the conduct not far above one."


class Logit(InvertibleMarket):
    """Firms price their products, and each buyer picks one of them or none (Berry, 1994).

    With signals s and cost shifters z, a product's mean utility and constant marginal cost are

        intercept + δ · s − slope · price + demand shock,        cost + κ · z + γ · s + cost shock.

    It sells `market_size` times its logit share. If the links name nests, the share is a nested logit's, and the block
    `nesting` is the correlation of tastes within a nest. The context is a `Market`'s, with the bound `price_cap`, and:

        market_size: the potential sales of each link's market, [..., links].
        instrument: only to fit, the excluded instruments, [..., links, instruments].

    Args:
        links: (firm, market), (firm, market, product) or (firm, market, product, nest).
        signals, cost_shifters, instruments: their names. The blocks γ are named `cost_of_SIGNAL`.
        effects: what has an intercept and a cost of its own. Under "none", products differ only by their shifters.
        conduct: the weight on rivals' profit, or "estimate".
        slope_from, gmm_steps: as for `InvertibleMarket`.
        columns: what the parts of a link are, if not as above.
        adaptive: whether a stream may choose finer effects, once products have recurred.
    """

    action_name, bound_name, outcome_name = "price", "price_cap", "quantity"
    hidden_shocks: Mapping[str, float] = {"demand_shock": 1.0, "cost_shock": 1.0}
    closed_forms = ("pseudo_gradient", "best_response", "equilibrium", "_differentiable")
    gauges = ()
    surplus_needs = "the slope is not positive."
    nest: Tensor

    def __init__(
        self,
        links: Sequence[Link] | Links,
        signals: Sequence[str] = (),
        cost_shifters: Sequence[str] = (),
        instruments: Sequence[str] = (),
        *,
        effects: Effects = "product",
        conduct: Conduct = 0.0,
        slope_from: SlopeFrom = "auto",
        gmm_steps: int = 2,
        columns: Sequence[str] | None = None,
        adaptive: bool = False,
    ) -> None:
        network = links if isinstance(links, Links) else Links(links, "Logit", columns)
        choices = {"effects": get_args(Effects), "slope_from": get_args(SlopeFrom), "gmm_steps": (1, 2)}
        for (name, allowed), value in zip(choices.items(), (effects, slope_from, gmm_steps), strict=True):
            if value not in allowed:
                raise InputError(f"{name} must be one of {', '.join(map(str, allowed))}, not {value!r}")
        per, self.nested = reading.columns_of(effects, network), "nest" in network.labels
        blocks = [
            network.block("intercept", per),
            *(network.block(name, ()) for name in signals),
            network.block("slope", (), positive=True),
            *[network.block("nesting", ())] * self.nested,
            network.block("cost", per),
            *(network.block(name, ()) for name in (*cost_shifters, *(f"cost_of_{name}" for name in signals))),
            *[network.block("conduct", ())] * (conduct == "estimate"),
        ]
        super().__init__(network, blocks, signals, cost_shifters, "cost", conduct)
        self.cost_blocks += [f"cost_of_{name}" for name in signals]
        self.instruments, self.effects, self.adaptive = list(map(str, instruments)), effects, adaptive
        self.slope_from, self.gmm_steps = slope_from, int(gmm_steps)
        self.register_buffer("nest", network.numbers("nest") if self.nested else 0 * self.market, persistent=False)

    @classmethod
    def from_table(
        cls, source: Source, *, effects: Effects | Literal["auto"] = "auto", calibrate: bool = True, **options: Any
    ) -> Self:
        """The game that a table describes, with the constructor's other `options`.

        By default products get effects of their own if they recur, and one in each market if they recur there.
        """
        table = read_table(source, action=cls.action_name)
        table.require("period", "firm", "price", "quantity", "market_size")
        columns = ["firm", "market", *(column for column in ("product", "nest") if column in table)]
        links = Links(links_in(table, columns), "Logit", columns)
        if effects == "auto":
            rows = np.bincount(table.distinct(*(column for column in columns if column in table))[0])
            effects, options = reading.supported_effects(links, rows), {"adaptive": True} | options
        game = cls(links, *shifters_in(table), columns_like(table, "instrument"), effects=effects, **options)
        if game.nested and int((sizes := game._nest_sizes(table)).min()) == 1:
            game._note_lone_products(table, sizes == 1)
        return game.calibrated(game.read(table).batch) if calibrate else game

    def read(self, table: Source) -> Observations:
        """A product without a row, or with zero sales, is not on sale."""
        table = read_table(table, action=self.action_name)
        panel, market = self._panel(table), self.market.cpu().numpy()
        size, observed = reading.market_sizes(panel, market), "price" in table and "quantity" in table
        on_sale = panel.spread(~reading.unsold(panel, market, size), False) if observed else panel.present
        context = {
            "price_cap": panel.limits("price_cap").where(on_sale, 0.0),
            "market_size": panel.spread(size, 0.0),
            "signal": panel.shifters(self.signals),
            "cost": panel.shifters(self.cost_shifters),
        }
        if observed and all(name in table for name in self.instruments):
            context["instrument"] = panel.shifters(self.instruments)
        price = panel.values("price") if "price" in table else torch.full(panel.shape, torch.nan, dtype=torch.float64)
        outcomes = {"quantity": panel.values("quantity").where(on_sale, torch.nan)} if observed else {}
        return Observations(context, price.where(on_sale, 0.0), outcomes, periods=panel.periods, rows=panel.rows)

    def feasible_set(self, context: Context) -> Polyhedron:
        cap = entry(context, "price_cap", self.centre, len(self.links))
        return Polyhedron(torch.zeros_like(cap), cap)

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        pricing, quality, cost = self._terms(coefficients, context, own, rivals)
        offers, moves = pricing.offers, self._turns(pricing.offers, quality, own, rivals)
        price = torch.where(moves, offers.pack(own), offers.pack(rivals))
        profit = (price - cost) * pricing.shares(quality, price).market * offers.pack(context["market_size"])
        cared = offers.unpack((pricing.cared_for(profit) * moves).sum(0))
        seller = self.sellers({})
        count = pick(sum_by(self.present(context).to(cared), seller, len(seller)), seller)
        return self.per_player(cared / count.clamp(min=1))

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        pricing, quality, cost = self._terms(coefficients, context, action)
        offers, price = pricing.offers, pricing.offers.pack(action)
        shares = pricing.shares(quality, price)
        response = offers.pack(context["market_size"]) * shares.market * pricing.slope / (1 - pricing.nesting)
        return offers.unpack(response * (price - cost - pricing.zeta(shares, price - cost)))

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        pricing, quality, cost = self._terms(coefficients, context, action)
        offers, moves = pricing.offers, self._turns(pricing.offers, quality, action)
        held, cap = offers.pack(action), offers.pack(context["price_cap"])
        price, residual = pricing.prices(quality, cost, held * ~moves, torch.where(moves, cap, held))
        require_converged(offers.unpack(residual.amax(0)).amax(-1), tolerance(price.dtype), REMEDY)
        return offers.unpack((price * moves).sum(0))

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """Differentiable in the coefficients and in the context: shifters, shocks, taxes and caps."""
        pricing, quality, cost = self._terms(coefficients, context)
        offers, cap = pricing.offers, pricing.offers.pack(context["price_cap"])
        price, residual = pricing.prices(quality, cost, torch.zeros_like(cap), cap)
        residual = offers.unpack(residual).amax(-1)
        require_converged(residual, tolerance(price.dtype), REMEDY)
        return Equilibrium(offers.unpack(price), residual)

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """Each link's `quantity`, `marginal_cost` and `profit`. The last two count any tax."""
        pricing, quality, cost = self._terms(coefficients, context, action)
        offers, price = pricing.offers, pricing.offers.pack(action)
        quantity = offers.pack(context["market_size"]) * pricing.shares(quality, price).market
        found = {"quantity": quantity, "marginal_cost": cost.expand_as(quantity), "profit": (price - cost) * quantity}
        return {name: offers.unpack(values) for name, values in found.items()}

    def implied_shocks(self, coefficients: Tensor, batch: Batch) -> dict[str, Tensor]:
        """By Berry's inversion and the first-order conditions, [..., links]. Zero where nothing was observed."""
        context, quantity = batch.context, batch.outcomes.get("quantity", torch.nan * batch.action)
        pricing, quality, cost = self._terms(coefficients, context, batch.action)
        offers, price = pricing.offers, pricing.offers.pack(batch.action)
        shares = self._observed_shares(offers, quantity, context)
        demand_shock = shares.utility(pricing.nesting) + pricing.slope * price - quality
        shocks = {"demand_shock": demand_shock, "cost_shock": price - pricing.markups(shares) - cost}
        return {name: offers.unpack(values.nan_to_num(0.0, 0.0, 0.0)) for name, values in shocks.items()}

    def attributed(
        self, coefficients: Tensor, shocks: Mapping[str, Tensor], seen: Tensor, outcomes: bool
    ) -> Mapping[str, Tensor]:
        return shocks

    def markups(self, coefficients: Tensor, quantity: Tensor, context: Context) -> Tensor:
        pricing = self._terms(coefficients, context, quantity)[0]
        return pricing.offers.unpack(pricing.markups(self._observed_shares(pricing.offers, quantity, context)))

    def elasticities(self, coefficients: Tensor, price: Tensor, quantity: Tensor, context: Context) -> Tensor:
        pricing = self._terms(coefficients, context, quantity)[0]
        shares = self._observed_shares(pricing.offers, quantity, context)
        return -price * pricing.offers.unpack(pricing.slope * shares.sensitivity(pricing.nesting))

    def price_effects(self, coefficients: Tensor, quantity: Tensor, context: Context, links: Tensor) -> Tensor:
        blocks, sold, together = self.split(coefficients), quantity[links], self.nest[links, None] == self.nest[links]
        nesting, share = blocks.get("nesting", 0.0), sold / context["market_size"][links]
        within = together * sold / (together * sold).sum(1, keepdim=True)
        own = (torch.eye(len(links)).to(sold) - nesting * within) / (1 - nesting)
        return blocks["slope"] * sold[:, None] * (share - own)

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """market_size · log(1 / the outside share) / slope (Small and Rosen, 1981)."""
        pricing, quality, _ = self._terms(coefficients, context, action)
        offers = pricing.offers
        each = -pricing.shares(quality, offers.pack(action)).outside.log() / pricing.slope
        count = self.per_market(self.present(context).to(action)).clamp(min=1)
        return self.per_market(offers.unpack(each) * context["market_size"]) / count

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        return (self.split(coefficients)["slope"] > 0).all().expand(len(self.markets))

    def concave(self, coefficients: Tensor, context: Context) -> Tensor:
        """Profit is concave in the owner's shares, if not in its prices (Li and Huh, 2011)."""
        return torch.ones_like(self.present(context))

    def diagnosis(self, coefficients: Tensor, batch: Batch) -> tuple[dict[str, float], list[str]]:
        return super().diagnosis(coefficients, batch) if self.utilities_replaced else ({}, [])

    def inversion(self, batch: Batch) -> Inversion:
        context, action, outcomes = batch
        if "quantity" not in outcomes or (self.instruments and "instrument" not in context):
            raise InputError(f"this Logit game is fitted to {', '.join(['price', 'quantity', *self.instruments])}")
        seen = self.present(context) & (outcomes["quantity"] > 0) & ~action.isnan()
        offers = Offers(seen, self.owners(context), self.market, self.nest)
        shares, price = self._observed_shares(offers, outcomes["quantity"], context), offers.pack(action)
        if not len(price) or not (shares.outside > 0).all():
            raise InputError("logit demand needs positive quantities that sum to less than their 'market_size'")
        one = torch.ones_like(price)

        def named(names: Sequence[str], key: str) -> dict[str, Tensor]:
            return {name: offers.pack(context[key][..., place]) for place, name in enumerate(names)}

        def markup(nesting: float, conduct: float, shares: Shares = shares) -> Tensor:
            return Pricing(offers, one, nesting * one, conduct * one, self.nested, conduct != 0).markups(shares)

        def collusive_gain(utility: Tensor, nesting: float) -> Tensor:
            expected = Shares.chosen(offers, utility, nesting * one)
            return markup(nesting, 1.0, expected) - markup(nesting, 0.0, expected)

        signals, costs = named(self.signals, "signal"), named(self.cost_shifters, "cost")
        nest_size = {"the nest's size": offers.nest.total(one)} if self.nested else {}
        shifters = (signals | costs) if self.nested else {}
        rivals = {f"{name} in the rest of the nest": offers.nest.total(x) - x for name, x in shifters.items()}
        return Inversion(
            period=offers.index[0],
            link=offers.index[1],
            log_odds=shares.utility(0 * one),
            log_within=shares.nest.log(),
            price=price,
            tax=offers.pack(context["tax"]) if "tax" in context else 0 * one,
            demand_shifters=signals,
            cost_shifters=costs | {f"cost_of_{name}": values for name, values in signals.items()},
            instruments=named(self.instruments, "instrument") | costs | nest_size,
            rival_shifters=rivals,
            markup=markup,
            collusive_gain=collusive_gain,
        )

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """Centred on a typical elasticity, with the intercepts and costs that then suit the data."""
        batch = batch.like(self.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
        centre = torch.zeros_like(self.centre)
        blocks = self.split(centre)
        blocks["slope"] += TYPICAL_ELASTICITY / self._usual_prices(batch).mean()
        shocks = self.implied_shocks(centre, batch)
        for name, shock in (("intercept", shocks["demand_shock"]), ("cost", shocks["cost_shock"])):
            sums = torch.stack([shock.sum(0), (shock != 0).sum(0)])
            total, count = sum_by(sums, self.slot(name), len(centre))
            centre += total / count.clamp(min=1)
        return self.around(centre, batch)

    def around(self, coefficients: Tensor, batch: Batch) -> Self:
        blocks, seen = self.split(coefficients), self.present(batch.context)
        markup = 1 / blocks["slope"]
        spread: dict[str, Tensor | float] = dict.fromkeys(blocks, 1.0) | {"cost": markup}
        if self.nested:
            spread["nesting"] = 1 - blocks["nesting"]
        signal, cost = (part.expand(*seen.shape, -1)[seen] for part in self.shifters(batch.context))
        shifters = torch.cat([signal, cost, signal], -1)
        swings = or_typical((shifters - shifters.mean(0)).square().mean(0).sqrt()) if shifters.numel() else ()
        for name, swing in zip([*self.signals, *self.cost_blocks[1:]], swings, strict=False):
            spread[name] = (1 if name in self.signals else markup) / swing
        reference = {"centre": coefficients, "spread": self.join(spread), "action_scale": self._usual_prices(batch)}
        return self._with_reference(batch, reference)

    def refined(self, batch: Batch) -> Self:
        rows, kinds = (batch.action > 0).sum(0).cpu().numpy(), get_args(Effects)
        effects = reading.supported_effects(Links(self.links, "Logit", list(self.action_labels)), rows)
        if not self.adaptive or kinds.index(effects) >= kinds.index(self.effects):
            return self
        arguments: dict[str, Any] = self.arguments() | {"effects": effects}
        return type(self)(**arguments).to(self.centre.device)

    def reported(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def arguments(self) -> dict[str, Any]:
        own = ("instruments", "effects", "slope_from", "gmm_steps", "adaptive")
        return super().arguments() | {name: getattr(self, name) for name in own} | {"columns": list(self.action_labels)}

    def _differentiable(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        return self.equilibrium(coefficients, context).action

    def _terms(self, coefficients: Tensor, context: Context, *play: Tensor) -> tuple[Pricing, Tensor, Tensor]:
        """The owners' problem; and each offer's mean utility at no price and its marginal cost, [..., offers]."""
        present, owner = self.present(context), self.owners(context)
        entry(context, "market_size", self.centre, len(self.links))
        added = {name: context[name] for name in ("demand_shock", "cost_shock", "tax") if name in context}
        signal, cost = self.shifters(context)
        shapes = [x.shape[:-1] for x in (present, owner, coefficients, *added.values(), *play)]
        shape = broadcast(*shapes, signal.shape[:-2], cost.shape[:-2])
        depth = max(present.ndim, owner.ndim) - 1
        offers = Offers(present.expand(*shape[len(shape) - depth :], -1), owner, self.market, self.nest)
        blocks, zero = self.split(coefficients), coefficients.new_zeros(*shape[: len(shape) - depth], len(offers.kind))

        def level(names: Sequence[str], shifters: Sequence[Tensor], *shocks: str) -> Tensor:
            total = zero + offers.pack(pick(coefficients, self.slot(names[0])))
            for name, shifter in zip(names[1:], shifters, strict=True):
                total = total.addcmul(offers.pack(blocks[name]), offers.pack(shifter))
            return sum((offers.pack(added[name]) for name in shocks if name in added), total)

        nesting = offers.pack(blocks["nesting"]) if self.nested else 0.0
        conduct = offers.pack(self.conduct_weight(coefficients))
        slope = zero + offers.pack(blocks["slope"])
        return (
            Pricing(offers, slope, zero + nesting, zero + conduct, self.nested, self.conduct != 0),
            level(["intercept", *self.signals], signal.unbind(-1), "demand_shock"),
            level(self.cost_blocks, [*cost.unbind(-1), *signal.unbind(-1)], "cost_shock", "tax"),
        )

    def _turns(self, offers: Offers, *like: Tensor) -> Tensor:
        """Whether an offer's firm deviates in each turn, [turns, 1, ..., offers], to broadcast against `like[0]`."""
        # Markets are independent, so one firm of each can deviate in the same turn.
        seller = (self.market * len(self.players) + self.owner).unique(return_inverse=True)[1]
        turn = seller - seller.scatter_reduce(0, self.market, seller, "amin", include_self=False)[self.market]
        turns = torch.arange(int(turn.max()) + 1, device=turn.device)
        return turns.view(-1, *[1] * like[0].ndim) == offers.pack(turn)

    def _observed_shares(self, offers: Offers, quantity: Tensor, context: Context) -> Shares:
        return Shares.observed(offers, offers.pack(quantity) / offers.pack(context["market_size"]))

    def _usual_prices(self, batch: Batch) -> Tensor:
        return or_typical(batch.action.where(self.present(batch.context), torch.nan).nanmean(0).nan_to_num())

    def _nest_sizes(self, table: Table) -> np.ndarray:
        """For each row, the rows of its nest in its period and market."""
        nest = table.distinct("period", "nest", *["market"] * ("market" in table))[0]
        return np.bincount(nest)[nest]

    def _note_lone_products(self, table: Table, alone: np.ndarray) -> None:
        place = table.where(int(alone.argmax()))
        if alone.all():
            raise InputError(
                f"{place}: this product is alone in its nest, as is every other, so nothing shows how alike a nest's "
                "products are. Name wider nests, or remove the column 'nest'"
            )
        notice = (
            f"{place}: this product is alone in its nest, as are {alone.sum():,} of the rows in all. Their demand is "
            "plain logit, and they say nothing about the nesting."
        )
        warnings.warn(notice, FitWarning, stacklevel=3)
