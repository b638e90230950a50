"""The built-in network of `fit_neural`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchgames.games.base import Game

SOFT_LIMIT = 3.0  # standard deviations beyond which a feature grows only as its logarithm
SMOOTH = 1e-3  # rounds off the penalty's corner at zero
SPARSITY, DECAY = 25.0, 0.4  # nats per unit of length, and of squared weight


class FeatureNetwork(nn.Module):
    """A perceptron from raw features to one output per coefficient, [..., outputs]. It starts at zero.

    Each output sees the mean features of the actions that it belongs to, such as a market's links. Its weights in the
    first and the last layer are common ones plus its own, so that outputs learn from each other's data.

    Args:
        members: the (output, action) pairs, [2, pairs], for features [..., actions, features]. None for features
            [..., features] that all outputs see.
        features, outputs: how many there are.
        hidden: the widths of the hidden layers.
    """

    members: Tensor | None
    origin: Tensor
    gain: Tensor

    def __init__(self, members: Tensor | None, features: int, outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.hidden = list(hidden)
        self.register_buffer("members", members, persistent=False)
        self.register_buffer("origin", torch.zeros(outputs, features))
        self.register_buffer("gain", torch.ones(outputs, features))
        self.layers = nn.ModuleList(nn.Linear(*shape) for shape in pairwise([features, *hidden]))
        self.last = nn.Parameter(torch.zeros(hidden[-1]))
        self.own_first = nn.Parameter(torch.zeros(outputs, features, hidden[0]))
        self.own_bias = nn.Parameter(torch.zeros(outputs, hidden[0]))
        self.own_last = nn.Parameter(torch.zeros(outputs, hidden[-1]))

    def forward(self, features: Tensor) -> Tensor:
        inputs = SOFT_LIMIT * ((self._pooled(features)[0] - self.origin) * (self.gain / SOFT_LIMIT)).asinh()
        first, *later = cast(Sequence[nn.Linear], self.layers)
        weights = first.weight.T + self.own_first
        values = silu(torch.einsum("...of,ofh->...oh", inputs, weights) + (first.bias + self.own_bias))
        for layer in later:
            values = silu(layer(values))
        return (values * (self.last + self.own_last)).sum(-1)

    @torch.no_grad()
    def standardise(self, features: Tensor) -> None:
        """Measure each output's features from their mean over these periods, in standard deviations."""
        pooled, seen = (part.expand(-1, *self.origin.shape) for part in self._pooled(features))
        pooled = pooled.where(seen, torch.nan)
        self.origin = pooled.nanmean(0).nan_to_num()
        deviation = (pooled - self.origin).square().nanmean(0).sqrt()
        self.gain = torch.where(deviation > 1e-12 * self.origin.abs(), 1 / deviation, 0.0)

    def penalty(self) -> Tensor:
        """A negative log-prior, in nats. It sums lengths, which switches off whole features that do not help."""
        first, *later = cast(Sequence[nn.Linear], self.layers)
        groups = (first.weight.T, self.own_first, self.own_bias, self.own_last)
        lengths = torch.cat([weights.square().sum(-1).flatten() for weights in groups]).add(SMOOTH**2).sqrt()
        squares = self.last.square().sum() + sum(layer.weight.square().sum() for layer in later)
        return SPARSITY * lengths.sum() + DECAY * squares

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for checkpoints."""
        outputs, features = self.origin.shape
        return {"members": self.members, "features": features, "outputs": outputs, "hidden": self.hidden}

    def _pooled(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's features, and whether it has any. An action with only zeros has no row, and does not count."""
        if self.members is None:
            return features.unsqueeze(-2), features.new_ones(1, 1, 1, dtype=torch.bool)
        shares = features.new_zeros(len(self.origin), features.shape[-2])
        shares[*self.members] = 1
        count = shares @ features.ne(0).any(-1, keepdim=True).to(features)
        return shares @ features / count.clamp(min=1), count > 0


def members(game: Game, blocks: Sequence[str]) -> Tensor:
    """Pairs each coefficient of these blocks with the actions that have its labels, [2, pairs]."""
    actions = pd.DataFrame({**game.action_labels, "all": ""}).rename_axis("action").reset_index()
    by_name, first, pairs = {block.name: block for block in game.blocks}, 0, []
    for block in (by_name[name] for name in blocks):
        own = pd.DataFrame({**block.labels, "all": "", "output": range(first, first + block.size)})
        pairs.append(own.merge(actions)[["output", "action"]])
        first += block.size
    return torch.tensor(pd.concat(pairs).to_numpy().T)
