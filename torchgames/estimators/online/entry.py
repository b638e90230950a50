"""Firms and markets that join in mid-stream.

A game can grow if its actions are labelled by firm and market, and its `arguments()` list them as `links`. New links
go to the end, so that every earlier firm, market and link keeps its number.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.data.panel import Link
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.likelihood.outliers import winsorised_batch

BY_COEFFICIENT = ("centre", "spread", "weight")  # a game's other buffers run over its links, markets or firms
NOBODY = "\0"  # no table holds this name


class Stage(NamedTuple):
    """Periods without an entry after their first. `absent` is what the tensors hold for a link that has no row."""

    game: Game
    batch: Batch
    absent: Batch | None = None


def stages(game: Game | type[Game], table: Table) -> Iterator[Stage]:
    """Read a table with a game that grows. A class starts as the game of the first period."""
    period = table.periods().period
    if isinstance(game, type):
        game = game.from_table(table.take(period == 0), calibrate=False)  # type: ignore[attr-defined]
    assert isinstance(game, Game)
    entrants = _entrants(game, table, period)
    starts = sorted({0, *entrants})
    for start, end in zip(starts, [*starts[1:], len(period)], strict=True):
        part, absent = table.take((period >= start) & (period < end)) if len(starts) > 1 else table, None
        if start in entrants:
            game = _with_links(game, entrants[start])
            stranger = (NOBODY, NOBODY if "market" in table else entrants[start][0][1])
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                wider = _with_links(game, [stranger]).read(table.take(period == start))
            absent = wider.batch.map(lambda values: values.flatten()[-1:].sum())
        yield Stage(game, game.read(part).batch.like(game.centre), absent)


def admitting(game: Game, table: Table) -> Game:
    """A larger game with the links that the table names, not calibrated; or this game, if it has them all."""
    entrants = _entrants(game, table, np.zeros(len(table), dtype=int))
    return _with_links(game, entrants[0]) if entrants else game


class Growth:
    """The step from a game to a larger one, in which the newcomers are at first taken to be like the others.

    Attributes:
        game: the larger game, with the calibration of the smaller.
        position: where each earlier coefficient now is, [earlier coefficients].
    """

    def __init__(self, smaller: Game, larger: Game) -> None:
        self.smaller, self.game = smaller, copy.deepcopy(larger)
        numbers = {key: number for number, key in enumerate(_keys(larger))}
        self.position = torch.tensor([numbers[key] for key in _keys(smaller)], device=larger.centre.device)
        for name, buffer in self.game.state_dict().items():
            earlier = smaller.get_buffer(name)
            if name in BY_COEFFICIENT:
                buffer.copy_(self.typical(earlier))
            elif earlier.numel():
                buffer.copy_(earlier.median(0).values)
                buffer[_corner(earlier.shape)] = earlier

    def embed(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """[..., earlier coefficients] to [..., coefficients]."""
        return values.new_full((*values.shape[:-1], len(self.game.centre)), fill).index_copy_(-1, self.position, values)

    def typical(self, values: Tensor) -> Tensor:
        """`embed`, with the median of its block for each newcomer."""
        medians = {name: part.median() for name, part in self.smaller.split(values).items() if len(part)}
        blocks = {name: medians.get(name, part) for name, part in self.game.split(self.game.centre).items()}
        return self.game.join(blocks).index_copy(0, self.position, values)


def padded(batch: Batch, stage: Stage) -> Batch:
    """Earlier periods as those of the stage's game, with its newcomers absent."""
    assert stage.absent is not None
    larger = stage.game

    def pad(values: Tensor, shape: Sequence[int], fill: Tensor | float) -> Tensor:
        result = values.new_full((len(values), *shape), float(fill))
        result[_corner(values.shape)] = values
        return result

    context = {}
    for name, values in batch.context.items():
        if name in stage.batch.context:
            shape = list(stage.batch.context[name].shape[1:])
        else:  # a limit, on firms or on markets, that the stage's own periods lack
            label = "firm" if name.startswith("firm") else "market"
            shape = [len(set(larger.action_labels[label]))]
        context[name] = pad(values, shape, stage.absent.context.get(name, torch.inf))
    outcomes = {name: pad(values, larger.owner.shape, torch.nan) for name, values in batch.outcomes.items()}
    return Batch(context, pad(batch.action, larger.owner.shape, stage.absent.action), outcomes)


def recalibrated(game: Game, batch: Batch, committed: Tensor, shapes: Mapping[str, Sequence[int]]) -> Game:
    """Calibrate anew, except the `committed` coefficients, and the corners of these `shapes` of the other buffers.

    Those keep their meaning, so that what is known of them stays true.
    """
    fresh = game.calibrated(winsorised_batch(game, batch))
    for name, shape in shapes.items():
        old, new = game.get_buffer(name), fresh.get_buffer(name).clone()
        kept = committed if name in BY_COEFFICIENT else _corner(shape)
        new[kept] = old[kept]
        fresh.register_buffer(name, new)
    return fresh


def _entrants(game: Game, table: Table, period: np.ndarray) -> dict[int, list[Link]]:
    """The links that the game lacks, by the number of the period in which each first has a row."""
    known: list[Link] = []
    if set(game.action_labels) == {"firm", "market"} and "firm" in table:
        with suppress(NotImplementedError):
            known = game.arguments().get("links", [])
    if not known or ("market" not in table and len(set(game.action_labels["market"])) > 1):
        return {}
    present, few = set(map(tuple, known)), "market" in table and len(table) <= len(known)
    if few and present.issuperset(zip(table.text("firm"), table.text("market"), strict=True)):
        return {}  # the usual case of one period, for which this is the quicker way
    firm, firms = pd.factorize(table.text("firm"))
    market, markets = pd.factorize(table.text("market")) if "market" in table else (0 * firm, [known[0][1]])
    order = period.argsort(kind="stable")
    first_rows = order[~pd.Index((firm * len(markets) + market)[order]).duplicated()]
    found: dict[int, list[Link]] = {}
    for row in first_rows:
        if (link := (firms[firm[row]], markets[market[row]])) not in present:
            found.setdefault(int(period[row]), []).append(link)
    return found


def _with_links(game: Game, links: Sequence[Link]) -> Game:
    arguments = game.arguments()
    arguments = arguments | {"links": [*arguments["links"], *links]}
    try:
        return type(game)(**arguments).to(game.centre.device)
    except TypeError as error:
        raise InputError(f"{links[0]} cannot join, as the game's arguments() do not rebuild it: {error}") from error


def _keys(game: Game) -> list[tuple[object, ...]]:
    return [
        (block.name, *labels)
        for block in game.blocks
        for labels in zip(*block.labels.values() or [range(block.size)], strict=True)
    ]


def _corner(shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(map(slice, shape))
