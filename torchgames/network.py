"""The built-in network of `fit_neural`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

SOFT_LIMIT = 3.0  # standard deviations beyond which a feature grows only as its logarithm


class FeatureNetwork(nn.Module):
    """A perceptron from raw features to one output per coefficient, [..., outputs]. It starts at zero.

    Each output sees the mean features of the actions that it belongs to, such as a market's links. Its weights in the
    first and the last layer are common ones plus its own, so that outputs learn from each other's data.

    Args:
        members: the (output, action) pairs for features [..., actions, features], as [2, pairs]. None for features
            [..., features] that all outputs see.
        features, outputs: how many there are.
        hidden: the widths of the hidden layers.
    """

    members: Tensor | None
    origin: Tensor
    gain: Tensor
    offset: Tensor

    def __init__(self, members: Tensor | None, features: int, outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.hidden = list(hidden)
        self.register_buffer("members", members, persistent=False)
        self.register_buffer("origin", torch.zeros(outputs, features))
        self.register_buffer("gain", torch.ones(outputs, features))
        self.register_buffer("offset", torch.zeros(outputs))
        with torch.random.fork_rng(devices=[]):
            self.layers = nn.ModuleList(nn.Linear(*shape) for shape in pairwise([features, *hidden, 1]))
        for weights in self.layers[-1].parameters():
            nn.init.zeros_(weights)
        self.own_first = nn.Parameter(torch.zeros(outputs, features, hidden[0]))
        self.own_bias = nn.Parameter(torch.zeros(outputs, hidden[0]))
        self.own_last = nn.Parameter(torch.zeros(outputs, hidden[-1]))

    def forward(self, features: Tensor) -> Tensor:
        inputs = SOFT_LIMIT * ((self._pooled(features) - self.origin) * self.gain / SOFT_LIMIT).asinh()
        first, *middle, last = self.layers
        values = nn.functional.silu(first(inputs) + torch.einsum("...of,ofh->...oh", inputs, self.own_first) + self.own_bias)
        for layer in middle:
            values = nn.functional.silu(layer(values))
        return last(values)[..., 0] + (values * self.own_last).sum(-1) - self.offset

    def arguments(self) -> dict[str, Any]:
        outputs, features = self.origin.shape
        return {"members": self.members, "features": features, "outputs": outputs, "hidden": self.hidden}
