"""Firms and markets that a game does not know yet.

A game can grow if its actions are labelled by firm, market and any product and nest, and its `arguments()` list them
as `links`. New links go to the end, so that every earlier firm, market and link keeps its number.
"""

from __future__ import annotations

import copy
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.data.cells import by_appearance
from torchgames.data.panel import LINK_COLUMNS, Link
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game

BY_COEFFICIENT = ("centre", "spread", "weight")  # a game's other buffers run over its links, markets or firms
NOBODY = "\0"  # no table holds this name


def admitting(game: Game, table: Table) -> Game:
    """A larger game with the links that the table names, not calibrated; or this game, if it has them all."""
    entrants = entrants_of(game, table, np.zeros(len(table), dtype=int))
    return with_links(game, entrants[0]) if entrants else game


class Growth:
    """The step from a game to a larger one, in which the newcomers are at first taken to be typical of their market.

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
            elif not earlier.ndim:
                buffer.copy_(earlier)
            elif earlier.numel():
                by_link = (len(earlier), len(buffer)) == (len(smaller.owner), len(larger.owner))
                buffer.copy_(self._filled(earlier, len(buffer), larger.action_labels if by_link else {}))

    def embed(self, values: Tensor, fill: float = 0.0) -> Tensor:
        """[..., earlier coefficients] to [..., coefficients]."""
        return values.new_full((*values.shape[:-1], len(self.game.centre)), fill).index_copy_(-1, self.position, values)

    def typical(self, values: Tensor) -> Tensor:
        """`embed`, with the median of its market for each newcomer; in a new market, of all markets."""
        known, start = self.smaller.split(values), self.game.split(self.game.centre)
        blocks = {
            block.name: self._filled(known[block.name], block.size, block.labels)
            for block in self.game.blocks
            if len(known.get(block.name, ()))
        }
        return self.game.join(start | blocks).index_copy(0, self.position, values)

    def errors(self, coefficients: Tensor, errors: Tensor) -> Tensor:
        """Draws [draws, earlier coefficients] of the error, widened to the newcomers by the spread of their block."""
        generator, start = torch.Generator().manual_seed(0), self.typical(coefficients)
        draws = torch.randn(len(errors), len(start), generator=generator).to(errors)
        scatter = {
            name: part.std() if len(part) > 1 else 0.0 for name, part in self.smaller.split(coefficients).items()
        }
        spread, prior = self.game.join(scatter), self.game.spread * start.where(self.game.positive, 1.0)
        draws = (draws * spread.where(spread > 0, prior)).index_copy(1, self.position, errors)
        return draws[:, self.source].index_copy(1, self.position, errors)

    @property
    def source(self) -> Tensor:
        """For each coefficient, that of the same product under its first owner; or itself, [coefficients]."""
        places = self.game.split(torch.arange(len(self.game.centre), device=self.position.device))
        return torch.cat([places[x.name][_first_of_product(x.labels, x.size)] for x in self.game.blocks])

    def _filled(self, earlier: Tensor, size: int, labels: Mapping[str, Sequence[str]]) -> Tensor:
        """`earlier` [n, ...] as [size, ...], for things that have these labels."""
        values = torch.cat([earlier, earlier.median(0).values.expand(size - len(earlier), *earlier.shape[1:])])
        if size > len(earlier) and "firm" in labels:
            for newcomers, peers in self._peers(labels, len(earlier)):
                values[newcomers] = earlier[peers].median(0).values
        if size > len(earlier) and "product" in labels:  # a product stays itself elsewhere, and under a new owner
            product = torch.tensor(pd.factorize(np.array(labels["product"]))[0], device=values.device)
            for thing in torch.isin(product[len(earlier) :], product[: len(earlier)]).nonzero()[:, 0] + len(earlier):
                values[thing] = earlier[product[: len(earlier)] == product[thing]].median(0).values
            values[len(earlier) :] = values[_first_of_product(labels, size)[len(earlier) :]]
        return values

    def _peers(self, labels: Mapping[str, Sequence[str]], known: int) -> Iterator[tuple[list[int], list[int]]]:
        """The links or firms after the `known` ones, grouped by their markets, each group with the known ones there."""
        links, by_firm = self.game.action_labels, defaultdict(set)
        if "market" in labels:
            markets = [{market} for market in labels["market"]]
        else:
            for firm, market in zip(links["firm"], links["market"], strict=True):
                by_firm[firm].add(market)
            markets = [by_firm[firm] for firm in labels["firm"]]
        members, groups = defaultdict(list), defaultdict(list)
        for thing, own in enumerate(markets[:known]):
            for market in own:
                members[market].append(thing)
        for thing, own in enumerate(markets[known:], known):
            groups[frozenset(own)].append(thing)
        for shared, newcomers in groups.items():
            if peers := sorted({peer for market in shared for peer in members[market]}):
                yield newcomers, peers


def _first_of_product(labels: Mapping[str, Sequence[str]], size: int) -> list[int]:
    """For each of the things with these labels, the first that is the same product in the same market."""
    if not {"product", "market"} <= labels.keys():
        return list(range(size))
    first: dict[tuple[str, str], int] = {}
    return [first.setdefault(key, at) for at, key in enumerate(zip(labels["product"], labels["market"], strict=True))]


def absent_values(game: Game, table: Table) -> Batch:
    """What each tensor holds for a link that has no row. `game` knows all the table's links."""
    stranger = tuple(NOBODY if column in table else names[0] for column, names in game.action_labels.items())
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return with_links(game, [stranger]).read(table).batch.map(lambda values: values.flatten()[-1:].sum())


def padded(batch: Batch, larger: Game, later: Context, absent: Batch) -> Batch:
    """Earlier periods as those of the larger game, with its newcomers `absent`. `later` is a context of that game."""

    def pad(values: Tensor, shape: Sequence[int], fill: Tensor | float) -> Tensor:
        result = values.new_full((len(values), *shape), float(fill))
        result[corner(values.shape)] = values
        return result

    context = {}
    for name, values in batch.context.items():
        if name in later:
            shape = list(later[name].shape[1:])
        elif not name.endswith("capacity"):  # such as instruments, which a table to predict need not have
            shape = [len(larger.owner), *values.shape[2:]]
        else:  # a limit, on firms or on markets, that the later periods lack
            label = "firm" if name.startswith("firm") else "market"
            shape = [len(set(larger.action_labels[label]))]
        context[name] = pad(values, shape, absent.context.get(name, torch.inf if name.endswith("capacity") else 0))
    outcomes = {name: pad(values, larger.owner.shape, torch.nan) for name, values in batch.outcomes.items()}
    return Batch(context, pad(batch.action, larger.owner.shape, absent.action), outcomes)


def entrants_of(game: Game, table: Table, period: np.ndarray) -> dict[int, list[Link]]:
    """The links that the game lacks, by the number of the period in which each first has a row."""
    known: list[Link] = []
    columns = [column for column in game.action_labels if column != "market" or column in table]
    if {"firm", "market"} <= game.action_labels.keys() <= set(LINK_COLUMNS) and all(x in table for x in columns):
        with suppress(NotImplementedError):
            known = game.arguments().get("links", [])
    if not known or ("market" not in table and len(set(game.action_labels["market"])) > 1):
        return {}
    (code, links), present = table.distinct(*sorted(columns, key=LINK_COLUMNS.index)), set(map(tuple, known))
    links = links if "market" in table else [(firm, known[0][1], *rest) for firm, *rest in links]
    rows = np.flatnonzero(np.array([link not in present for link in links], dtype=bool)[code])
    rows = rows[period[rows].argsort(kind="stable")]
    found: dict[int, list[Link]] = {}
    for row in rows[by_appearance(code[rows], len(links))[1]]:
        found.setdefault(int(period[row]), []).append(links[code[row]])
    return found


def with_links(game: Game, links: Sequence[Link]) -> Game:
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


def corner(shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(map(slice, shape))
