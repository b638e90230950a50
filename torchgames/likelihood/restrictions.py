"""What users know about coefficients beforehand: values, bounds and ties."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import torch
from torch import Tensor

from torchgames.data.header import clean
from torchgames.errors import InputError
from torchgames.games.base import Block, Game
from torchgames.games.growth import Growth
from torchgames.solvers.jacobian import sum_by


@dataclass(frozen=True)
class Restriction:
    """What you know of some coefficients, for `fit`: their value, their bounds, or that they are equal.

    `Restriction("cost", {"firm": "A"}, value=20)` fixes A's costs, and `Restriction("slope", tie="market")` gives each
    market one slope.

    Attributes:
        parameter: its name as `Fit.parameters` shows it, such as "cost".
        where: which of its coefficients, by label, such as {"firm": "A"}. All by default.
        value: fix them at this value.
        lower, upper: keep them within these bounds.
        tie: make equal those that share this label, such as "market"; "all" leaves one value.
    """

    parameter: str
    where: Mapping[str, str] = field(default_factory=dict)
    value: float | None = None
    lower: float | None = None
    upper: float | None = None
    tie: str | None = None


@dataclass(frozen=True)
class Constraints:
    """Restrictions as tensors of shape [coefficients].

    Attributes:
        tie: the first coefficient of those that each one is tied to.
        lower, upper: the bounds, which are equal where a coefficient is fixed.
    """

    tie: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, game: Game, restrictions: Sequence[Restriction] = ()) -> Constraints:
        tie = torch.arange(len(game.centre), device=game.centre.device)
        lower, upper = torch.full_like(game.centre, -torch.inf), torch.full_like(game.centre, torch.inf)
        blocks, positions = {block.name: block for block in game.blocks}, game.split(tie.clone())
        for rule in restrictions:
            if rule.parameter not in blocks:
                raise InputError(f"unknown parameter '{rule.parameter}' to restrict; the game has {', '.join(blocks)}")
            labels = _select(blocks[rule.parameter], rule)
            chosen = positions[rule.parameter][labels.index.tolist()]
            lower[chosen] = lower[chosen].clamp(min=max(_given(-torch.inf, rule.lower, rule.value)))
            upper[chosen] = upper[chosen].clamp(max=min(_given(torch.inf, rule.upper, rule.value)))
            if rule.tie is not None:
                tie = _tie(tie, chosen, torch.tensor(pd.factorize(labels[rule.tie])[0]).to(chosen))
        lower = lower.scatter_reduce(0, tie, lower, "amax")[tie]
        upper = upper.scatter_reduce(0, tie, upper, "amin")[tie]
        for name, impossible in game.split((lower > upper) | (game.positive & (upper < 0))).items():
            if impossible.any():
                raise InputError(f"the restrictions on '{name}' contradict each other, or the sign that it must have")
        return cls(tie, lower, upper)

    @classmethod
    def restored(cls, stored: Mapping[str, Tensor]) -> Constraints:
        return cls(stored["leader"], stored["lower"], stored["upper"])

    def stored(self) -> dict[str, Tensor]:
        """These keys are part of the checkpoint format."""
        return {"leader": self.tie, "lower": self.lower, "upper": self.upper}

    def grown(self, growth: Growth) -> Constraints:
        """For a larger game, whose newcomers have no restrictions."""
        tie = Constraints.of(growth.game).tie.index_copy(0, growth.position, growth.position[self.tie])
        return Constraints(tie, growth.embed(self.lower, -torch.inf), growth.embed(self.upper, torch.inf))

    @property
    def fixed(self) -> Tensor:
        return self.lower == self.upper

    @property
    def any(self) -> bool:
        return bool(self.lower.isfinite().any() or self.upper.isfinite().any() or (self.tie.bincount() > 1).any())

    def holding(self, held: Tensor, values: Tensor) -> Constraints:
        """The same, with the coefficients in `held` fixed at `values`."""
        return replace(self, lower=torch.where(held, values, self.lower), upper=torch.where(held, values, self.upper))

    def average(self, values: Tensor) -> Tensor:
        """Replace tied entries by their mean."""
        return (sum_by(values, self.tie, len(values)) / self.tie.bincount(minlength=len(values)))[self.tie]


def _given(*values: float | None) -> list[float]:
    return [value for value in values if value is not None]


def _select(block: Block, rule: Restriction) -> pd.DataFrame:
    numbers = _given(rule.value, rule.lower, rule.upper)
    if (not numbers and rule.tie is None) or pd.isna(numbers).any() or rule.value in (torch.inf, -torch.inf):
        raise InputError(f"the restriction on '{block.name}' needs a finite value, a lower or upper bound, or a tie")
    labels = pd.DataFrame({**block.labels, "all": [""] * block.size})
    for label in [*rule.where, rule.tie or "all"]:
        if label not in labels:
            raise InputError(f"'{block.name}' has no label '{label}'; it has {', '.join(labels.columns)}")
    for label, name in rule.where.items():
        labels = labels[labels[label].astype(str).map(clean) == clean(str(name))]
        if labels.empty:
            raise InputError(f"no '{block.name}' belongs to {label} '{name}' (restriction on {dict(rule.where)})")
    return labels


def _tie(tie: Tensor, chosen: Tensor, group: Tensor) -> Tensor:
    """Merge new groups with earlier ties, by passing the smallest index along until nothing changes."""
    earlier = tie
    while True:
        merged = tie.clone()
        merged[chosen] = chosen.scatter_reduce(0, group, tie[chosen], "amin", include_self=False)[group]
        merged = merged.scatter_reduce(0, earlier, merged, "amin")[earlier]
        if torch.equal(merged, tie):
            return tie
        tie = merged
