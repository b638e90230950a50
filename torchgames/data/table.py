"""A user's table, whatever it was saved as: names as text, numbers as floats, and the line that each row came from."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchgames.data import dates, returning, totals
from torchgames.data.cells import TEXT, Cells, Column, Names, combinations
from torchgames.data.chronology import Chronology, arrange
from torchgames.data.header import NAME_COLUMNS, clean, is_usual, normalise_headers, period_parts
from torchgames.data.notes import without_notes
from torchgames.data.numerals import (
    ambiguous,
    currencies,
    decimal_mark,
    has_flags,
    looks_grouped,
    parse_numbers,
    plain_numbers,
)
from torchgames.data.reshape import drop_empty, melt
from torchgames.data.sources import read_file, read_frame, read_records
from torchgames.data.table_format import TableFormat, listed, quoted
from torchgames.data.writing import write_table
from torchgames.errors import FitWarning, InputError

__all__ = ["Source", "Table", "TableFormat", "read_table", "write_table"]

_DETECT = TableFormat()


class Table:
    """Columns under our names. Cells are judged only when asked for, so an unused column may hold anything."""

    def __init__(self, cells: Cells, columns: list[str], format: TableFormat = _DETECT) -> None:
        self.name = cells.name
        self.columns = columns
        self._cells = cells  # stays whole under `take`, as any row may be the one that shows the decimal mark
        self._by_name = dict(zip(columns, cells.columns, strict=True))
        self._headers = dict(zip(columns, map(clean, cells.headers), strict=True))
        self._format = format
        self._rows: np.ndarray | None = None
        self._names: dict[str, Names] = {}  # readers ask for the same names again and again
        self.marks: Mapping[str, str] = {}  # the decimal marks that a stream's earlier rows have settled, by column
        self.currencies: dict[str, str] = {}  # of each column that has shown one; a stream carries them on too
        self.as_given = False  # whether `frame` leaves the columns that nothing has read just as the file has them
        self.used: set[str] = set()  # the columns that have been read
        self.usual_decimal: str | None = None  # for a column that nothing in this table settles
        self.usual_dates: dates.Order | None = None  # likewise
        self._chronology: list[Chronology] = []  # worked out once for all rows, whichever part asks first
        if parts := period_parts(columns):
            code, found = combinations([self._spelled(part) for part in parts])
            labels = pa.array(
                [dates.joined(dict(zip(parts, names, strict=True))) for names in zip(*found, strict=True)], TEXT
            )
            self.columns, self._by_name["period"] = ["period", *columns], Column.from_text(labels.take(code))

    @classmethod
    def of(cls, cells: Cells, format: TableFormat, action: str) -> Self:
        """The cells under our names, with a row per firm if they are wide."""
        if format.wide:
            cells, columns = melt(cells, format, action)
        else:
            columns = normalise_headers(cells.headers, format.columns, cells.where_header())
        for name, header in format.columns.items():
            # A mistyped header must not pass for an absent optional column. Outcomes are absent when predicting.
            if clean(name).lower() not in (*columns, action, "price"):
                raise InputError(
                    f"{cells.name} has no column {quoted(header)}, which --columns names for {name}; "
                    f"it has {listed(cells.headers)}. Correct --columns."
                )
        return cls(cells, columns, format)

    def __repr__(self) -> str:
        return f"<{self.name}: {len(self):,} rows of {listed(self.columns)}>"

    def __len__(self) -> int:
        return len(self._cells.positions if self._rows is None else self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self._by_name

    def where(self, row: int) -> str:
        """The place of a row for a message, such as "sales.csv, line 17"."""
        return self._cells.where(row if self._rows is None else self._rows[row])

    def refuse(self, bad: np.ndarray, reason: str | Callable[[int], str]) -> None:
        """Raise at the first row of this mask, if any. Every check of rows ends here, so a stream can do otherwise."""
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{self.where(row)}: {reason if isinstance(reason, str) else reason(row)}")

    def require(self, *columns: str) -> None:
        """Raise unless the table has all these columns."""
        if missing := [column for column in columns if column not in self]:
            cure = f"Name the header to use with --columns {missing[0]}=HEADER"
            if len(self.columns) == 1:
                cure += ", or the character between cells with --delimiter"
            elif missing == ["period"]:
                cure += ", or those of a year and a month with --columns year=HEADER,month=HEADER"
            elif "firm" in missing:
                cure += ", or pass --wide if each firm has a column of its own"
            raise InputError(f"{self.name} has no column {listed(missing)}; it has {listed(self.columns)}. {cure}.")

    def list_ignored(self) -> None:
        """Name, once, the columns that nothing has read."""
        if ignored := [column for column in self.columns if column not in self.used]:
            warnings.warn(f"{self.name}: ignored the columns {', '.join(ignored)}.", FitWarning, stacklevel=2)

    def text(self, column: str) -> np.ndarray:
        """The column as an object array of names, none of them empty."""
        names, codes = self.encoded(column)
        return names[codes]

    def encoded(self, column: str) -> Names:
        """`text`, as distinct names and the position among them of each row's."""
        names, codes = self._spelled(column)
        self.refuse((names == "")[codes], f"{column} is empty. Fill it in, or remove the row.")
        return Names(names, codes)

    def distinct(self, *columns: str) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """Each row's number among the distinct names in these columns, and those names, by first appearance."""
        self.require(*columns)
        number, found = combinations(list(map(self.encoded, columns)))
        return number, list(zip(*found, strict=True))

    def periods(self) -> Chronology:
        """Each row's period, counted from the earliest, and the periods' labels."""
        names, codes = self.encoded("period")
        if not self._chronology:
            whole = self._names["period"][1]

            def where(label: int) -> str:
                return self._cells.where(int((whole == label).argmax()))

            self._chronology.append(arrange(names.tolist(), self._format.dates, self.usual_dates, where))
        return self._chronology[0].of(codes)

    def numbers(self, column: str) -> np.ndarray:
        """The column as float64, NaN where a number is missing."""
        cells = self.cells(column)
        stored = cells.floats.to_numpy(zero_copy_only=False, writable=True)
        if cells.text.null_count == len(self):
            return stored
        if isinstance(cells.stored, pa.Array) and pa.types.is_integer(cells.stored.type):
            return cells.stored.to_numpy(zero_copy_only=False).astype(np.float64)
        decimal = self.decimal_mark(column) or "."
        if decimal == "." and (values := plain_numbers(cells.text)) is not None:
            return values if cells.floats.null_count == len(self) else np.where(np.isnan(stored), values, stored)
        values, bad = parse_numbers(cells.text, decimal)
        suits_other = bad & ~parse_numbers(cells.text, "," if decimal == "." else ".")[1] if bad.any() else bad

        def reason(row: int) -> str:
            cure = "Write a plain number, or leave the cell empty"
            if suits_other[row]:
                source = "--decimal gives" if self._format.decimal else "other numbers have"
                cure = f"Its decimal mark is not the {decimal!r} that {source}: use one mark throughout"
            return f"{column} is {quoted(cells.text[row].as_py())}, which is not a number. {cure}."

        self.refuse(bad, reason)
        self._require_one_currency(column, np.isnan(values))
        if has_flags(cells.text.filter(~np.isnan(values))):
            notice = f"{self.name}: some numbers of {column} carry a flag, such as p or *, and are read without it."
            warnings.warn(notice, FitWarning, stacklevel=2)
        return np.where(np.isnan(stored), values, stored)

    def decimal_mark(self, column: str) -> str | None:
        """None if no cell of the column shows one, or needs one."""
        known = self._format.decimal or self.marks.get(column)
        return known or decimal_mark(self._by_name[column].text) or self._settle_decimal(column)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these indices, or under this mask. Each still knows its line."""
        current = np.arange(len(self)) if self._rows is None else self._rows
        table = copy.copy(self)
        table._rows = current[rows]
        return table

    def without(self, *columns: str) -> Self:
        """The same table, with these columns left out."""
        table, kept = copy.copy(self), [column for column in self.columns if column not in columns]
        table.columns, table._by_name = kept, {column: self._by_name[column] for column in kept}
        return table

    def with_constant(self, column: str, value: object) -> "Table":
        """The same table, with one more column."""
        table, cells = copy.copy(self), Column.from_objects([value] * len(self._cells.positions))
        table.columns, table._by_name = [*self.columns, column], self._by_name | {column: cells}
        table._headers, table._names, table._chronology = self._headers | {column: column}, dict(self._names), []
        return table

    def find_totals(self, action: str, known: totals.Known) -> list[totals.Total]:
        """The rows that sum others. `known` holds the names of a fitted game, by column."""
        table = copy.copy(self)
        table.used, table.currencies = set(), {}  # looking for totals is no use of a column
        labels = {column: table._spelled(column) for column in ("period", *totals.LABELS) if column in self}

        def amounts() -> np.ndarray:
            with suppress(InputError):  # whatever needs the column reports it
                return table.numbers("quantity" if action == "price" else action)
            return np.full(len(self), np.nan)

        return totals.find_totals(labels, amounts, known) if "period" in labels else []

    def only(self, rows: np.ndarray) -> "Table":
        """Like `take` with a mask, but as if the other rows had never been in the file."""
        return Table(self._cells.take(np.flatnonzero(rows)), list(self._headers), self._format)

    def frame(self) -> pd.DataFrame:
        """The rows in order, under the user's own headers: columns of numbers as numbers, all others as text."""
        table = copy.copy(self)
        table.used = set()  # copying a column out is no use of it
        own = [column for column in self.columns if column in self._headers]
        read = {*filter(is_usual, own), *self.used.difference(self._names)}
        return pd.DataFrame({self._headers[column] or column: table._series(column, column in read) for column in own})

    def cells(self, column: str) -> Column:
        """The column as the file has it."""
        self.require(column)
        self.used.add(column)
        return self._by_name[column] if self._rows is None else self._by_name[column].take(self._rows)

    def _spelled(self, column: str) -> Names:
        """The distinct cells as clean text, and which of them each row holds."""
        self.require(column)
        self.used.add(column)
        if column not in self._names:
            cells, numbers = self._by_name[column].as_text().dictionary_encode(), dict[str, int]()
            merged = [numbers.setdefault(clean(cell), len(numbers)) for cell in cells.dictionary.to_pylist()]
            codes = np.array(merged, dtype=np.int32)[cells.indices.to_numpy()]
            self._names[column] = Names(np.array(list(numbers), dtype=object), codes)
        names, codes = self._names[column]
        return Names(names, codes if self._rows is None else codes[self._rows])

    def _require_one_currency(self, column: str, missing: np.ndarray) -> None:
        if (found := currencies(self.cells(column).text)) is not None and len(
            shown := found.filter(~missing).drop_null()
        ):
            usual = self.currencies.setdefault(column, shown[0].as_py())
            other = pc.not_equal(found, usual).fill_null(False).to_numpy(zero_copy_only=False) & ~missing
            self.refuse(
                other, lambda row: f"{column} is in {found[row]}, but in {usual} above. Convert it to one currency."
            )

    def _settle_decimal(self, column: str) -> str | None:
        """The decimal mark of a column that does not show its own, from the rest of the table."""
        text = self.cells(column).text
        if not (doubtful := ambiguous(text)).any():
            return None
        if len(earlier := set(self.marks.values())) == 1:
            return earlier.pop()
        # A column that we do not use may hold months or codes, so it can only confirm what the delimiter suggests.
        suggested = {";": ",", ",": "."}.get(self._cells.delimiter or "")
        marks = {
            mark
            for name, other in self._by_name.items()
            if name not in (column, *NAME_COLUMNS)
            and (mark := decimal_mark(other.text))
            and (is_usual(name) or name in self.used or mark == suggested)
            and not parse_numbers(other.text, mark)[1].any()
        }
        if len(marks) == 1:
            return marks.pop()
        if self.usual_decimal:
            notice = (
                f"{self.name}: {column} could be read in two ways, and takes the run's --decimal {self.usual_decimal}"
            )
            warnings.warn(notice, FitWarning, stacklevel=2)
            return self.usual_decimal
        if suggested == "." or (suggested is None and not looks_grouped(self._by_name[column].text)):
            doubtful &= pc.match_substring(text, ",").fill_null(False).to_numpy(zero_copy_only=False)
        if not doubtful.any():
            return "."
        row = int(doubtful.argmax())
        point, comma = (parse_numbers(text[row : row + 1], mark)[0][0] for mark in ".,")
        raise InputError(
            f"{self.where(row)}: {column} is {quoted(text[row].as_py())}, and nothing in the table tells which mark is "
            f"decimal. Pass --decimal . to read it as {point:g}, or --decimal , to read it as {comma:g}."
        )

    def _series(self, column: str, was_read: bool) -> pd.Series:
        cells, is_name = self.cells(column), column in NAME_COLUMNS
        if self.as_given and (cells.stored is not None if is_name else not was_read):
            return returning.as_given(cells)
        with suppress(InputError), warnings.catch_warnings(action="ignore"):  # not a column of numbers
            if not is_name:
                values = pd.Series(numbers := self.numbers(column))
                has_any = values.notna().any() or cells.empty().all()  # a column of "NA" or "none" alone may be names
                if has_any and (was_read or returning.is_measure(cells, numbers)):
                    whole = ((values % 1 == 0) & (values.abs() < 2**53) | values.isna()).all()
                    return values.astype("Int64") if whole and cells.floats.null_count == len(self) else values
        names, codes = self._spelled(column)
        return pd.Series(names[codes], dtype="str")


Source = str | PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]] | Table


def read_table(
    source: Source, format: TableFormat = _DETECT, *, action: str = "quantity", known: totals.Known | None = None
) -> Table:
    """Read a file, a DataFrame or a list of dicts. Totals, footnotes and a row of units are left out, with a notice.

    Args:
        action: the column of the players' actions. A wide table melts into it and `firm`.
        known: a fitted game's `action_labels`. They tell totals from players in a table that has no sums to check.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        cells = read_frame(source)
    elif isinstance(source, str | PathLike):
        cells = read_file(Path(source).expanduser(), format)
    elif isinstance(source, Sequence) and all(isinstance(row, Mapping) for row in source):
        cells = read_records(cast(Sequence[Mapping[str, Any]], source))
    else:
        raise InputError(
            f"expected a path, a DataFrame or a list of dicts, not a {type(source).__name__}; "
            "tensors go in tg.Observations(*batch)"
        )
    if not len((cells := drop_empty(cells)).positions):
        raise InputError(f"{cells.name} has no rows of data. It needs a header and at least one row below it.")
    table = Table.of(without_notes(cells), format, action)
    found = table.find_totals(action.lower(), known or {})
    for total in found:
        warnings.warn(f"{table.where(int(total.rows.argmax()))}: {total}.", FitWarning, stacklevel=2)
    return table.only(~np.logical_or.reduce([total.rows for total in found])) if found else table
