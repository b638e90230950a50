"""The rows of a table that are there for people: a row of units below the header, and footnotes at the end."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from torchgames.data.cells import TEXT, Cells
from torchgames.data.delimited import split_row
from torchgames.data.header import Dialect, clean, extent
from torchgames.data.numerals import parse_numbers
from torchgames.data.periods import timeline
from torchgames.data.table_format import quoted
from torchgames.data.totals import is_total
from torchgames.errors import FitWarning

SAMPLE = 50  # rows at either end
UNIT_ROWS = 3
_TAIL_BYTES = 2**16
_SCALE = re.compile(r"'?1?([,. ]?000)+")  # the unit of a column in thousands or millions
_NOTE = re.compile(
    r"(?i)(data )?(sources?|(foot)?notes?|quellen?|fuente|fonte|bron|n\.?b\.?) ?:|[*†‡©#]|[(\[]?\w[)\]] "
)

Row = Sequence[str]


def is_note(text: str) -> bool:
    """Whether it starts as only a note does."""
    return _NOTE.match(text) is not None


def cut_footnotes(body: bytes, name: str, dialect: Dialect, above: int) -> bytes:
    """The lines of a delimited file below its header, up to the footnotes, which need not have a row's cells."""
    delimiter = dialect.delimiter or ","
    head = body[:_TAIL_BYTES].split(b"\n", SAMPLE)[:SAMPLE]
    tail = body[-_TAIL_BYTES:].rstrip().rsplit(b"\n", SAMPLE)[1:]
    first, last = (
        [split_row([line.decode(errors="ignore")], 0, 1, delimiter)[0] or ['"'] for line in lines]
        for lines in (head, tail)
    )
    if not (count := _footnotes([row for row in first if dialect.fits(row)], last)):
        return body
    kept = body.rstrip().rsplit(b"\n", count)[0] + b"\n"
    if kept.count(b'"') % 2 and not body.count(b'"') % 2:  # those lines end a quoted cell
        return body
    _tell(f"{name}, line {above + len(kept.splitlines()) + 1}", last[-count], "as a footnote, and all below it")
    return body[: len(kept)]


def without_notes(cells: Cells) -> Cells:
    if len(cells.positions) < 2 or any(not column.floats.null_count for column in cells.columns):
        return cells  # every row has a number
    everything = np.arange(len(cells.positions))
    first, last = (
        list(zip(*(column.as_text().to_pylist() for column in cells.take(rows).columns), strict=True))
        for rows in (everything[:SAMPLE], everything[1:][-SAMPLE:])
    )
    units, count = 0, _footnotes(first, last)
    while units < min(UNIT_ROWS, len(first) - 1) and _is_units(first[units], first[units + 1 :]):
        _tell(cells.where(units), first[units], "as a row of units")
        units += 1
    if count:
        _tell(cells.where(-count), last[-count], "as a footnote, and all below it")
    return cells.take(everything[units : len(everything) - count]) if units or count else cells


def _is_units(row: Row, below: Sequence[Row]) -> bool:
    """It has words above numbers, no number or date of its own but a scale, and shares no name with the rows below."""
    filled = [(position, cell) for position, cell in enumerate(map(clean, row)) if cell]
    filled = [(position, cell) for position, cell in filled if not (position and _SCALE.fullmatch(cell))]
    if any(_is_time(cell) or any(clean(other[position]) == cell for other in below) for position, cell in filled):
        return False
    known, words = _numbers([cell for _, cell in filled])
    numeric = _numeric_columns(below)
    return not known.any() and any(word and at in numeric for (at, _), word in zip(filled, words, strict=True))


def _footnotes(first: Sequence[Row], last: Sequence[Row]) -> int:
    """How many of the `last` rows are notes. They begin with prose, and none of them has a number where data have."""
    count, numeric = 0, None
    for index in range(len(last) - 1, -1, -1):
        row = [clean(cell) for cell in last[index]]
        if not (filled := [cell for cell in row if cell]):
            continue
        position, others = row.index(filled[0]), [*first, *last[:index]]
        is_full = bool(first) and extent(row) >= extent(first[0]) == len(filled)
        if _is_time(filled[0]):
            if is_full or len(filled) != 2 or len(filled[1].split()) < 2 or _numbers(filled[1:])[0].any():
                break
            continue  # a numbered note, if a heading stands above it
        names = [clean(other[position]) for other in others if position < len(other) and other != last[index]]
        if any(name.startswith(filled[0]) for name in names):  # a row of data, or one that was cut short
            break
        numeric = _numeric_columns(first) if numeric is None else numeric
        is_short_total = is_total(filled[0]) and bool(first) and len(row) < len(first[0])
        has_number = _numbers([cell for position, cell in enumerate(row) if position in numeric])[0].any()
        if has_number and (is_full or not (is_note(filled[0]) or is_short_total)):
            break
        is_prose = len(filled[0].split()) > 2 and all(len(name.split()) <= 2 for name in names[:2])
        is_aside = len(filled) == 1 and len(filled[0]) > 3 and 2 * sum(map(_is_time, names[:9])) > len(names[:9])
        is_marked = is_note(filled[0]) and not all(map(is_note, names[:2]))
        if is_marked or is_short_total or ((is_prose or is_aside) and not is_full):
            count = len(last) - index
    return count


def _numeric_columns(rows: Sequence[Row]) -> set[int]:
    found = (_numbers(column) for column in zip(*rows, strict=False))
    return {position for position, (known, words) in enumerate(found) if known.sum() > words.sum()}


def _numbers(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are numbers under either decimal mark, and which are words. The rest are missing."""
    (point, bad), (comma, worse) = (parse_numbers(pa.array(cells, TEXT), mark) for mark in ".,")
    return ~np.isnan(point) | ~np.isnan(comma), bad & worse


def _is_time(cell: str) -> bool:
    return timeline([cell]).moments[0] is not None


def _tell(place: str, row: Row, what: str) -> None:
    text = quoted(", ".join(filter(None, map(clean, row))))
    warnings.warn(f"{place}: passed over {text} {what}.", FitWarning, stacklevel=2)
