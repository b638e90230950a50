"""Exits, taxes and mergers under Cournot competition."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.cournot.game import Cournot
from torchgames.games.cournot.merger import clear_jointly, is_concave
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.monotone import solve_monotone
from torchgames.solvers.result import Equilibrium

ALIKE = 1.1  # slopes within this factor of each other count as one demand curve


class CournotIndustry:
    """The `Industry` of a Cournot game. Merged firms keep their plants: each has its own costs, slope and limits."""

    gauges = ("intercept", "cost")
    surplus_needs = (
        f"the firms' slopes there differ by over {ALIKE - 1:.0%}, so they share no demand curve. To have it, fit "
        "with one slope per market: --restrict parameter=slope,tie=market"
    )

    def __init__(self, game: Cournot) -> None:
        self.game, self.markets, self.market = game, game.markets, game.market

    def present(self, context: Context) -> Tensor:
        return context["capacity"] > 0

    def without(self, context: Context, gone: Tensor) -> Context:
        return {**context, "capacity": context["capacity"].masked_fill(gone, 0.0)}

    def equilibrium(self, coefficients: Tensor, context: Context, seller: Tensor) -> Equilibrium:
        demand, slope, cost, quadratic_cost = self.game.terms(coefficients, context)
        margin, feasible = demand - cost - context.get("tax", 0.0), self.game.feasible_set(context)
        if feasible.matrix is None:
            return clear_jointly(margin, slope, quadratic_cost, feasible.upper, self.market, seller)

        def marginal_loss(action: Tensor) -> Tensor:
            exposure = sum_by(slope * action, seller, len(seller))[..., seller]
            return slope * self.game.supply(action) + exposure + quadratic_cost * action - margin

        return solve_monotone(marginal_loss, feasible, self.game.action_scale)

    def concave(self, coefficients: Tensor, context: Context, seller: Tensor) -> Tensor:
        terms = self.game.terms(coefficients, context)
        return is_concave(terms.slope, terms.quadratic_cost, self.present(context), seller)

    def sales(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        return {"quantity": action, **self.game.outcomes(coefficients, action, context)}

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """slope · Q² / 2: the area between the demand curve and the price."""
        slope = self.game.per_market(self.game.split(coefficients)["slope"]) / self.market.bincount()
        return slope * self.game.per_market(action).square() / 2

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        return alike(self.game.split(coefficients)["slope"], self.market)


def alike(values: Tensor, market: Tensor) -> Tensor:
    """Whether each market's values [..., links] agree, [markets]."""
    values, count = values.reshape(-1, len(market)), int(market.max()) + 1
    least = values.new_full((len(values), count), torch.inf).scatter_reduce(1, market.expand_as(values), values, "amin")
    apart = values - least[:, market] > (ALIKE - 1) * least[:, market].abs()
    return sum_by(apart.sum(0), market, count) == 0
