"""Reading a table to fit: in as small a grid as its game allows, and only if the fit will have the memory."""

from __future__ import annotations

import os
import warnings

from torchgames.data.stacking import StackedTable
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.games.markets.linear import MAX_FIRMS_PER_MARKET, LinearMarket

GIB = 2**30
DEFAULT_MEMORY_GIB = 16.0
# Bytes at the peak of the command `train`, rounded up from measurements with and without hidden shocks.
AT_REST, PER_ROW, PER_COEFFICIENT, PER_ENTRY = 2 * GIB, 300, 2500, 120
PER_CELL, PER_DERIVATIVE, WITH_OUTCOME = 400, 50, 2.2


def made_to_fit(game: Game, table: Table) -> Table:
    """The table as `game.read` should get it for a fit. Raises before anything large is made if that is too large."""
    compact = game.compact(table)
    if isinstance(compact, StackedTable) and compact is not table:
        notice = (
            f"{table.name}: its markets are open at different times, so each one's own last periods are set side by "
            f"side, in {len(compact.periods().labels):,} rows. Those rows count as the periods of the fit."
        )
        warnings.warn(notice, FitWarning, stacklevel=4)
    if isinstance(game, LinearMarket) and "period" in table:
        periods, allowed = len(compact.periods().labels), _allowed_gib()
        if (needed := bytes_needed(game, periods, len(table), game.outcome_name in table) / GIB) > allowed:
            raise InputError(
                f"{table.name}: fitting {periods:,} periods of {len(game.links):,} links would need about "
                f"{needed:,.0f} GiB of memory, above the limit of {allowed:g} GiB. Learn from it as a stream, or split "
                "it by market or by period. If you have that much memory, set TORCHGAMES_MEMORY_GIB."
            )
    return compact


def bytes_needed(game: LinearMarket, periods: int, rows: int, with_outcome: bool) -> float:
    """A cell is one link in one period. Each market also has a square block of entries in the information matrix."""
    slots = len(game.slots)
    per_cell = (PER_CELL + PER_DERIVATIVE * slots) * (WITH_OUTCOME if with_outcome else 1)
    links = game.market.bincount().clamp(max=MAX_FIRMS_PER_MARKET)
    shared = sum("firm" not in block.labels for block in game.blocks[:slots])
    entries = int((shared + (slots - shared) * links).square().sum())
    by_size = PER_COEFFICIENT * len(game.centre) + PER_ENTRY * entries
    return AT_REST + PER_ROW * rows + per_cell * periods * len(game.links) + by_size


def _allowed_gib() -> float:
    given = os.environ.get("TORCHGAMES_MEMORY_GIB") or DEFAULT_MEMORY_GIB
    try:
        return float(given)
    except ValueError:
        raise InputError(f"TORCHGAMES_MEMORY_GIB must be a number, such as 64, not {given!r}") from None
