"""Exits, taxes and mergers under price competition."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.bertrand.game import Bertrand
from torchgames.games.cournot.industry import ALIKE, alike
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.result import Equilibrium, require_converged, tolerance

ROUNDS = 1_000
REMEDY = "Prices keep rising, as rivals' prices matter too much beside a firm's own. Bound 'cross' with a restriction."


class BertrandIndustry:
    """The `Industry` of a Bertrand game. A merged firm keeps all its products."""

    gauges = ("intercept", "scaled_cost", "slope")
    surplus_needs = (
        f"the firms' cross effects there differ by over {ALIKE - 1:.0%}, or outweigh their slopes, so no consumer "
        "has that demand. Try a fit with one per market: --restrict parameter=cross,tie=market"
    )

    def __init__(self, game: Bertrand) -> None:
        self.game, self.markets, self.market = game, game.markets, game.market

    def present(self, context: Context) -> Tensor:
        return context["price_cap"] > 0

    def without(self, context: Context, gone: Tensor) -> Context:
        return {**context, "price_cap": context["price_cap"].masked_fill(gone, 0.0)}

    def equilibrium(self, coefficients: Tensor, context: Context, seller: Tensor) -> Equilibrium:
        """Each price also counts the margin on the sales that it sends to its owner's other products.

        Rounds of best replies settle wherever the equilibrium is stable.
        """
        blocks, cap = self.game.split(coefficients), context["price_cap"]
        slope, cross = blocks["slope"], blocks["cross"] * self.present(context)
        free = self.game.outcomes(coefficients, torch.zeros_like(cap), context)
        cost = free["marginal_cost"] + context.get("tax", 0.0)
        reach, price = free["quantity"] + slope * cost, self.game.equilibrium(coefficients, context).action
        for _ in range(ROUNDS):
            won = cross * (price - cost)
            recaptured = sum_by(won, seller, len(seller))[..., seller] - won
            reply = ((reach + cross * self.game.of_rivals(price) + recaptured) / (2 * slope)).clamp(min=0).minimum(cap)
            price, residual = reply, ((reply - price).abs() / (reply + self.game.action_scale)).amax(-1)
            if not (residual > tolerance(price.dtype) / 10).any():
                break
        require_converged(residual, tolerance(price.dtype), REMEDY)
        return Equilibrium(price, residual)

    def concave(self, coefficients: Tensor, context: Context, seller: Tensor) -> Tensor:
        """The Hessian is c 1ᵀ + 1 cᵀ − 2 diag(slope + c), for the cross effects c."""
        blocks = self.game.split(coefficients)
        give = self.present(context) / (2 * (blocks["slope"] + blocks["cross"]))
        plain, once, twice = (sum_by(give * blocks["cross"] ** power, seller, len(seller)) for power in range(3))
        return (once + (plain * twice).sqrt() < 1)[..., seller]

    def sales(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        outcomes = self.game.outcomes(coefficients, action, context)
        return {"quantity": outcomes["quantity"], "price": action, "profit": outcomes["profit"]}

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """qᵀ B⁻¹ q / 2, where B = diag(slope + cross) − cross 1 1ᵀ is minus the derivative of demand by the prices."""
        quantity, (cross, give) = self.sales(coefficients, action, context)["quantity"], self._demand(coefficients)
        shared = cross * self._per_market(give * quantity).square() / (1 - cross * self._per_market(give))
        return (self._per_market(give * quantity.square()) + shared) / 2

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        cross, give = self._demand(coefficients)
        falling = (cross * self._per_market(give) < 1).reshape(-1, len(self.markets)).all(0)
        return falling & alike(self.game.split(coefficients)["cross"], self.market)

    def _demand(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Each market's cross effect, and each link's 1 / (slope + cross)."""
        blocks = self.game.split(coefficients)
        cross = self._per_market(blocks["cross"]) / self.market.bincount()
        return cross, 1 / (blocks["slope"] + cross[..., self.market])

    def _per_market(self, values: Tensor) -> Tensor:
        return sum_by(values, self.market, len(self.markets))
