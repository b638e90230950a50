"""What a user may say about a table's file, and how large a table may be."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import get_args

from torchgames.data.dates import Order
from torchgames.errors import InputError

MAX_BYTES = 2 * 2**30  # of a file, and of what it unpacks to
MAX_ROWS = 50_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 250_000_000


@dataclass(frozen=True)
class TableFormat:
    """How to read a table. What is left as None is detected; each field is also a flag of the same name.

    Attributes:
        columns: the file's header for each of our names, such as {"firm": "airline"}.
        encoding: the code page of a text file, such as "cp1250".
        delimiter: the character between cells, or "tab".
        decimal: the decimal mark, "." or ",".
        sheet: the name of the workbook's sheet to read.
        wide: whether each firm has a column of its own, in place of rows.
        dates: how to read 01/02/2020: "day-first", "month-first" or "year-first".
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    wide: bool = False
    dates: Order | None = None

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", r"\t"):  # a real tab is hard to type in a shell
            object.__setattr__(self, "delimiter", "\t")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise InputError(f"--delimiter must be one character, such as ';', or 'tab', not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, *get_args(Order)):
            raise InputError(f"--dates must be {' or '.join(get_args(Order))}, not {self.dates!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None


def check_size(name: str, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse a table beyond the limits, given whatever is known of it so far."""
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{name} holds more than the limit of {limit:,} {unit}. Split it, or drop unused columns.")


def quoted(value: str) -> str:
    """A user's value as a message shows it: on one line, and short."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def listed(values: list[str]) -> str:
    """The first few of a user's values, for a message."""
    return ", ".join(map(quoted, values[:20])) + (f" and {len(values) - 20:,} more" if len(values) > 20 else "")
