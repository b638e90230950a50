"""Linear markets in which links weigh each other's profit, as one small dense system for each market."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from torchgames.solvers.aggregative import Conditions
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.pivoting import solve_box
from torchgames.solvers.result import Equilibrium, require_converged


class ByMarket:
    """Lays [..., links] out as [..., markets, width], padded to the largest market."""

    def __init__(self, market: Tensor) -> None:
        counts, order = market.bincount(), market.argsort(stable=True)
        place = torch.arange(int(counts.max()), device=market.device)
        self.market, self.real = market, place < counts[:, None]
        self.members = order[((counts.cumsum(0) - counts)[:, None] + place) * self.real]
        self.place = order.argsort() - (counts.cumsum(0) - counts)[market]

    def spread(self, values: Tensor) -> Tensor:
        return values[..., self.members].where(self.real, values.new_zeros(()))

    def collect(self, values: Tensor) -> Tensor:
        return values[..., self.market, self.place]

    def matrix(self, conditions: Conditions, seller: Tensor, conduct: Tensor) -> Tensor:
        """Minus the derivative of marginal utility by the actions, [..., markets, width, width]."""
        stiffness, crowding, seller = map(self.spread, (conditions.stiffness, conditions.crowding, seller))
        eye = torch.eye(self.real.shape[1], dtype=crowding.dtype, device=crowding.device)
        care = torch.where(seller[..., None] == seller[..., None, :], 1.0, conduct[..., None, None]) * (1 - eye)
        # Constant marginal costs leave the split among equal plants open. A trace of curvature shares it evenly.
        own = stiffness * (1 + torch.finfo(eye.dtype).eps ** 0.5) + ~self.real
        return own[..., None] * eye + (crowding[..., None] + care * crowding[..., None, :]) * self.real[:, None]

    def clear(self, matrix: Tensor, margin: Tensor, lower: Tensor, upper: Tensor, remedy: str) -> Equilibrium:
        action, solved = solve_box(matrix, *map(self.spread, (margin, lower, upper)))
        residual = (~solved).any(-1).to(action)
        require_converged(residual, 0.0, remedy)
        return Equilibrium(self.collect(action), residual)


def colours(slots: Tensor, market: Tensor, size: int) -> Tensor:
    """The coefficient that each market has of each colour, [markets, colours], or `size` for none.

    Coefficients of one colour share no market, so one difference gives the derivatives by all of them (Curtis, Powell
    and Reid, 1974). `slots` [slots, links] holds the coefficients that each link depends on.
    """
    markets: dict[int, set[int]] = {}
    for position, home in zip(slots.flatten().tolist(), market.repeat(len(slots)).tolist(), strict=True):
        markets.setdefault(position, set()).add(home)
    taken: list[dict[int, int]] = [{} for _ in range(int(market.max()) + 1)]
    for position, homes in sorted(markets.items(), key=lambda item: -len(item[1])):
        colour = next(colour for colour in count() if all(colour not in taken[home] for home in homes))
        for home in homes:
            taken[home][colour] = position
    width = 1 + max(map(max, taken))
    return slots.new_tensor([[own.get(colour, size) for colour in range(width)] for own in taken])


@dataclass(frozen=True)
class MarketJacobian:
    """Dense `blocks` [colours, periods, kinds, markets, width], by the coefficients `columns` of each market."""

    layout: ByMarket
    columns: Tensor
    blocks: Tensor
    size: int

    def scores(self, residual: Tensor) -> Tensor:
        by_colour = torch.einsum("ctkmw,tkmw->tmc", self.blocks, self._spread(residual))
        return sum_by(by_colour.flatten(1), self.columns.flatten(), self.size + 1)[:, :-1]

    def gram(self, weight: Tensor) -> Tensor:
        products = torch.einsum("ctkmw,dtkmw->mcd", self.blocks * self._spread(weight), self.blocks)
        gram = products.new_zeros(self.size + 1, self.size + 1)
        gram.index_put_((self.columns[:, :, None], self.columns[:, None, :]), products, accumulate=True)
        return gram[:-1, :-1].contiguous()

    def _spread(self, values: Tensor) -> Tensor:
        return self.layout.spread(values.unflatten(1, (-1, len(self.layout.market))))
