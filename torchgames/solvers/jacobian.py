"""Jacobians of an equilibrium with respect to the coefficients, in the two forms that Gauss-Newton needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgames.kernels import information as kernels
from torchgames.kernels.compiling import as_array, kernels_suit
from torchgames.kernels.markets import members_of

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
        self.counts = market.bincount()
        self.count = len(self.counts)

    def total(self, values: Tensor) -> Tensor:
        """For each link, the sum over its market, [..., links]."""
        return pick(sum_by(values, self.market, self.count), self.market)

    @cached_property
    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """The links, market by market, and where each market's start."""
        return members_of(as_array(self.market))

    @cached_property
    def buckets(self) -> list[tuple[Tensor, Tensor]]:
        """Markets of like size, padded to one width for one batched product: their links, and which are real."""
        counts, buckets = self.counts, []
        order, starts = self.market.argsort(stable=True), counts.cumsum(0) - counts
        bucket = (counts.clamp(min=5) - 1).double().log2().floor()
        for value in bucket.unique():
            chosen = bucket == value
            position = torch.arange(int(counts[chosen].max()), device=counts.device)
            real = position < counts[chosen, None]
            buckets.append((order[starts[chosen, None] + position * real], real))
        return buckets

    @cached_property
    def padded_blocks(self) -> _Assembly:
        """For one square block per market, bucket by bucket, and then one per link."""
        columns = [*(self.slots.T[members].flatten(1) for members, _ in self.buckets), self.slots.T]
        return self._assembly(torch.cat([(row[:, :, None] * self.size + row[:, None, :]).flatten() for row in columns]))

    @cached_property
    def tight_blocks(self) -> tuple[np.ndarray, np.ndarray, _Assembly]:
        """For one block per market, with each coefficient once: their widths, and each slot's place [slots, links]."""
        market, slots = as_array(self.market), as_array(self.slots)
        keys, place = np.unique(market * self.size + slots, return_inverse=True)
        owner, column = np.divmod(keys, self.size)
        widths = np.bincount(owner)
        first, length = widths.cumsum() - widths, widths[owner]
        across = np.arange(length.sum()) + np.repeat(first[owner] - (length.cumsum() - length), length)
        positions = np.repeat(column * self.size, length) + column[across]
        return widths, place.reshape(slots.shape) - first[market], self._assembly(torch.from_numpy(positions))

    def _assembly(self, positions: Tensor) -> _Assembly:
        if self.size <= DENSE_COEFFICIENTS or self._padded_entries() >= self.size**2 / 4:
            return _Assembly(positions, None, self.size)
        pattern, target = positions.unique(return_inverse=True)
        return _Assembly(target, torch.stack([pattern // self.size, pattern % self.size]), self.size)

    def _padded_entries(self) -> int:
        pairs = len(self.market) + sum(members.numel() * members.shape[1] for members, _ in self.buckets)
        return pairs * len(self.slots) ** 2


class _Assembly(NamedTuple):
    """Where the entries of blocks go in a matrix, which is sparse if it has a `pattern` [2, entries]."""

    target: Tensor
    pattern: Tensor | None
    size: int

    @property
    def entries(self) -> int:
        return self.size**2 if self.pattern is None else self.pattern.shape[1]

    def matrix(self, entries: Tensor) -> Tensor:
        shape = (self.size, self.size)
        if self.pattern is None:
            return entries.view(shape)
        return torch.sparse_coo_tensor(self.pattern, entries, shape, is_coalesced=True, check_invariants=False)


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
        if weight.ndim == 2 and self.compiles(weight):
            widths, local, assembly = self.markets.tight_blocks
            parts = (self.direct, self.pull, torch.as_tensor(self.counted), weight)
            arrays, flat = [*map(as_array, parts), *self.markets.members, widths, local], np.empty(len(assembly.target))
            kernels.gram.in_parts(len(widths), weight.numel(), *arrays, flat)
            return assembly.matrix(torch.from_numpy(np.bincount(assembly.target.numpy(), flat, assembly.entries)))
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
        assembly = self.markets.padded_blocks
        return assembly.matrix(sum_by(torch.cat([x.flatten() for x in blocks]), assembly.target, assembly.entries))

    def compiles(self, values: Tensor) -> bool:
        """Whether kernels can take this Jacobian and these values [..., periods, responses]."""
        periods, kinds, _, links = self.direct.shape
        if not isinstance(self.counted, Tensor) or not kernels_suit(self.direct, self.pull, self.counted, values):
            return False
        shapes = (self.pull.shape, self.counted.shape, values.shape[-2:])
        return shapes == ((periods, kinds, links), (periods, links), (periods, kinds * links))

    @cached_property
    def _supply(self) -> Tensor:
        """dQ / d coefficient for each link's slots, [periods, slots, links]."""
        share = self.counted / (1 + self.markets.total(self.counted * self.pull[:, 0]))
        return self.direct[:, 0] * share.unsqueeze(1)


def clustered_scores(jacobian: Jacobian, residuals: Tensor, cluster: Tensor, count: int) -> Tensor:
    """Σ J_tᵀ r_t over the periods of each `cluster` [periods]: [n, periods, responses] to [n, count, coefficients]."""
    if isinstance(jacobian, AggregativeJacobian) and jacobian.compiles(residuals):
        markets, totals = jacobian.markets, np.zeros((len(residuals), count, jacobian.markets.size))
        parts = (jacobian.direct, jacobian.pull, jacobian.counted, markets.market, markets.slots)
        kernels.add_scores.on_tensors(*parts, residuals, cluster, totals)
        return torch.from_numpy(totals)
    return torch.stack(
        [x.new_zeros(count, x.shape[1]).index_add_(0, cluster, x) for x in map(jacobian.scores, residuals)]
    )


def added(matrix: Tensor, other: Tensor, factor: float = 1.0) -> Tensor:
    """matrix + factor · other. Torch would merge two sparse patterns entry by entry even where they are the same."""
    alike = all(x.is_sparse and x.is_coalesced() for x in (matrix, other))
    if not (alike and torch.equal(matrix.indices(), other.indices())):
        return matrix + factor * other
    values = torch.add(matrix.values(), other.values(), alpha=factor)
    return torch.sparse_coo_tensor(matrix.indices(), values, matrix.shape, is_coalesced=True, check_invariants=False)


def sum_by(values: Tensor, group: Tensor, count: int) -> Tensor:
    """Sum the last dimension by `group`: [..., n] to [..., count]."""
    shape = values.shape
    return values.new_zeros((*shape[:-1], count)).scatter_add_(-1, group.expand(shape), values)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index] for an index [n], in a form that is quicker both ways."""
    return values.gather(-1, index.expand((*values.shape[:-1], -1)))
