"""From complete lines of CSV or JSON Lines to cells. A line that cannot be read is set aside, and harms no other."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from torchgames.data.cells import TEXT, Cells, Column
from torchgames.data.delimited import _read_regular
from torchgames.data.header import LEADING_ROWS, Layout, clean, detect_layout, extent, header_score
from torchgames.data.json_lines import _records, read_json_lines
from torchgames.data.sources import _unescaped
from torchgames.data.table_format import TableFormat
from torchgames.errors import InputError

JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
CELL_LINES = 100  # a quote that stays open for more lines than this is a stray one
UNDECODABLE = (
    "the text is not valid, or holds a zero byte; if the file is in another code page, name it with --encoding"
)


class Reject(NamedTuple):
    line: int
    reason: str
    row: str


class Piece(NamedTuple):
    """Some rows of the input, with the `text` of each, and the lines among them that are no rows.

    `declared` are the headers that the input began with; JSON Lines may later have fewer or more.
    `opens` marks the first piece of a new input.
    """

    cells: Cells
    text: pa.Array
    declared: list[str]
    rejects: list[Reject]
    opens: bool = False


@dataclass(frozen=True)
class Dialect:
    """How an input is written.

    Attributes:
        delimiter: None for JSON Lines.
        headers: as written; for JSON Lines, the keys of the first period.
        width: the cells of the first row, which a trailing delimiter makes more than the headers.
    """

    delimiter: str | None
    headers: list[str]
    width: int = 0


def detect(
    head: bytes, name: str, format: TableFormat, final: bool, earlier: Dialect | None
) -> tuple[Dialect, int] | None:
    """The dialect of an input that starts with these lines, and how many of them lie above its rows.

    None if it takes more lines to tell. An input without a header may go on in the `earlier` dialect.
    """
    lines = head.decode().split("\n")[:-1]
    final = final or len(lines) > LEADING_ROWS
    if not any(line.strip() for line in lines):
        return None
    if JSON_START.match(head) or name.lower().endswith((".jsonl", ".ndjson")) or _mostly_json(lines):
        keys = _first_keys(head, name, format, final)
        return None if keys is None else (Dialect(None, keys), 0)
    layout = detect_layout(head.decode(), name, format)
    score = header_score(layout.headers, format.columns)
    if not score and earlier and earlier.delimiter:
        rows = [_cells([line], earlier.delimiter) or [] for line in lines[:2]]
        if any(len(row) == earlier.width and extent(row) > 1 for row in rows):
            return earlier, 0
    rows = [
        row for line in lines[layout.line :][:LEADING_ROWS] if extent(row := _cells([line], layout.delimiter) or [])
    ]
    if not rows or not (final or (score and len(rows[0]) >= len(layout.headers) > 2)):  # it may be a mere title
        return None
    width = len(rows[0]) if extent(rows[0]) <= extent(layout.headers) <= len(rows[0]) else len(layout.headers)
    return Dialect(layout.delimiter, layout.headers, width), layout.line


def parse(data: bytes, first_line: int, name: str, dialect: Dialect, final: bool = False) -> tuple[Piece, int]:
    """The piece that these complete lines hold, and how many were used: unless `final`, an open quote waits."""
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
    lines = pa.LargeStringArray.from_buffers(len(ends), pa.py_buffer(np.append(0, ends)), pa.py_buffer(data))
    if dialect.delimiter is None:
        cells, faults, used = *_json(data, name), len(lines)
    else:
        cells, faults, used = _delimited(data, len(lines), name, dialect, final)
    rejects = [Reject(first_line + index, reason, lines[index].as_py()) for index, reason in faults]
    text, cells = lines.take(cells.positions), replace(cells, positions=cells.positions + first_line)
    return Piece(cells, text, dialect.headers, rejects), used


def _delimited(
    data: bytes, count: int, name: str, dialect: Dialect, final: bool
) -> tuple[Cells, list[tuple[int, str]], int]:
    assert dialect.delimiter is not None
    named, faults, used = extent(dialect.headers), [], count
    regular = dialect.width == len(dialect.headers) and b"\0" not in data
    table = _read_regular(data, 0, Layout(dialect.delimiter, dialect.headers, 0)) if regular else None
    if table is not None and len(table) == count and "\n" not in (table.columns[-1][-1].as_py() or ""):
        columns, indices = table.columns[:named], np.arange(count)
    else:
        rows = {}
        for index, row in _rows(data.decode().split("\n")[:-1], dialect, final):
            if row is None:
                used = index
            elif isinstance(row, str):
                faults.append((index, row))
            else:
                rows[index] = row[:named]
        columns = [pa.array(column, TEXT) for column in (zip(*rows.values(), strict=True) if rows else [()] * named)]
        indices = np.array(list(rows), dtype=np.int64)
    cells = Cells(name, dialect.headers[:named], list(map(Column.from_arrow, columns)), indices, "line")
    return _unescaped(replace(cells, delimiter=dialect.delimiter)), faults, used


def _rows(lines: Sequence[str], dialect: Dialect, final: bool) -> Iterator[tuple[int, list[str] | str | None]]:
    """For each row, its first line and its cells, or what is wrong with it, or None if it takes more lines to tell."""
    assert dialect.delimiter is not None
    named, index = extent(dialect.headers), 0

    def fits(row: list[str]) -> bool:
        return len(row) == len(dialect.headers) or (len(row) in (named, dialect.width) and extent(row) <= named)

    while index < len(lines):
        row, taken = _cells(lines[index : index + 1], dialect.delimiter), 1
        if row and row[-1].endswith("\n"):  # a line break in a cell, or a stray quote
            following = lines[index : index + CELL_LINES]
            row, taken = _spanning(following, dialect.delimiter)
            if row is None and taken == len(following) < CELL_LINES and not final:
                yield index, None
                return
            if row is None or not fits(row):
                row, taken = None, 1
        if any("\0" in line for line in lines[index : index + taken]):
            yield index, UNDECODABLE
        elif row is None:
            yield index, "a quote is not closed, or a cell is too long"
        elif fits(row):
            yield index, row
        elif extent(row):
            yield index, f"the row has {len(row)} cell(s), but the header has {named}"
        index += taken


def _cells(lines: Sequence[str], delimiter: str) -> list[str] | None:
    try:
        return next(csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return None


def _spanning(lines: Sequence[str], delimiter: str) -> tuple[list[str] | None, int]:
    """The row that starts these lines, if its quotes are in order, and how many lines it took to tell."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, reader.line_num


def _json(data: bytes, name: str) -> tuple[Cells, list[tuple[int, str]]]:
    try:
        cells = read_json_lines(data, name)
        if b"\\u0000" not in data:
            return replace(cells, positions=cells.positions - 1), []
    except InputError:
        pass
    lines = data.split(b"\n")[:-1]
    records = [_record(line) for line in lines]
    faults = [(index, record) for index, record in enumerate(records) if isinstance(record, str)]
    rows = {index: record for index, record in enumerate(records) if isinstance(record, dict)}
    keys = list(dict.fromkeys(key for record in rows.values() for key in record))
    columns = [Column.from_objects([record.get(key) for record in rows.values()]) for key in keys]
    return Cells(name, keys, columns, np.array(list(rows), dtype=np.int64), "line"), faults


def _record(line: bytes) -> dict[str, Any] | str | None:
    """A line's object, or what is wrong with it, or None if it is empty."""
    try:
        return UNDECODABLE if b"\0" in line else next((record for _, record in _records([line], "")), None)
    except InputError:
        return "the line is not one JSON object with distinct keys"


def _mostly_json(lines: Sequence[str]) -> bool:
    """Even if the first line is damaged."""
    return 2 * sum(isinstance(_record(line.encode()), dict) for line in lines[:5]) > len(lines[:5])


def _first_keys(head: bytes, name: str, format: TableFormat, final: bool) -> list[str] | None:
    """The keys of the first period's lines, in one spelling each."""
    period = {clean(ours).lower(): header for ours, header in format.columns.items()}.get("period", "period")
    keys: dict[str, str] = {}
    labels = set()
    for record in filter(lambda record: isinstance(record, dict), map(_record, head.split(b"\n"))):
        assert isinstance(record, dict)
        spelled = {clean(key).lower(): key for key in record}
        if (key := spelled.get(clean(period).lower())) is not None:
            labels.add(str(record[key]))
        if len(labels) > 1:
            return list(keys.values())
        keys = spelled | keys
    if final and not keys:
        read_json_lines(head, name)  # which says what is wrong
    return list(keys.values()) if final else None
