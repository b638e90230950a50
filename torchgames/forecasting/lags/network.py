"""One perceptron for all of a game's actions."""

from __future__ import annotations

import torch
from torch import Tensor, nn

EMBEDDING, DROPOUT = 8, 0.2


class SharedNetwork(nn.Module):
    """From an action's features [..., features] and its number [...] to one value. It starts at zero.

    The actions share every weight but a short embedding, so each learns from the data of all.
    """

    def __init__(self, actions: int, features: int, hidden: list[int]) -> None:
        super().__init__()
        self.embedding = nn.Parameter(0.1 * torch.randn(actions, EMBEDDING))
        self.layers, width = nn.Sequential(), features + EMBEDDING
        for size in hidden:
            self.layers.extend([*[nn.Dropout(DROPOUT)] * bool(self.layers), nn.Linear(width, size), nn.SiLU()])
            width = size
        self.last = nn.Parameter(torch.zeros(width + 1))
        self.float()

    def forward(self, features: Tensor, action: Tensor) -> Tensor:
        own = self.embedding[action].expand(*features.shape[:-1], -1)
        return self.layers(torch.cat([features, own], -1)) @ self.last[1:] + self.last[0]
