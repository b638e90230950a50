"""How good a policy is: the outcome of play under it, the objective, and the limits."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.errors import InputError
from torchgames.games.routing.game import Routing
from torchgames.likelihood.uncertainty import CELLS_AT_ONCE, Uncertainty
from torchgames.results.design.levers import Lever, column
from torchgames.results.design.question import SURPLUSES, Question
from torchgames.results.prediction import Rows
from torchgames.results.record import FitRecord
from torchgames.results.what_if.ledger import SURPLUS
from torchgames.results.what_if.observed import Observed
from torchgames.results.what_if.scenario import World, named

PLAUSIBLE = 0.02  # the share of draws in which a market must have one demand curve

Outcome = dict[str, Tensor]  # each is [..., periods, links], but consumer surplus is [..., periods, markets]


class Limit(NamedTuple):
    """sign · (the total of an outcome's `measure`, as a mean per period) ≤ most."""

    name: str
    measure: str
    sign: float
    most: float


class Objective:
    """Scores policies, as means per period. More is better, so travel time counts against.

    Attributes:
        part: for each of the lever's values, the term of the score that it moves, [values]. Markets that share no
            value, no capacity and no limit are separate terms, and so separate problems.
        pools_demand: whether consumer surplus takes estimates that differ within their errors as one demand curve.
    """

    def __init__(self, fit: FitRecord, question: Question, rows: Rows, lever: Lever, observed: Observed | None) -> None:
        self.question, self.lever, self.observed, self.in_money = question, lever, observed, fit.in_money
        world, self.market = lever.world, lever.world.industry
        self.damage = None
        if question.damage is not None:
            self.damage = column(rows, question.damage, "the damage per unit").to(lever.baseline)
        limits = (
            ("spending", "tax_revenue", -1.0, question.budget),
            ("quantity", "quantity", 1.0, question.max_quantity),
            ("damage", "damage", 1.0, question.max_damage),
        )
        self.limits = [Limit(name, measure, sign, most) for name, measure, sign, most in limits if most is not None]
        self.pools_demand = False
        self.has_surplus = self._has_surplus(fit.uncertainty)
        self.separate = (
            self.market is not None
            and question.per in ("market", "link")
            and not (self.limits or callable(question.objective) or "firm_capacity" in world.context)
        )
        self.part = lever.group.new_zeros(len(lever.labels))
        if self.market is not None and self.separate:
            self.part[lever.group] = self.market.market[lever.links]

    def __call__(self, values: Tensor, coefficients: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The score's terms [n, parts] and each limit's total [n, limits].

        Either the policies are [n, values], or the coefficients are [n, 1, coefficients] in place of the fitted ones.
        """
        world = self.lever.set(values)
        if coefficients is not None:  # other coefficients imply other shocks behind the same observed play
            shocks = self.observed.shocks(world.game, coefficients, self.lever.world.context) if self.observed else {}
            world = replace(world, coefficients=coefficients, context={**world.context, **shocks})
        outcome = self.outcome(world, world.equilibrium().action)
        totals = [limit.sign * outcome[limit.measure].sum(-1, keepdim=True).mean(-2) for limit in self.limits]
        score = self.score(outcome)
        return score, torch.cat([score[:, :0], *totals], -1)

    def sample(self, values: Tensor, uncertainty: Uncertainty) -> tuple[Tensor, Tensor]:
        """The same for one policy [values], under each draw of the coefficients."""
        world, periods = self.lever.world, self.lever.world.periods

        def scored(draws: Tensor) -> Tensor:
            at_once = max(CELLS_AT_ONCE // (periods * len(world.game.owner)), 1)
            return torch.cat([torch.cat(self(values, part), -1) for part in draws.split(at_once)])

        sample = uncertainty.sample(scored, world.coefficients, world.game)
        parts = sample.shape[-1] - len(self.limits)
        return sample[:, :parts], sample[:, parts:]

    def outcome(self, world: World, action: Tensor) -> Outcome:
        """What play [..., periods, links] leads to, as far as the fit can tell."""
        game = world.game
        if isinstance(game, Routing):
            time, toll = game.travel_times(world.coefficients, action), world.context["toll"]
            outcome = {"flow": action, "time": time, "travel_time": action * time, "tax_revenue": action * toll}
        elif self.in_money:
            outcome = {"tax_revenue": torch.zeros_like(action)} | world.sales(action)
        else:
            outcome = {game.action_name: action}
        if self.market is not None and self.has_surplus:
            outcome["consumer_surplus"] = self.market.consumer_surplus(world.coefficients, action, world.context)
        if self.damage is not None:
            outcome["damage"] = self.damage * outcome.get("quantity", action)
        return outcome

    def score(self, outcome: Outcome) -> Tensor:
        """[n, parts], from an outcome of [n, periods, *]."""
        objective = self.question.objective
        if callable(objective):
            count = max(len(values) for values in outcome.values())
            cases = zip(*(values.expand(count, -1, -1).unbind() for values in outcome.values()), strict=True)
            return torch.stack([self._custom(dict(zip(outcome, case, strict=True))) for case in cases])[:, None]
        names = SURPLUS if objective == "total_surplus" else (objective,)
        weights = dict.fromkeys(names, -1.0 if objective == "travel_time" else 1.0)
        weights |= {"damage": -self.question.damage_price} if self.question.charges_damage else {}
        terms = [weight * self._by_part(name, outcome[name].mean(-2)) for name, weight in weights.items()]
        return sum(terms[1:], terms[0])

    def _by_part(self, name: str, values: Tensor) -> Tensor:
        if self.market is None or not self.separate:
            return values.sum(-1, keepdim=True)
        return values if name == "consumer_surplus" else self.market.per_market(values)

    def _custom(self, outcome: Outcome) -> Tensor:
        assert callable(self.question.objective)
        try:
            value = self.question.objective(outcome)
        except KeyError as error:
            raise InputError(f"the objective asks for {error}, but this outcome has {', '.join(outcome)}") from error
        if not isinstance(value, Tensor) or value.shape not in ((), (1,), (self.lever.world.periods,)):
            found = f"the shape {list(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise InputError(f"the objective must return a tensor of one number, or one for each period, not {found}")
        if not value.requires_grad and any(values.requires_grad for values in outcome.values()):
            raise InputError("the objective has no gradient; compute it from the outcome with torch, and never detach")
        return value.mean()

    def _has_surplus(self, uncertainty: Uncertainty | None) -> bool:
        """Estimates may differ where the firms do share a demand curve, so it is enough that some draws have one."""
        world, market = self.lever.world, self.market
        if market is None or not self.in_money:
            return False
        traded = market.per_market(market.present(world.context).sum(0)) > 0
        lacking = traded & ~market.has_surplus(world.coefficients)
        if lacking.any() and uncertainty is not None:
            draws = world.coefficients + torch.cat([uncertainty.errors, -uncertainty.errors])
            lacking &= torch.stack([market.has_surplus(draw) for draw in draws]).double().mean(0) < PLAUSIBLE
            self.pools_demand = not lacking.any()
        if lacking.any() and self.question.objective in SURPLUSES:
            names = [market.markets[number] for number in lacking.nonzero()[:, 0]]
            raise InputError(
                f"{self.question.goal} is not defined in market{'s' * (len(names) > 1)} {named(names)}: "
                f"{market.surplus_needs}"
            )
        return not lacking.any()
