"""From complete lines of CSV or JSON Lines to cells. A line that cannot be read is set aside, and harms no other."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from torchgames.data.cells import Cells, line_ends
from torchgames.data.delimited import read_delimited, split_row
from torchgames.data.header import LEADING_ROWS, Dialect, clean, detect_layout, extent, header_score
from torchgames.data.json_lines import is_json_lines, read_json_lines, records
from torchgames.data.sources import read_bytes
from torchgames.data.table_format import TableFormat


class Reject(NamedTuple):
    line: int
    reason: str
    row: str


class Piece(NamedTuple):
    """Some rows of the input, with the `text` of each, and the lines among them that are no rows.

    `declared` are the headers that the input began with; JSON Lines may later have fewer or more.
    `opens` marks the first piece of a new input, and `whole` any piece of a finished file.
    """

    cells: Cells
    text: pa.Array
    declared: list[str]
    rejects: list[Reject]
    opens: bool = False
    whole: bool = False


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
    first = head.split(b"\n", 5)[:-1]
    if is_json_lines(head, name) or 2 * len(list(records(first))) > len(first):  # even if the first line is damaged
        keys = _first_keys(head, name, format, final)
        return None if keys is None else (Dialect(None, keys), 0)
    dialect, above, row = detect_layout(head.decode(), name, format)
    score = header_score(dialect.headers, format.columns)
    if not score and earlier and earlier.delimiter:
        rows = [split_row([line], 0, 1, earlier.delimiter)[0] or [] for line in lines[:2]]
        if any(len(row) == earlier.width and extent(row) > 1 for row in rows):
            return earlier, 0
    if not row or not (final or (score and len(row) >= len(dialect.headers) > 2)):  # it may be a mere title
        return None
    return replace(dialect, live=True), above


def parse(data: bytes, above: int, name: str, dialect: Dialect, final: bool = False) -> tuple[Piece, int]:
    """The piece that these complete lines hold, and how many were used: unless `final`, an open quote waits."""
    ends = line_ends(data)
    lines = pa.LargeStringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(data))
    rejects: list[Reject] = []

    def set_aside(line: int, reason: str) -> None:
        rejects.append(Reject(line, reason, lines[line - above - 1].as_py()))

    if dialect.delimiter is None:
        cells, used = read_json_lines(data, name, above, set_aside), len(lines)
    else:
        (cells, used), named = read_delimited(data, name, dialect, above, set_aside, final), extent(dialect.headers)
        cells = replace(cells, headers=cells.headers[:named], columns=cells.columns[:named])
    text = lines if len(cells.positions) == len(lines) else lines.take(cells.positions - above - 1)
    return Piece(cells, text, dialect.headers, rejects), used


def _first_keys(head: bytes, name: str, format: TableFormat, final: bool) -> list[str] | None:
    """The keys of the first period's lines, in one spelling each."""
    period = {clean(ours).lower(): header for ours, header in format.columns.items()}.get("period", "period")
    keys: dict[str, str] = {}
    labels = set()
    for _, record in records(head.split(b"\n")):
        spelled = {clean(key).lower(): key for key in record}
        if (key := spelled.get(clean(period).lower())) is not None:
            labels.add(str(record[key]))
        if len(labels) > 1:
            return list(keys.values())
        keys = spelled | keys
    if final and not keys:
        read_bytes(head, name, replace(format, encoding="utf-8"))  # which says what is wrong
    return list(keys.values()) if final else None
