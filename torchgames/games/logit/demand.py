"""Nested logit demand and its Bertrand prices (Berry, 1994). Plain logit has one nest and a nesting of zero.

With mean utility δ, nesting ρ and D_g = Σ exp(δ / (1 − ρ)) over nest g, a product has the share exp(δ / (1 − ρ)) / D_g
of its nest, and the nest has D_g^(1 − ρ) / (1 + Σ_h D_h^(1 − ρ)) of the market. Work is linear in the offers.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.solvers.jacobian import pick, sum_by

MAX_STEPS = 5_000


class Groups:
    """A partition of the offers, from a whole number for each, [offers]."""

    def __init__(self, keys: Tensor) -> None:
        distinct, self.number = keys.unique(return_inverse=True)
        self.count = len(distinct)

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
        present, owner: [..., links].
        market, kind: the numbers of each link's market and nest, [links].

    Attributes:
        market, nest, seller, line: the offers of one market in one period; and those of them in one nest, of one owner,
            or both.
    """

    def __init__(self, present: Tensor, owner: Tensor, market: Tensor, kind: Tensor) -> None:
        present, owner = torch.broadcast_tensors(present, owner)
        self.shape, self.index = present.shape, present.nonzero(as_tuple=True)
        link, links, self.kinds = self.index[-1], len(market), int(kind.max()) + 1
        self.kind = kind[link]
        self.market = Groups(present.flatten().nonzero()[:, 0] - link + market[link])
        self.nest = Groups(self.market.number * self.kinds + self.kind)
        self.seller = Groups(owner[self.index] * max(self.market.count, links) + self.market.number)
        self.line = Groups(self.seller.number * self.kinds + self.kind)

    def pack(self, values: Tensor) -> Tensor:
        """[..., links] to [..., offers]."""
        return values.expand(*values.shape[: -len(self.shape)], *self.shape)[..., *self.index]

    def unpack(self, values: Tensor) -> Tensor:
        """[..., offers] to [..., links], with zero for what is not on sale."""
        grid = values.new_zeros(*values.shape[:-1], *self.shape)
        grid[..., *self.index] = values
        return grid


class Shares(NamedTuple):
    """Of the market, of the nest, and the market's share that buys nothing. Each is [..., offers]."""

    market: Tensor
    nest: Tensor
    outside: Tensor

    @classmethod
    def observed(cls, offers: Offers, share: Tensor) -> Shares:
        return cls(share, share / offers.nest.total(share), 1 - offers.market.total(share))

    @classmethod
    def chosen(cls, offers: Offers, utility: Tensor, nesting: Tensor) -> Shares:
        """At these mean utilities."""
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
    """

    offers: Offers
    slope: Tensor
    nesting: Tensor
    conduct: Tensor

    def shares(self, quality: Tensor, price: Tensor) -> Shares:
        return Shares.chosen(self.offers, quality - self.slope * price, self.nesting)

    def cared_for(self, values: Tensor) -> Tensor:
        """Σ_market H · values."""
        return self.offers.seller.total(values).lerp(self.offers.market.total(values), self.conduct)

    def zeta(self, shares: Shares, markup: Tensor) -> Tensor:
        near = shares.nest * markup
        near = self.offers.line.total(near).lerp(self.offers.nest.total(near), self.conduct)
        return (1 / self.slope + self.cared_for(shares.market * markup)).lerp(near, self.nesting)

    def prices(self, quality: Tensor, cost: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The equilibrium within bounds, and each price's relative residual. Gradients pass through the iteration."""
        least = (1 - self.nesting) / self.slope
        price, tolerance = (cost + least).clamp(lower, upper), torch.finfo(cost.dtype).eps ** 0.75
        for _ in range(MAX_STEPS):
            earlier, price = price, (cost + self.zeta(self.shares(quality, price), price - cost)).clamp(lower, upper)
            residual = ((price - earlier) / (price + cost.abs() + least)).detach().abs()
            if not (residual > tolerance).any():
                break
        return price, residual.where((self.slope > 0) & (self.nesting < 1), torch.nan)

    def markups(self, shares: Shares) -> Tensor:
        """The solution of m = ζ(m) at given shares, in closed form. Conduct adds one unknown for each nest."""
        offers, nesting, conduct = self.offers, self.nesting, self.conduct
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
        base = torch.linalg.solve(torch.eye(offers.kinds).to(matrix) - matrix, goal[..., None]).flatten(-3)
        return within_owner(pick(base, slot))
