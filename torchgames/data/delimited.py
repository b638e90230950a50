"""Reads CSV and TSV: with Arrow where each line is one regular row, else row by row to find what is wrong."""

import csv
import io
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchgames.data.cells import TEXT, Cells, Column, arrow_copy
from torchgames.data.header import Layout, detect_layout, extent
from torchgames.data.table_format import TableFormat, check_size, quoted
from torchgames.errors import InputError

_HEAD_BYTES = 2**20
_BATCH_ROWS = 10_000


def read_delimited(data: bytes, name: str, format: TableFormat) -> Cells:
    """Read the output of `to_utf8`."""
    layout = detect_layout(data[:_HEAD_BYTES].decode(errors="ignore"), name, format)
    stream = io.BytesIO(data)
    start = sum(map(len, islice(stream, layout.line)))
    line_count = data.count(b"\n", start) + (start < len(data) and not data.endswith(b"\n"))
    check_size(name, rows=line_count, columns=len(layout.headers))
    if (table := _read_regular(data, start, layout)) is not None and len(table) == line_count:
        lines = np.arange(line_count) + layout.line + 1
    else:
        table, lines = _read_irregular(io.TextIOWrapper(stream, encoding="utf-8"), name, layout)
    columns = [Column.from_arrow(column) for column in table.columns]
    return Cells(name, layout.headers[: len(columns)], columns, lines, "line", layout.line, layout.delimiter)


def _read_regular(data: bytes, start: int, layout: Layout) -> pa.Table | None:
    if data.find(b'"', start) >= 0 and (f'{layout.delimiter} "'.encode() in data or b'  "' in data or b'\n "' in data):
        return None  # Arrow takes a quote after padding for part of the value
    names = [str(position) for position in range(len(layout.headers))]
    try:
        return pyarrow.csv.read_csv(
            arrow_copy(data).slice(start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, TEXT), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        return None


def _read_irregular(text: io.TextIOWrapper, name: str, layout: Layout) -> tuple[pa.Table, np.ndarray]:
    width = extent(layout.headers)
    schema = pa.schema([(str(position), TEXT) for position in range(width)])
    rows = _even_rows(_records(text, name, layout), name, layout)
    batches, lines = [], []
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines += [line for line, _ in batch]
        columns = zip(*(row[:width] for _, row in batch), strict=True)
        batches.append(pa.record_batch([pa.array(column, TEXT) for column in columns], schema=schema))
    return pa.Table.from_batches(batches, schema), np.array(lines, dtype=np.int64)


def _records(text: io.TextIOWrapper, name: str, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, after the line that it starts on."""
    consumed: list[str] = []

    def remembered() -> Iterator[str]:
        for source_line in text:
            consumed.append(source_line)
            yield source_line

    line = layout.line + 1
    try:
        for row in csv.reader(remembered(), delimiter=layout.delimiter, skipinitialspace=True):
            if len(consumed) > 1:  # a line break in a cell, or a stray quote that swallows rows: strictness tells
                next(csv.reader(consumed, delimiter=layout.delimiter, skipinitialspace=True, strict=True))
            if extent(row):
                yield line, row
            line += len(consumed)
            consumed.clear()
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quote is not closed, or a cell is too long, in {quoted(consumed[0].rstrip())}. "
            'Close the quote, and write a quote inside a cell as "".'
        ) from None


def _even_rows(rows: Iterator[tuple[int, list[str]]], name: str, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """The same rows, refused unless they fit the header. A trailing delimiter must be on all of them or none."""
    named = extent(layout.headers)
    expected = None
    for line, row in rows:
        if expected is None:
            expected = len(row) if extent(row) <= named <= len(row) else named
        if len(row) != expected or (expected > named and extent(row) > named):
            raise InputError(
                f"{name}, line {line}: {quoted(layout.delimiter.join(row))} has {len(row)} cell(s), but the header "
                f"on line {layout.line} has {named}. Give every row one cell per column and put quotes around a value "
                f"that holds {layout.delimiter!r}, or name another --delimiter."
            )
        yield line, row
