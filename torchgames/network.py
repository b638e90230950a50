"""The built-in network of `fit_neural`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchgames.data.batch import Context
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.games.membership import any_member, in_play, members

SOFT_LIMIT = 3.0  # standard deviations beyond which a feature grows only as its logarithm
FEW = 8  # periods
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
    def standardise(self, features: Tensor, playing: Tensor, only_new: bool = False) -> None:
        """Measure each output's features from their mean, in standard deviations, over the periods in which it counts.

        `playing` [periods, actions] tells features that are zero, as a dummy's often are, from those of no row.
        With `only_new`, only those that had never varied, and now have a few periods.
        """
        pooled, seen = self._pooled(features)
        if self.members is not None:
            seen = seen | any_member(self.members, playing, len(self.origin))[..., None]
        pooled, seen = (part.expand(-1, *self.origin.shape) for part in (pooled, seen))
        pooled = pooled.where(seen, torch.nan)
        origin = pooled.nanmean(0).nan_to_num()
        deviation = (pooled - origin).square().nanmean(0).sqrt()
        gain = torch.where(deviation > 1e-12 * origin.abs(), 1 / deviation, 0.0)
        kept = ((self.gain != 0) | (seen.sum(0) < FEW)) & only_new
        self.origin, self.gain = self.origin.where(kept, origin), self.gain.where(kept, gain)

    @torch.no_grad()
    def widened(self, members: Tensor, outputs: int, kept: Tensor) -> FeatureNetwork:
        """A copy with more outputs, among which the present ones are at `kept`. The others have only shared weights."""
        wider = copy.deepcopy(self)
        wider.members = None if self.members is None else members
        for name in ("origin", "gain", "own_first", "own_bias", "own_last"):
            values = getattr(wider, name)
            values.data = values.new_zeros(outputs, *values.shape[1:]).index_copy(0, kept, values)
        return wider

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


def source_in(context: Context) -> str:
    """The context entry that the built-in network reads."""
    source = "features" if "features" in context else "signal"
    if source not in context or not context[source].numel():
        raise InputError("a network needs features, and these data have no feature_* columns and no signals")
    if not context[source].isfinite().all():
        raise InputError("some features are missing or infinite; fill them in, or drop those periods")
    return source


def built_in(game: Game, context: Context, blocks: Sequence[str], hidden: Sequence[int]) -> FeatureNetwork:
    features = context[source_in(context)]
    if features.ndim < 2 or features.shape[1:-1] not in ((), game.owner.shape):
        raise InputError(
            f"the built-in network takes features [periods, features] or [periods, {len(game.owner)}, features], "
            f"not {list(features.shape)}; reshape them, or pass a network of your own"
        )
    outputs = sum(block.size for block in game.blocks if block.name in blocks)
    network = FeatureNetwork(members(game, blocks) if features.ndim == 3 else None, features.shape[-1], outputs, hidden)
    network.to(game.centre).standardise(features.to(game.centre), in_play(game, context))
    return network
