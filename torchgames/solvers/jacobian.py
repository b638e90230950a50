"""Jacobians of an equilibrium with respect to the coefficients, in the two forms that Gauss-Newton needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

DENSE_COEFFICIENTS = 400


class Jacobian(Protocol):
    """J_t [responses, coefficients] for each period t. The responses are the actions, then any outcomes."""

    def scores(self, residual: Tensor) -> Tensor:
        """J_tᵀ r_t for each period: [periods, responses] to [periods, coefficients]."""

    def gram(self, weight: Tensor) -> Tensor:
        """Σ_t J_tᵀ diag(w_t) J_t: [periods, responses] to [coefficients, coefficients], dense or sparse."""


@dataclass(frozen=True)
class DenseJacobian:
    """A Jacobian with no known structure, [periods, responses, coefficients]."""

    matrix: Tensor

    def scores(self, residual: Tensor) -> Tensor:
        return (residual.unsqueeze(-2) @ self.matrix).squeeze(-2)

    def gram(self, weight: Tensor) -> Tensor:
        rows = self.matrix.flatten(0, 1)
        return rows.T @ (weight.reshape(-1, 1) * rows)


class Markets:
    """The sparsity of an aggregative game: each link has a few coefficients, and meets others only in its market.

    Args:
        market: each link's market, [links].
        slots: the coefficients that each link depends on directly, [slots, links].
        size: the number of coefficients.
    """

    def __init__(self, market: Tensor, slots: Tensor, size: int) -> None:
        self.market, self.slots, self.size = market, slots, size
        counts = market.bincount()
        self.count = len(counts)
        order, starts = market.argsort(stable=True), counts.cumsum(0) - counts
        # Markets of like size are padded to one width, so that each bucket takes one batched product.
        bucket = (counts.clamp(min=5) - 1).double().log2().floor()
        self.buckets: list[tuple[Tensor, Tensor]] = []
        entries = []
        for value in bucket.unique():
            chosen = bucket == value
            position = torch.arange(int(counts[chosen].max()), device=market.device)
            real = position < counts[chosen, None]
            members = order[(starts[chosen, None] + position) * real]
            self.buckets.append((members, real))
            columns = slots.T[members].flatten(1)
            entries.append((columns[:, :, None] * size + columns[:, None, :]).flatten())
        entries.append((slots.T[:, :, None] * size + slots.T[:, None, :]).flatten())
        self.target = torch.cat(entries)
        self.pattern: Tensor | None = None
        if size > DENSE_COEFFICIENTS and len(self.target) < size**2 / 4:
            pattern, self.target = self.target.unique(return_inverse=True)
            self.pattern = torch.stack([pattern // size, pattern % size])

    def total(self, values: Tensor) -> Tensor:
        """For each link, the sum over its market, [..., links]."""
        return pick(sum_by(values, self.market, self.count), self.market)

    def assemble(self, blocks: list[Tensor]) -> Tensor:
        """Add one square block per market, bucket by bucket, and then one per link, into a matrix."""
        values = torch.cat([block.flatten() for block in blocks])
        if self.pattern is None:
            return sum_by(values, self.target, self.size**2).view(self.size, self.size)
        values = sum_by(values, self.target, self.pattern.shape[1])
        shape = (self.size, self.size)
        return torch.sparse_coo_tensor(self.pattern, values, shape, is_coalesced=True, check_invariants=False)


@dataclass(frozen=True)
class AggregativeJacobian:
    """d response = direct · d coefficients − pull · dQ, where Q is the sum of the actions in the link's market.

    Work and memory are linear in periods and in markets.

    Attributes:
        direct: [periods, kinds, slots, links]. The first kind of response is the action.
        pull: [periods, kinds, links].
        counted: whether each action's row counts toward dQ, [periods, links]. All do by default.
    """

    markets: Markets
    direct: Tensor
    pull: Tensor
    counted: Tensor | float = 1.0

    def scores(self, residual: Tensor) -> Tensor:
        residual = residual.view_as(self.pull)
        through_market = self.markets.total((residual * self.pull).sum(1)).unsqueeze(1) * self._supply
        by_slot = (residual.unsqueeze(2) * self.direct).sum(1) - through_market
        return sum_by(by_slot.flatten(1), self.markets.slots.flatten(), self.markets.size)

    def gram(self, weight: Tensor) -> Tensor:
        weight = weight.view_as(self.pull)
        weighted, supply = weight.unsqueeze(2) * self.direct, self._supply
        # With v = dQ and u = Σ w pull (pull v / 2 − direct), a market adds u vᵀ + v uᵀ to the links' own terms.
        cross = self.markets.total((weight * self.pull.square()).sum(1)).unsqueeze(1) / 2 * supply
        cross -= (self.pull.unsqueeze(2) * weighted).sum(1)
        blocks = []
        for members, real in self.markets.buckets:
            u, v = ((side.permute(2, 1, 0)[members] * real[..., None, None]).flatten(1, 2) for side in (cross, supply))
            product = u @ v.mT
            blocks.append(product + product.mT)
        blocks.append(torch.einsum("tkil,tkjl->lij", weighted, self.direct))
        return self.markets.assemble(blocks)

    @cached_property
    def _supply(self) -> Tensor:
        """dQ / d coefficient for each link's slots, [periods, slots, links]."""
        share = self.counted / (1 + self.markets.total(self.counted * self.pull[:, 0]))
        return self.direct[:, 0] * share.unsqueeze(1)


def sum_by(values: Tensor, group: Tensor, count: int) -> Tensor:
    """Sum the last dimension by `group`: [..., n] to [..., count]."""
    shape = values.shape
    return values.new_zeros((*shape[:-1], count)).scatter_add_(-1, group.expand(shape), values)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index] for an index [n], in a form that is quicker both ways."""
    return values.gather(-1, index.expand((*values.shape[:-1], -1)))
