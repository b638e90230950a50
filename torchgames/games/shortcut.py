"""A quick way to read one period's DataFrame, for a loop that predicts and learns period by period.

It takes only rows that `Market.read` would accept without a word, and gives the same tensors. It declines all others.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchgames.data.batch import Batch
from torchgames.data.cells import cell_text
from torchgames.data.frames import arrays_of
from torchgames.data.header import clean, is_usual
from torchgames.data.periods import timeline
from torchgames.data.table import read_table
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.games.bertrand import Bertrand
from torchgames.games.cournot.game import Cournot
from torchgames.games.markets.market import Market

LAYOUTS_KEPT = 8


class Period(NamedTuple):
    """A batch of one period, its label if it has one, and the link of each row."""

    batch: Batch
    label: str | None
    links: np.ndarray


class Shortcut:
    """Remembers what the general reader made of each set of headers."""

    def __init__(self) -> None:
        self._game: Game | None = None
        self._layouts: dict[tuple[Hashable, ...], _Layout | None] = {}

    def read(self, game: Game, rows: object, observed: bool) -> Period | None:
        """None if the rows need the general reader. Unless `observed`, their play and outcome are passed over."""
        if not isinstance(rows, pd.DataFrame) or type(game) not in (Cournot, Bertrand):
            return None
        assert isinstance(game, Market)
        if game is not self._game or len(self._layouts) > LAYOUTS_KEPT:
            self._game, self._layouts = game, {}
        if (headers := (tuple(rows.index.names), *rows.columns.tolist())) not in self._layouts:
            try:
                self._layouts[headers] = _Layout.of(game, rows)
            except InputError:  # the next rows under these headers may be sound
                return None
        layout = self._layouts[headers]
        return layout.read(arrays_of(rows), observed) if layout and len(rows) else None


class _Layout(NamedTuple):
    """Where a frame has each of our columns, and which link the cells of the columns of `names` stand for."""

    game: Market
    position: dict[str, int]
    names: list[str]
    links: dict[tuple[str, ...], int]

    @classmethod
    def of(cls, game: Market, frame: pd.DataFrame) -> _Layout | None:
        labels, observed = game.action_labels, (game.action_name, game.outcome_name)
        with warnings.catch_warnings(action="ignore"):
            table = read_table(frame, known=labels)
            labelled = table if "period" in table else table.with_constant("period", 1)
            context = game.read(labelled.without(*observed)).batch.context
        handled = {"period", *labels, *observed, game.bound_name, *game.signals, *game.cost_shifters}
        products = list(zip(labels["market"], labels.get("product", labels["firm"]), strict=True))
        if (
            table.columns != [clean(str(header)).lower() for header in frame.columns]
            or not handled.issuperset([*table.used, *filter(is_usual, table.columns)])
            or context.keys() != {game.bound_name, "signal", "cost"}
            or len(set(products)) < len(products)  # one that changes hands must not have two rows
        ):
            return None
        names = [column for column in labels if column in table]
        keys = enumerate(zip(*(labels[column] for column in names), strict=True))
        links = {
            key: link for link, key in keys if all(name == clean(name) and name not in ("", "nan") for name in key)
        }
        return cls(game, {column: at for at, column in enumerate(table.columns)}, names, links)

    def read(self, arrays: Sequence[Any], observed: bool) -> Period | None:
        game, position = self.game, self.position
        keys = zip(*(map(cell_text, arrays[position[column]].tolist()) for column in self.names), strict=True)
        found = [self.links.get(key, -1) for key in keys]
        label = _label(arrays[position["period"]].tolist()) if "period" in position else None
        if (
            -1 in found
            or len(set(found)) < len(found)
            or label == ""
            or (observed and game.action_name not in position)
        ):
            return None

        columns = [game.bound_name, game.action_name, game.outcome_name, *game.signals, *game.cost_shifters]
        numbers = np.full((len(columns), len(found)), np.nan)
        for index, column in enumerate(columns):
            if column in position and (observed or index not in (1, 2)):
                if not isinstance(values := arrays[position[column]], np.ndarray) or values.dtype.kind not in "fiu":
                    return None
                numbers[index] = values
        bound, action, outcome = np.fmin(numbers[0], np.inf, out=numbers[0]), numbers[1], numbers[2]
        is_outside = (bound < 0) | (action < 0) | (action > bound)
        if is_outside.any() or np.isinf(numbers[1:3]).any() or not np.isfinite(numbers[3:]).all():
            return None

        links, grid = np.array(found), np.zeros((len(columns), len(game.links)))
        grid[2] = np.nan
        grid[:, links] = numbers
        shifters, signals = grid[3:].T[None], len(game.signals)
        signal, cost = (torch.from_numpy(part.copy()) for part in (shifters[..., :signals], shifters[..., signals:]))
        context = {game.bound_name: torch.from_numpy(grid[:1]), "signal": signal, "cost": cost}
        outcomes = {} if np.isnan(outcome).all() else {game.outcome_name: torch.from_numpy(grid[2:3])}
        return Period(Batch(context, torch.from_numpy(grid[1:2]), outcomes), label, links)


def _label(cells: list[Any]) -> str:
    """As the general reader spells it; empty if the cells differ, or if it would have anything to say."""
    if len(set(cells)) > 1 or pd.isna(cells[0]):
        return ""
    line = timeline([clean(cell_text(cells[0]))])
    return "" if line.rival else line.labels[0]
