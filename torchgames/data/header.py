"""Where a table's header is, what separates its cells, and what its columns are called."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from statistics import multimode
from typing import NamedTuple

from torchgames.data.table_format import TableFormat, check_size, listed, quoted
from torchgames.errors import InputError

NAME_COLUMNS = ("period", "firm", "market")
LEADING_ROWS = 200  # the header is looked for among these
_USUAL = re.compile(r"period|firm|market|quantity|price|signal|(firm_|market_)?capacity|(signal|cost|feature)_.*")
_LOOKALIKES = str.maketrans("\xa0\u2009\u202f", "   ", "\0\u200b\ufeff")  # odd spaces, and what does not show at all
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*\r?\n', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How the rows of a text file are written.

    Attributes:
        delimiter: None for JSON Lines.
        headers: as written; for JSON Lines, the keys of the first period.
        width: the cells of the first row, which a trailing delimiter makes more than the headers.
        live: whether the rows arrive over time. The first cannot be taken back then, so others need not end like it.
    """

    delimiter: str | None
    headers: list[str]
    width: int = 0
    live: bool = False

    def fits(self, row: Sequence[str]) -> bool:
        count, named = len(self.headers), extent(self.headers)
        widths = (self.width, count, named) if self.live else (self.width,)
        return len(row) in widths and (len(row) == count or extent(row) <= named)


class Layout(NamedTuple):
    """The top of a delimited file."""

    dialect: Dialect
    line: int  # the line on which the header ends, counted from 1
    first_row: list[str]


@lru_cache(maxsize=4096)
def clean(text: str) -> str:
    """A name without padding, spelled so that names that look equal are equal."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_LOOKALIKES).strip())


def is_usual(column: str) -> bool:
    """Whether the column has a meaning of its own, and so is not a firm of a wide table."""
    return _USUAL.fullmatch(column) is not None


def period_parts(columns: Collection[str]) -> list[str]:
    """The columns, such as year and month, that stand for `period` in a table that has none."""
    choices = (["month", "day", "hour"], ["month", "day"], ["week"], ["month"], ["quarter"])
    found = (["year", *rest] for rest in choices if {"year", *rest} <= set(columns) and "period" not in columns)
    return next(found, [])


def normalise_headers(headers: Sequence[str], columns: Mapping[str, str], where: str) -> list[str]:
    """Our name for each header: trimmed, in lower case, and mapped through `columns`."""
    ours = {_key(header): _key(name) for name, header in columns.items()}
    if len(ours) < len(columns):
        raise InputError(f"--columns uses one header for two columns: {listed(list(columns.values()))}.")
    keys = [_key(header) for header in headers]
    taken = {ours[key] for key in keys if key in ours}
    positions: dict[str, int] = {}
    for position, key in enumerate(keys, 1):
        name = ours.get(key) or (f"unmapped {key}" if key in taken else key) or f"column {position}"
        if name in positions:
            raise InputError(
                f"{where}: columns {positions[name]} and {position} are both called {quoted(name)}. "
                "Rename or remove one."
            )
        positions[name] = position
    return list(positions)


def find_header(rows: Sequence[Sequence[str]], columns: Mapping[str, str]) -> int:
    """Which of the leading rows, not all empty, is the header. Those above it are titles."""
    scores = [header_score(row, columns) for row in rows]
    if max(scores) > 0:
        return max(range(len(rows)), key=lambda index: (scores[index], _filled(rows[index])))
    # With no familiar name to go by, it is the first row that reaches as far as most rows do.
    reach = max(multimode(extent(row) for row in rows if _filled(row)))
    reaching = [index for index, row in enumerate(rows) if extent(row) >= reach]
    return next((index for index in reaching if _filled(rows[index]) > 1), reaching[0])


def header_score(row: Sequence[str], columns: Mapping[str, str]) -> int:
    """How many familiar names a row holds, provided that `period` or a mapped header is among them."""
    keys = set(map(_key, row))
    hints = {"period", *map(_key, columns.values()), *period_parts(keys)}
    return sum(key in hints or is_usual(key) for key in keys) if keys & hints else 0


def detect_layout(head: str, name: str, format: TableFormat) -> Layout:
    """The delimiter and the header of a file that starts with `head`."""
    declared = _DECLARED_DELIMITER.match(head)
    delimiters = format.delimiter or (declared[1] if declared and declared[1] in ",;\t|: " else ",;\t|")
    if declared:
        head = "\n" + head[declared.end() :]
    candidates = [found for delimiter in delimiters if (found := _try_delimiter(head, delimiter, format.columns))]
    if not candidates:
        raise InputError(f"{name} has no header: it is empty, or not a table. The first line must name the columns.")
    layout = max(candidates, key=lambda candidate: candidate[0])[1]
    check_size(name, columns=len(layout.dialect.headers))
    return layout


def extent(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((position for position in range(len(row), 0, -1) if row[position - 1].strip()), 0)


def _try_delimiter(head: str, delimiter: str, columns: Mapping[str, str]) -> tuple[tuple[int, ...], Layout] | None:
    """The layout that a delimiter gives, after a score that is higher the more it looks like a table."""
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, lines = [], []
    with suppress(csv.Error):  # the rows above a broken one are enough here; reading the body reports it
        for row in islice(filter(extent, reader), LEADING_ROWS):
            rows.append(row)
            lines.append(reader.line_num)
    if not rows:
        return None
    index = find_header(rows, columns)
    headers = rows[index]
    agreeing = sum(len(row) == len(headers) for row in rows[index:])
    score = (len(headers) > 1 and header_score(headers, columns), len(headers) > 1, agreeing, len(headers))
    first = rows[index + 1] if index + 1 < len(rows) else []
    width = len(first) if extent(first) <= extent(headers) <= len(first) else len(headers)
    return score, Layout(Dialect(delimiter, headers, width), lines[index], first)


def _key(header: str) -> str:
    return clean(header).lower()


def _filled(row: Iterable[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)
