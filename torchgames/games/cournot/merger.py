"""Exact Cournot equilibria when one owner runs several plants in a market.

A plant with margin a (demand less linear cost), slope b and quadratic cost g then produces

    x = clip((a − b Q − W) / g, 0, capacity),    W = Σ b x over its owner's plants in the market,

as one more unit lowers the price of all that its owner sells there. For a given supply Q, each owner's W is one
monotone root. Around those, Q is another, monotone wherever the owners' profits are concave.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchgames.games.cournot.clearing import REMEDY, clear_markets, fixed_point
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.result import Equilibrium, require_converged


@torch.no_grad()
def clear_jointly(
    margin: Tensor, slope: Tensor, quadratic_cost: Tensor, capacity: Tensor, market: Tensor, seller: Tensor
) -> Equilibrium:
    """The first four are [..., links]. `market` and `seller` [links] number the markets, and their owners in them."""
    margin, slope, quadratic_cost, capacity = torch.broadcast_tensors(margin, slope, quadratic_cost, capacity)
    stiffness = (slope + quadratic_cost).clamp(min=torch.finfo(slope.dtype).tiny ** 0.5)
    reach, count = margin / stiffness, int(market.max()) + 1
    apart = clear_markets(reach, slope / stiffness, torch.zeros_like(capacity), capacity, market, count)
    links = torch.isin(market, market[seller.bincount()[seller] > 1]).nonzero()[:, 0]
    if not len(links):
        return apart
    plants = _Plants(*(values[..., links] for values in (margin, slope, stiffness, capacity, seller)))
    numbers, market = market[links].unique(return_inverse=True)

    def supply(total: Tensor) -> tuple[Tensor, Tensor]:
        action, response = plants.produce(total[..., market])
        change = sum_by(response, market, len(numbers))
        return sum_by(action, market, len(numbers)), change.where(change < 1, 0.0)  # never step toward a minimum

    before = sum_by(apart.action[..., links], market, len(numbers))  # a merger never adds to it
    total = fixed_point(supply, before, 2 * before)
    action = plants.produce(total[..., market])[0]
    gap = (sum_by(action, market, len(numbers)) - total).abs()
    residual = (gap / before.clamp(min=torch.finfo(gap.dtype).tiny)).amax(-1)
    require_converged(residual, torch.finfo(gap.dtype).eps ** 0.4, REMEDY)
    return Equilibrium(apart.action.index_copy(-1, links, action), residual.maximum(apart.residual))


def is_concave(slope: Tensor, quadratic_cost: Tensor, present: Tensor, seller: Tensor) -> Tensor:
    """Whether the profit of each link's owner is concave in its market, [..., links].

    Its Hessian is −(b 1ᵀ + 1 bᵀ + diag g), so it is unless the plants' slopes differ by more than g makes up for.
    """
    give = present / _curved(quadratic_cost, slope)
    total, pull = _pooled(give, seller), _pooled(give * slope, seller)
    scatter = _pooled(give * (slope - pull / total).nan_to_num().square(), seller)
    return total * scatter <= 1 + 2 * pull


class _Plants:
    """The links of some markets. One whose owner has no other keeps its own effect on price in its curvature."""

    def __init__(self, margin: Tensor, slope: Tensor, stiffness: Tensor, capacity: Tensor, seller: Tensor) -> None:
        self.margin, self.slope, self.capacity = margin, slope, capacity
        _, self.seller, sizes = seller.unique(return_inverse=True, return_counts=True)
        self.count, self.shared = len(sizes), slope * (sizes[self.seller] > 1)
        self.give = 1 / _curved(stiffness - self.shared, slope)

    def produce(self, supply: Tensor) -> tuple[Tensor, Tensor]:
        """Each plant's output at this market supply, and its derivative by the supply."""
        room = self.margin - self.slope * supply

        def output(exposure: Tensor) -> tuple[Tensor, Tensor]:
            wanted = (room - exposure[..., self.seller]) * self.give
            action = self._bounded(wanted)
            return action, self.give * (action == wanted)

        def exposed(exposure: Tensor) -> tuple[Tensor, Tensor]:
            action, give = output(exposure)
            return self._weighed(action), -self._weighed(give)

        most = self._weighed(self._bounded(room * self.give))
        exposure = fixed_point(exposed, most / (1 + self._weighed(self.give)), 2 * most)
        action, give = output(exposure)
        damping = 1 + self._weighed(give)
        # A last step, taken on the outputs: flat costs magnify the rounding of W, and this cancels it in their sum.
        action = self._bounded(action - give * ((self._weighed(action) - exposure) / damping)[..., self.seller])
        return action, give * ((self._weighed(give * self.slope) / damping)[..., self.seller] - self.slope)

    def _weighed(self, values: Tensor) -> Tensor:
        return sum_by(self.shared * values, self.seller, self.count)

    def _bounded(self, wanted: Tensor) -> Tensor:
        return wanted.clamp(min=0).minimum(self.capacity)


def _curved(quadratic_cost: Tensor, slope: Tensor) -> Tensor:
    """Constant marginal costs leave the split among equal plants open. A trace of curvature shares it evenly."""
    limits = torch.finfo(slope.dtype)
    return quadratic_cost.maximum(limits.eps**0.5 * slope).clamp(min=limits.tiny**0.5)


def _pooled(values: Tensor, seller: Tensor) -> Tensor:
    return sum_by(values, seller, int(seller.max()) + 1)[..., seller]
