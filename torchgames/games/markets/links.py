"""What firms offer in markets, and the blocks of coefficients that run over it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.panel import LINK_COLUMNS, Link
from torchgames.errors import InputError
from torchgames.games.layout import Block


class Links:
    """A game's links: a firm's offer in a market, with any product and nest. A product that changes hands has two.

    Args:
        columns: what the parts of a link are. By default the first few of firm, market, product and nest.
    """

    def __init__(self, links: Sequence[Link], game: str, columns: Sequence[str] | None = None) -> None:
        self.links = [tuple(map(str, link)) for link in links]
        if not self.links or len(set(self.links)) < len(self.links):
            raise InputError(f"a {game} game needs at least one link, and each (firm, market) pair only once")
        columns = list(columns or LINK_COLUMNS[: len(self.links[0])])
        if columns[:2] != ["firm", "market"] or {len(link) for link in self.links} != {len(columns)}:
            raise InputError(f"a {game} game's links must all be (firm, market), or all (firm, market, product)")
        self.labels = dict(zip(columns, map(list, zip(*self.links, strict=True)), strict=True))
        self._codes = {name: pd.factorize(np.array(names, dtype=object))[0] for name, names in self.labels.items()}

    def names(self, column: str) -> list[str]:
        """In order of first appearance."""
        return list(dict.fromkeys(self.labels[column]))

    def numbers(self, *columns: str) -> Tensor:
        """Each link's number among the distinct names in these columns, by first appearance, [links]."""
        return torch.tensor(self._numbered(columns))

    def block(self, name: str, per: Sequence[str] | None = None, **options: Any) -> Block:
        """A block with a coefficient for each link, or for each distinct name in the columns `per`."""
        per = list(self.labels) if per is None else per
        first = np.unique(self._numbered(per), return_index=True)[1].tolist()
        labels = {column: [self.labels[column][link] for link in first] for column in per}
        return Block(name, len(first), labels=labels, **options)

    def _numbered(self, columns: Sequence[str]) -> np.ndarray:
        number = np.zeros(len(self.links), dtype=np.int64)
        for column in columns:
            number = pd.factorize(number * len(number) + self._codes[column])[0]
        return number
