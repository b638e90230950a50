"""Reads CSV and TSV: with Arrow where each line is one regular row, else row by row to find what is wrong."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchgames.data.cells import TEXT, UNDECODABLE, Cells, Column, OnBadLine, arrow_copy, count_lines
from torchgames.data.formulas import unescaped
from torchgames.data.header import Dialect, extent
from torchgames.data.table_format import check_size, quoted

LIVE_CELL_LINES = 100  # a stream takes a quote that stays open for more lines than this for a stray one
_BATCH_ROWS, _BLOCK = 10_000, 2**24
_OPEN_QUOTE = (
    'a quote is not closed, or a cell is too long, in {}. Close the quote, and write a quote inside a cell as "".'
)
_UNEVEN = (
    "{} has {} cell(s), but the header {} has {}. Give every row one cell per column and put quotes around a value "
    "that holds {!r}, or name another --delimiter."
)


def read_delimited(
    data: bytes, name: str, dialect: Dialect, above: int, on_bad: OnBadLine, final: bool = True
) -> tuple[Cells, int]:
    """The rows in UTF-8 text that has `above` lines before it, and how many of its lines they use up.

    That is all of them, except that a row whose quote is still open waits unless the text is `final`.
    """
    count = count_lines(data)
    check_size(name, rows=count, columns=len(dialect.headers))
    schema = pa.schema([(str(position), TEXT) for position in range(len(dialect.headers))])
    table, indices, used = _read_regular(data, dialect, schema), np.arange(count), count
    if table is None or len(table) != count or (count and "\n" in (table.columns[-1][-1].as_py() or "")):
        rows = _Rows(data.decode().split("\n")[:count], dialect, final)
        sound, batches, starts = rows.sound(above, on_bad), [], []
        while batch := list(islice(sound, _BATCH_ROWS)):
            starts += [index for index, _ in batch]
            batches.append(pa.record_batch(list(zip(*(row for _, row in batch), strict=True)), schema=schema))
        table, indices, used = pa.Table.from_batches(batches, schema), np.array(starts, dtype=np.int64), rows.used
    columns = list(map(Column.from_text, table.columns))
    cells = Cells(name, dialect.headers, columns, indices + above + 1, "line", None, dialect.delimiter)
    return unescaped(cells) if b"'" in data or "'" in "".join(dialect.headers) else cells, used


def split_row(lines: Sequence[str], start: int, end: int, delimiter: str) -> tuple[list[str] | None, int]:
    """The cells of the row that begins at `start`, None if its quotes are amiss; and the lines that it took to tell."""
    for strict, stop in ((False, start + 1), (True, end)):  # strictness tells a line break from a stray quote
        source = (lines[index] + "\n" for index in range(start, stop))
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
        try:
            row = next(reader, [])
        except csv.Error:
            return None, reader.line_num
        if not row or not row[-1].endswith("\n"):
            break
    return row, reader.line_num


def _read_regular(data: bytes, dialect: Dialect, schema: pa.Schema) -> pa.Table | None:
    padded_quotes = (f'{dialect.delimiter} "'.encode(), b'  "', b'\n "')  # which Arrow takes for part of the value
    quotes = b'"' in data
    if b"\0" in data or (quotes and (data.startswith(b' "') or any(quote in data for quote in padded_quotes))):
        return None
    try:
        return pyarrow.csv.read_csv(
            arrow_copy(data),
            pyarrow.csv.ReadOptions(column_names=schema.names, block_size=_BLOCK, use_threads=len(data) > _BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=quotes and '"',
                ignore_empty_lines=False,
                newlines_in_values=quotes,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=schema, null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        return None


class _Rows:
    """Goes through lines. A bad one harms no other: reading goes on right below a stray quote."""

    def __init__(self, lines: Sequence[str], dialect: Dialect, final: bool) -> None:
        self.lines, self.dialect, self.final, self.used = lines, dialect, final, 0

    def sound(self, above: int, on_bad: OnBadLine) -> Iterator[tuple[int, list[str]]]:
        """The index of each sound row's first line, and a cell for each header."""
        lines, dialect, width = self.lines, self.dialect, len(self.dialect.headers)
        delimiter, reach = dialect.delimiter, LIVE_CELL_LINES if dialect.live else len(lines)
        assert delimiter is not None
        while (index := self.used) < len(lines):
            row, taken = split_row(lines, index, min(index + reach, len(lines)), delimiter)
            if row is None and not self.final and index + taken == len(lines) and taken < reach:
                return
            if row is None or (taken > 1 and not dialect.fits(row)):
                row, taken = None, 1
            self.used += taken
            if any("\0" in line for line in lines[index : self.used]):
                on_bad(above + index + 1, UNDECODABLE)
            elif row is None:
                on_bad(above + index + 1, _OPEN_QUOTE.format(quoted(lines[index].rstrip())))
            elif dialect.fits(row):
                yield index, [*row, *[""] * (width - len(row))][:width]
            elif extent(row):
                shown, header = quoted(lines[index]), quoted(delimiter.join(dialect.headers))
                on_bad(above + index + 1, _UNEVEN.format(shown, len(row), header, extent(dialect.headers), delimiter))
