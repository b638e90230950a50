"""Nested logit demand and its Bertrand prices (Berry, 1994). Plain logit has one nest and a nesting of zero.

With mean utility δ, nesting ρ and D_g = Σ exp(δ / (1 − ρ)) over nest g, a product has the share exp(δ / (1 − ρ)) / D_g
of its nest, and the nest has D_g^(1 − ρ) / (1 + Σ_h D_h^(1 − ρ)) of the market. Work is linear in the offers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgames.solvers.jacobian import pick, sum_by

MAX_STEPS = 5_000


class Groups:
    """A partition of the offers, from a number below `count` for each, [offers]. Some groups may be empty."""

    def __init__(self, number: Tensor, count: int) -> None:
        if count > len(number):
            distinct, number = number.unique(return_inverse=True)
            count = len(distinct)
        self.number, self.count = number, count

    def split(self, number: Tensor, count: int) -> Groups:
        """Each group, divided further by another such number."""
        return Groups(self.number * count + number, self.count * count) if count > 1 else self

    def total(self, values: Tensor) -> Tensor:
        """For each offer, the sum over its group, [..., offers]."""
        return pick(sum_by(values, self.number, self.count), self.number)

    def largest(self, values: Tensor) -> Tensor:
        found = values.new_zeros(*values.shape[:-1], self.count)
        return pick(
            found.scatter_reduce(-1, self.number.expand_as(values), values, "amax", include_self=False), self.number
        )


class Offers:
    """The links that are on sale, in all periods, along one dimension. Most links may be absent from most periods.

    Args:
        present, owner: [..., links]. The owners are numbered from zero.
        market, kind: the numbers of each link's market and nest, [links].

    Attributes:
        market, nest, seller, line: the offers of one market in one period; and those of them in one nest, of one owner,
            or both.
    """

    def __init__(self, present: Tensor, owner: Tensor, market: Tensor, kind: Tensor) -> None:
        present, owner = torch.broadcast_tensors(present, owner)
        self.shape, self.index = present.shape, present.nonzero(as_tuple=True)
        self._cells: tuple[Any, ...] = (..., *self.index)
        self.whole, self.kinds = len(self.index[-1]) == present.numel(), int(kind.max()) + 1
        period = torch.arange(self.shape[:-1].numel(), device=kind.device).view(*self.shape[:-1], 1)
        self.kind = self.pack(kind)
        self.market = Groups(self.pack(period), period.numel()).split(self.pack(market), int(market.max()) + 1)
        self.nest = self.market.split(self.kind, self.kinds)
        self.seller = self.market.split(self.pack(owner), int(owner.max()) + 1 if owner.numel() else 0)
        self.line = self.seller.split(self.kind, self.kinds)

    def pack(self, values: Tensor) -> Tensor:
        """[..., links] to [..., offers]."""
        values = values.expand(*values.shape[: -len(self.shape)], *self.shape)
        return values.flatten(-len(self.shape)) if self.whole else values[self._cells]

    def unpack(self, values: Tensor) -> Tensor:
        """[..., offers] to [..., links], with zero for what is not on sale."""
        if self.whole:
            return values.unflatten(-1, self.shape)
        grid = values.new_zeros(*values.shape[:-1], *self.shape)
        grid[self._cells] = values
        return grid


class Shares(NamedTuple):
    """Of the market, of the nest, and the market's share that buys nothing. Each is [..., offers]."""

    market: Tensor
    nest: Tensor
    outside: Tensor

    @classmethod
    def observed(cls, offers: Offers, share: Tensor) -> Shares:
        inside = offers.market.total(share)
        return cls(share, share / (inside if offers.kinds == 1 else offers.nest.total(share)), 1 - inside)

    @classmethod
    def chosen(cls, offers: Offers, utility: Tensor, nesting: Tensor | None) -> Shares:
        """At these mean utilities. None is plain logit."""
        if nesting is None:
            odds = utility.clamp(max=math.log(torch.finfo(utility.dtype).max) / 2).exp()
            inside = offers.market.total(odds)
            outside = (1 + inside).reciprocal()
            return cls(odds * outside, odds / inside.clamp(min=torch.finfo(utility.dtype).tiny), outside)
        scaled = utility / (1 - nesting)
        top = offers.nest.largest(scaled.detach())
        weight = (scaled - top).exp()
        total = offers.nest.total(weight)
        within = weight / total
        odds = within * ((1 - nesting) * (top + total.log())).exp()
        outside = 1 / (1 + offers.market.total(odds))
        return cls(odds * outside, within, outside)

    def utility(self, nesting: Tensor) -> Tensor:
        """Berry's inversion: the mean utilities that give these shares."""
        return (self.market / self.outside).log() - nesting * self.nest.log()

    def sensitivity(self, nesting: Tensor) -> Tensor:
        """d log share / d own mean utility."""
        return (1 - nesting * self.nest) / (1 - nesting) - self.market


class Pricing(NamedTuple):
    """The owners' problem. The slope α, the nesting ρ and the conduct λ are [..., offers].

    With H the weight of one product's profit to another's owner (one for its own, λ for a rival's), the first-order
    conditions on the markups m are m = ζ(m), where (Morrow and Skerlos, 2011)

        ζ = (1 − ρ) / α + ρ Σ_nest H · share of nest · m + (1 − ρ) Σ_market H · share of market · m.

    Where ρ or λ is always zero, `nested` or `colluding` may be false, to skip its terms.
    """

    offers: Offers
    slope: Tensor
    nesting: Tensor
    conduct: Tensor
    nested: bool = True
    colluding: bool = True

    def shares(self, quality: Tensor, price: Tensor) -> Shares:
        utility = quality.addcmul(self.slope, price, value=-1)
        return Shares.chosen(self.offers, utility, self.nesting if self.nested else None)

    def cared_for(self, values: Tensor) -> Tensor:
        """Σ_market H · values."""
        own = self.offers.seller.total(values)
        return own.lerp(self.offers.market.total(values), self.conduct) if self.colluding else own

    def zeta(self, shares: Shares, markup: Tensor) -> Tensor:
        plain = self.slope.reciprocal() + self.cared_for(shares.market * markup)
        if not self.nested:
            return plain
        near = shares.nest * markup
        near = self.offers.line.total(near).lerp(self.offers.nest.total(near), self.conduct)
        return plain.lerp(near, self.nesting)

    def prices(self, quality: Tensor, cost: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The equilibrium within bounds, and each price's relative residual. Gradients pass through the iteration."""
        least = (1 - self.nesting) / self.slope
        price, tolerance = (cost + least).clamp(lower, upper), torch.finfo(cost.dtype).eps ** 0.75
        size = (cost.abs() + least).detach()
        for _ in range(MAX_STEPS):
            earlier, price = price, (cost + self.zeta(self.shares(quality, price), price - cost)).clamp(lower, upper)
            residual = ((price - earlier) / (price + size)).detach().abs()
            if not (residual > tolerance).any():
                break
        return price, residual.where((self.slope > 0) & (self.nesting < 1), torch.nan)

    def markups(self, shares: Shares) -> Tensor:
        """The solution of m = ζ(m) at given shares, in closed form. Conduct adds one unknown for each nest."""
        offers, nesting, conduct = self.offers, self.nesting, self.conduct
        if not (self.nested or self.colluding):
            return (self.slope * (1 - offers.seller.total(shares.market))).reciprocal()
        gain = 1 / (1 - nesting * (1 - conduct) * offers.line.total(shares.nest))
        recaptured = (1 - nesting) * (1 - conduct) * shares.market * gain
        kept = 1 - offers.seller.total(recaptured)

        def within_owner(base: Tensor) -> Tensor:
            """Solves m = base + the terms of ζ that carry 1 − λ, for a base that is the same within a nest."""
            return gain * (base + offers.seller.total(recaptured * base) / kept)

        alone = (1 - nesting) / self.slope
        if not conduct.requires_grad and not conduct.any():
            return within_owner(alone)
        # The base of nest g is alone + λ (ρ Σ_g share of nest · m + (1 − ρ) Σ share · m): linear in all the bases.
        kinds = torch.nn.functional.one_hot(offers.kind, offers.kinds).T.to(gain)
        responses = torch.stack([within_owner(kind) for kind in kinds])
        feedback = conduct * offers.market.total(shares.market * responses).lerp(
            offers.nest.total(shares.nest * responses), nesting
        )
        slot, size = offers.market.number * offers.kinds + offers.kind, offers.market.count * offers.kinds
        mean = 1 / offers.nest.total(torch.ones_like(gain))
        matrix = sum_by(feedback * mean, slot, size).movedim(0, -1).unflatten(-2, (-1, offers.kinds))
        goal = sum_by(alone * mean, slot, size).unflatten(-1, (-1, offers.kinds))
        base = torch.linalg.solve(
            torch.eye(offers.kinds, dtype=matrix.dtype, device=matrix.device) - matrix, goal[..., None]
        ).flatten(-3)
        return within_owner(pick(base, slot))
