"""Exact equilibria of linear aggregative games, in which an action meets the others only through sums.

Each market is one monotone root in its total Q. Where an owner has several links in it, each Q needs one more root
for each owner, in W = Σ crowding · x over those links.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.kernels import markets as kernels
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.solvers.implicit import fixed_point
from torchgames.solvers.jacobian import pick, sum_by
from torchgames.solvers.result import Equilibrium, require_converged


class Conditions(NamedTuple):
    """First-order conditions, [..., links]. With Q the market's total, a link's marginal utility is

    margin − stiffness · x − crowding · Q − Σ crowding · x over its owner's other links in the market.
    """

    margin: Tensor
    stiffness: Tensor
    crowding: Tensor


def clear(
    conditions: Conditions, lower: Tensor, upper: Tensor, market: Tensor, seller: Tensor | None, remedy: str
) -> Equilibrium:
    """Solve the conditions within bounds [..., links], differentiably in both.

    `market` [links] numbers the markets, and `seller` [..., links] each owner in each, unless all links are apart.
    """
    needed = torch.is_grad_enabled() and any(part.requires_grad for part in (*conditions, lower, upper))
    with torch.set_grad_enabled(needed):
        if found := kernels_suit(*conditions, lower, upper) and _clear_compiled(conditions, lower, upper, market):
            action, residual = found
        else:
            action, residual = _clear_apart(conditions, lower, upper, market)
            require_converged(residual, torch.finfo(action.dtype).eps ** 0.5, remedy)
        if seller is None or not (shared := pooled(torch.ones_like(seller), seller) > 1).any():
            return Equilibrium(action, residual)
        links = torch.isin(market, market.expand_as(shared)[shared]).nonzero()[:, 0]
        action, *parts = torch.broadcast_tensors(action, *conditions, lower, upper, shared)
        sellers = _Sellers(seller[..., links], *(part[..., links] for part in parts))
        joint, gap = sellers.clear(action[..., links], market[links].unique(return_inverse=True)[1])
        require_converged(gap, torch.finfo(gap.dtype).eps ** 0.4, remedy)
        return Equilibrium(action.index_copy(-1, links, joint), gap.maximum(residual))


def is_concave(conditions: Conditions, present: Tensor, seller: Tensor) -> Tensor:
    """Whether the utility of each link's owner is concave in its market, [..., links].

    With b the crowding and g = stiffness − b, its Hessian is −(b 1ᵀ + 1 bᵀ + diag g).
    """
    _, stiffness, crowding = conditions
    give = present / _curved(stiffness - crowding, crowding)
    total, pull = pooled(give, seller), pooled(give * crowding, seller)
    scatter = pooled(give * (crowding - pull / total).nan_to_num().square(), seller)
    return total * scatter <= 1 + 2 * pull


def pooled(values: Tensor, group: Tensor) -> Tensor:
    """For each link, the sum over its group. Both are [..., links]."""
    values, groups = torch.broadcast_tensors(values, group)
    return sum_by(values, groups, int(group.max()) + 1).gather(-1, groups)


def divide(numerator: Tensor, curvature: Tensor) -> Tensor:
    """Zero curvature sends an action to a bound, rather than to NaN."""
    return numerator / curvature.clamp(min=torch.finfo(curvature.dtype).tiny ** 0.5)


def _clear_compiled(
    conditions: Conditions, lower: Tensor, upper: Tensor, market: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `_clear_apart`, or None if any market is out of the ordinary."""
    parts = torch.broadcast_tensors(*conditions, lower, upper)
    if any(part.dtype != torch.float64 for part in parts) or (shape := parts[0].shape)[-1:] != market.shape:
        return None
    rows = [as_array(part).reshape(-1, len(market)) for part in parts]
    action, _, residual = kernels.clear(rows[:3], rows[3], rows[4], kernels.members_of(as_array(market)))
    if not residual.max(initial=0.0) <= kernels.CONVERGED:
        return None
    return torch.from_numpy(action.reshape(shape)), torch.from_numpy(residual.reshape(shape[:-1]))


def _clear_apart(conditions: Conditions, lower: Tensor, upper: Tensor, market: Tensor) -> tuple[Tensor, Tensor]:
    """x = clip(reach + slope · Q, lower, upper), and its residual."""
    margin, stiffness, crowding = conditions
    reach, slope, count = divide(margin, stiffness), divide(-crowding, stiffness), int(market.max()) + 1

    def supply(total: Tensor) -> tuple[Tensor, Tensor]:
        wanted = torch.addcmul(reach, slope, pick(total, market))
        action = wanted.clamp(lower, upper)
        return sum_by(action, market, count), sum_by(slope * (action == wanted), market, count)

    with torch.inference_mode():
        size = sum_by(reach.clamp(lower, upper), market, count)
        unbounded = sum_by(reach.clamp(min=0), market, count) / (1 - sum_by(slope.clamp(max=0), market, count))
    total = fixed_point(supply, unbounded.minimum(size))
    action = torch.addcmul(reach, slope, pick(total, market)).clamp(lower, upper)
    return action, _residual(sum_by(action.detach(), market, count), total.detach(), size)


class _Sellers:
    """The links of some markets. A `shared` one plays clip((margin − crowding · Q − W) / (stiffness − crowding))."""

    def __init__(self, seller: Tensor, *parts: Tensor) -> None:
        self.margin, stiffness, self.crowding, self.lower, self.upper, shared = parts
        numbers, seller = seller.unique(return_inverse=True)
        self.count, self.seller, self.shared = len(numbers), seller.expand_as(shared), self.crowding * shared
        self.give = 1 / _curved(stiffness - self.shared, self.crowding)

    def clear(self, start: Tensor, market: Tensor) -> tuple[Tensor, Tensor]:
        """The equilibrium and its residual, searched from the play `start`."""
        count = int(market.max()) + 1

        def supply(total: Tensor) -> tuple[Tensor, Tensor]:
            action, change = (sum_by(part, market, count) for part in self._respond(pick(total, market)))
            return action, change.where(change < 1, 0.0)  # never step toward an unstable root

        size = sum_by(start.detach(), market, count)
        total = fixed_point(supply, size)
        action = self._respond(pick(total, market))[0]
        return action, _residual(sum_by(action.detach(), market, count), total.detach(), size)

    def _respond(self, total: Tensor) -> tuple[Tensor, Tensor]:
        """Each link's action at this total of its market, and its derivative by the total."""
        room = self.margin - self.crowding * total

        def output(exposure: Tensor) -> tuple[Tensor, Tensor]:
            wanted = (room - self._by_link(exposure)) * self.give
            action = wanted.clamp(self.lower, self.upper)
            return action, self.give * (action == wanted)

        def exposed(exposure: Tensor) -> tuple[Tensor, Tensor]:
            action, give = output(exposure)
            return self._weighed(action), -self._weighed(give)

        most = self._weighed((room * self.give).clamp(self.lower, self.upper))
        exposure = fixed_point(exposed, most / (1 + self._weighed(self.give).clamp(min=0)))
        action, give = output(exposure)
        damping = 1 + self._weighed(give)
        # A last step, taken on the actions: flat costs magnify the rounding of W, and this cancels it in their sum.
        action = action - give * self._by_link((self._weighed(action) - exposure) / damping).detach()
        response = give * (self._by_link(self._weighed(give * self.crowding) / damping) - self.crowding)
        return action.clamp(self.lower, self.upper), response

    def _weighed(self, values: Tensor) -> Tensor:
        return sum_by(self.shared * values, self.seller, self.count)

    def _by_link(self, values: Tensor) -> Tensor:
        return values.gather(-1, self.seller)


def _curved(curvature: Tensor, crowding: Tensor) -> Tensor:
    """Constant marginal costs leave the split among equal plants open. A trace of curvature shares it evenly."""
    limits = torch.finfo(crowding.dtype)
    trace = (limits.eps**0.5 * crowding.abs()).clamp(min=limits.tiny**0.5)
    return curvature.maximum(trace).where(curvature > -trace, torch.nan)


def _residual(found: Tensor, total: Tensor, size: Tensor) -> Tensor:
    return ((found - total).abs() / size.abs().clamp(min=torch.finfo(size.dtype).tiny)).amax(-1)
