"""Firms and markets that join in mid-stream."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.data.features import with_features
from torchgames.data.table import Table
from torchgames.games.base import Game
from torchgames.games.growth import BY_COEFFICIENT, absent_values, corner, entrants_of, with_links
from torchgames.games.markets.market import Conduct, under_conduct
from torchgames.likelihood.outliers import winsorised_batch


class Stage(NamedTuple):
    """Periods without an entry after their first. `absent` is what the tensors hold for a link that has no row."""

    game: Game
    batch: Batch
    labels: list[str]
    absent: Batch | None = None


def stages(
    game: Game | type[Game], table: Table, conduct: Conduct | None = None, features: Sequence[str] = ()
) -> Iterator[Stage]:
    """Read a table with a game that grows. A class starts as the game of the first period."""
    period = table.periods().period
    if isinstance(game, type):
        game = game.from_table(table.take(period == 0), calibrate=False)  # type: ignore[attr-defined]
    assert isinstance(game, Game)
    game = under_conduct(game, conduct)
    entrants = entrants_of(game, table, period)
    starts = sorted({0, *entrants})
    for start, end in zip(starts, [*starts[1:], len(period)], strict=True):
        part, absent = table.take((period >= start) & (period < end)) if len(starts) > 1 else table, None
        if start in entrants:
            game = with_links(game, entrants[start])
            absent = absent_values(game, table.take(period == start))
        observations = with_features(game.read(part), part, features) if features else game.read(part)
        yield Stage(game, observations.batch.like(game.centre), observations.periods, absent)


def recalibrated(game: Game, batch: Batch, committed: Tensor, shapes: Mapping[str, Sequence[int]]) -> Game:
    """Calibrate anew, except the `committed` coefficients, and the corners of these `shapes` of the other buffers.

    Those keep their meaning, so that what is known of them stays true.
    """
    fresh = game.calibrated(winsorised_batch(game, batch))
    for name, shape in shapes.items():
        old, new = game.get_buffer(name), fresh.get_buffer(name).clone()
        kept = committed if name in BY_COEFFICIENT else corner(shape)
        new[kept] = old[kept]
        fresh.register_buffer(name, new)
    return fresh
