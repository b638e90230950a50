"""The stream command's section of a checkpoint. Every key is written out here, and none may change its meaning."""

from __future__ import annotations

import re
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import pyarrow as pa

from torchgames.data.cells import TEXT
from torchgames.data.header import Dialect
from training.streaming.periods import Periods
from training.streaming.progress import Tally
from training.streaming.sources import Place

Stored = Mapping[str, Any]

# Version 1 kept these doubts of its first few periods for ever. Each save now judges them anew.
_OF_THE_ESTIMATE = re.compile("The prices do not rise and fall|The rewards of .* never change")


def pack_place(place: Place) -> Stored:
    dialect = place.dialect
    return {
        "name": place.name,
        "opening": place.opening,
        "dialect": dialect and {"delimiter": dialect.delimiter, "headers": dialect.headers, "width": dialect.width},
        "offset": place.offset,
        "checksum": place.checksum,
        "lines": place.lines,
        "tail": place.tail,
        "ended": place.ended,
    }


def unpack_place(stored: Stored) -> Place:
    written = stored["dialect"]
    dialect = written and Dialect(written["delimiter"], written["headers"], written["width"], live=True)
    reached = itemgetter("offset", "checksum", "lines", "tail", "ended")(stored)
    return Place(stored["name"], stored["opening"], dialect, *reached)


def pack_periods(periods: Periods) -> Stored:
    return {
        "open": None if periods.open is None else periods.open.to_pydict(),
        "usual_rows": periods.usual_rows,
        "closed": "\0".join(periods.closed),  # one string loads far faster
        "first": periods.first,
        "forgotten": periods.forgotten,
        "counting": periods.counting,
        "dates": periods.dates,
        "dates_shown": periods.dates_shown,
    }


def unpack_periods(stored: Stored) -> Periods:
    rows = stored["open"] and pa.table(
        {name: pa.array(cells, TEXT if isinstance(cells[0], str) else None) for name, cells in stored["open"].items()}
    )
    closed = dict.fromkeys(filter(None, stored["closed"].split("\0")))
    periods = Periods(rows, stored["usual_rows"], closed, stored["first"], stored["forgotten"], stored["counting"])
    periods.dates, periods.dates_shown = stored.get("dates"), stored.get("dates_shown", False)  # version 1 has neither
    return periods


def pack_tally(tally: Tally) -> Stored:
    counts = {"rejected": tally.rejected, "late": tally.late, "sums": tally.sums, "moved": tally.moved}
    return {"labels": tally.labels, "changes": tally.changes, "notes": tally.notes, "totals": tally.totals, **counts}


def unpack_tally(stored: Stored) -> Tally:
    tally = Tally(*itemgetter("labels", "rejected", "late", "sums", "changes", "notes", "moved")(stored))
    tally.totals = stored.get("totals", [])  # version 1 has none
    tally.notes = [note for note in tally.notes if not _OF_THE_ESTIMATE.match(note)]
    return tally
