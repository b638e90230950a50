"""Who plays, and where each coefficient sits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn

from torchgames.errors import InputError
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.standard import broadcast


@dataclass(frozen=True)
class Block:
    """A game's unknown coefficients of one kind, such as all the firms' costs.

    Attributes:
        name, size: what it is called, and how many it holds.
        positive: whether they must be positive, as whatever makes a utility concave must. The positive blocks
            together keep a fixed mass, which sets the scale of utility; a game needs at least one.
        floor: the fraction of its reference value that a positive coefficient keeps under mirror descent.
        labels: what each coefficient belongs to, such as {"firm": [...], "market": [...]}.
    """

    name: str
    size: int = 1
    positive: bool = False
    floor: float = 0.0
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Layout(nn.Module):
    """The players, their actions, and the coefficients with their reference values.

    Args:
        players: their names.
        owner: the player who chooses each coordinate of the joint action, [actions].
        blocks: the layout of the coefficients.
        action_labels: what each coordinate of the joint action is, as columns of a table. By default `player`, and
            `component` (1, 2, ...) if a player has several.

    Attributes:
        centre: plausible coefficients, where fits start and toward which they shrink, [coefficients].
        spread: a plausible distance from `centre`; relative for positive coefficients, [coefficients].
        weight: how much of the fixed mass each positive coefficient starts with. Zero holds it at `centre`.
        action_scale: the typical size of each action, [actions].
    """

    owner: Tensor
    positive: Tensor
    centre: Tensor
    spread: Tensor
    weight: Tensor
    action_scale: Tensor

    def __init__(
        self,
        players: Sequence[str],
        owner: Sequence[int],
        blocks: Sequence[Block],
        action_labels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        super().__init__()
        if not len(owner) or not 0 <= min(owner) <= max(owner) < len(players):
            raise InputError(f"owner must give each action a player, by number from 0 to {len(players) - 1}")
        self.players, self.blocks = list(players), tuple(blocks)
        self.action_labels = dict(action_labels or default_labels(players, owner))
        if len({block.name for block in blocks}) < len(blocks):
            raise InputError(f"two blocks of coefficients share a name: {[block.name for block in blocks]}")
        positive = self.per_coefficient([block.positive for block in blocks], torch.bool)
        if not positive.any():
            raise InputError("a game needs a positive block of coefficients, or zero utility explains any play")
        self.register_buffer("owner", torch.tensor(owner), persistent=False)
        self.register_buffer("positive", positive, persistent=False)
        self.register_buffer("centre", positive.double())
        self.register_buffer("spread", torch.ones_like(self.centre))
        self.register_buffer("weight", positive.double())
        self.register_buffer("action_scale", torch.ones(len(owner), dtype=torch.float64))

    def split(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Views of [..., coefficients] by block name."""
        parts = coefficients.split([block.size for block in self.blocks], -1)
        return {block.name: part for block, part in zip(self.blocks, parts, strict=True)}

    def join(self, blocks: Mapping[str, Tensor | Sequence[float] | float]) -> Tensor:
        """The inverse of `split`. A single number fills its block."""
        if set(blocks) != (names := {block.name for block in self.blocks}):
            raise InputError(f"expected the blocks {sorted(names)}, but got {sorted(blocks)}")
        like = self.centre
        parts = [torch.as_tensor(blocks[block.name], dtype=like.dtype, device=like.device) for block in self.blocks]
        leading = parts[0].shape[:-1]
        if all(part.shape == (*leading, block.size) for block, part in zip(self.blocks, parts, strict=True)):
            return torch.cat(parts, -1)
        common = broadcast(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*common, block.size) for block, part in zip(self.blocks, parts, strict=True)], -1)

    def per_coefficient(self, values: Sequence[float], dtype: torch.dtype = torch.float64) -> Tensor:
        """Repeat one value per block, to [coefficients] on the CPU."""
        return torch.from_numpy(np.array(values).repeat([block.size for block in self.blocks])).to(dtype)

    def per_player(self, values: Tensor) -> Tensor:
        """Sum [..., actions] to [..., players]."""
        return sum_by(values, self.owner, len(self.players))


def default_labels(players: Sequence[str], owner: Sequence[int]) -> dict[str, list[str]]:
    labels = {"player": [players[player] for player in owner]}
    if len(owner) > len(players):
        counters = [count(1) for _ in players]
        labels["component"] = [str(next(counters[player])) for player in owner]
    return labels


def market_numbers(layout: Layout) -> Tensor:
    """The number of each action's market, [actions]. Actions without a `market` label share one."""
    labels = layout.action_labels.get("market", [""] * len(layout.owner))
    numbers = {name: number for number, name in enumerate(dict.fromkeys(labels))}
    return layout.owner.new_tensor([numbers[name] for name in labels])
