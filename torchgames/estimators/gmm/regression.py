"""Least squares on effects and shifters within restrictions, which GMM partials out (Frisch-Waugh-Lovell)."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchgames.games.markets.market import Market
from torchgames.likelihood.restrictions import Constraints

COLLINEAR = 1e-7  # a column is explained by the others if less than this share of its length is left


class Regression:
    """Of [rows] or [rows, k], on the block `effects` and on `shifters`, which are named by their blocks.

    Attributes:
        effect: the position of each row's effect among the coefficients, [rows].
        known: whether that is fixed, [rows].
        offset: what fixed coefficients explain, [rows].
        positions: those of the shifters that are estimated.
        absorbed: those of the shifters that the rest explains in full. They stay at zero.
    """

    def __init__(
        self, game: Market, effects: str, shifters: Mapping[str, Tensor], link: Tensor, constraints: Constraints
    ) -> None:
        self.constraints, self.effect = constraints, constraints.tie[game.slot(effects)[link]]
        self.known, values = constraints.fixed[self.effect], constraints.lower.where(constraints.fixed, 0.0)
        self.count = self.effect.bincount(minlength=len(values)).to(values)
        by_position = {int(game.slot(name)[0]): column for name, column in shifters.items()}
        self.offset = sum((values[at] * column for at, column in by_position.items()), values[self.effect])
        free = {at: column for at, column in by_position.items() if not constraints.fixed[at]}
        columns = side_by_side(list(free.values()), self.offset)
        self.basis, kept = orthonormal(self._within(columns), columns.norm(dim=0))
        self.positions, self.shifters = [list(free)[place] for place in kept], columns[:, kept]
        self.absorbed = [at for at in free if at not in self.positions]
        self.loadings = torch.linalg.solve(self.basis.T @ self.shifters, self.basis.T)  # from values to their slopes

    @property
    def unknowns(self) -> int:
        return len(self.positions) + len(self.effect[~self.known].unique())

    def residual(self, values: Tensor) -> Tensor:
        values = self._within(values)
        return values - self.basis @ (self.basis.T @ values)

    def coefficients(self, values: Tensor) -> Tensor:
        """[rows, k] to [k, coefficients], with zero for those that this regression does not estimate."""
        slopes = self.loadings @ values
        found = self.means(values - self.shifters @ slopes)
        found[self.positions] = slopes
        return found[self.constraints.tie].T

    def means(self, values: Tensor) -> Tensor:
        """[rows, k] to their mean for each free effect, [coefficients, k]."""
        sums = values.new_zeros(len(self.count), values.shape[1]).index_add_(0, self.effect, values)
        return sums * (~self.constraints.fixed / self.count.clamp(min=1))[:, None]

    def _within(self, values: Tensor) -> Tensor:
        return values - self.means(values if values.ndim > 1 else values[:, None])[self.effect].view_as(values)


def side_by_side(columns: list[Tensor], like: Tensor) -> Tensor:
    """[rows, columns], even of none."""
    return torch.stack(columns, 1) if columns else like.new_zeros(len(like), 0)


def orthonormal(columns: Tensor, lengths: Tensor) -> tuple[Tensor, list[int]]:
    """A basis [rows, rank], and the columns that span it. Each must add a real share of its original length."""
    kept = (columns.norm(dim=0) > COLLINEAR * lengths).nonzero()[:, 0].tolist()
    while True:
        basis, triangle = torch.linalg.qr(columns[:, kept])
        added = torch.nn.functional.pad(triangle.diagonal().abs(), (0, len(kept) - len(triangle)))
        if not (idle := added <= COLLINEAR * lengths[kept]).any():
            return basis, kept
        del kept[int(idle.int().argmax())]
