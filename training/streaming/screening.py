"""Judges each row on its own: names must be there, and numbers must be numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import torchgames as tg
from torchgames.data.cells import TEXT, Cells, Column
from torchgames.data.header import clean, is_usual, normalise_headers
from torchgames.data.numerals import ambiguous, decimal_mark, parse_numbers
from torchgames.data.reshape import melt
from torchgames.data.table import Table
from torchgames.data.table_format import listed, quoted
from training.streaming.parsing import Piece, Reject

LARGEST = 1e100
LINE, ROW = "Line", "Row"  # where a row came from, beside its columns, whose names are all in lower case


@dataclass(frozen=True)
class Schema:
    """What a game reads of a table.

    Attributes:
        names: the columns that together tell one row from another.
        numbers: its columns of numbers; a game of firms in markets has the usual ones too.
        needed: the optional columns that this game has come to depend on.
    """

    action: str
    names: list[str]
    numbers: list[str]
    usual: bool
    needed: list[str]

    @classmethod
    def of(cls, game: tg.Game | type[tg.Game]) -> Schema:
        labels = ["firm", "market"] if isinstance(game, type) else [label.lower() for label in game.action_labels]
        given = [getattr(how, "columns", None) or [name] for name, how in game.given.items()]
        numbers = [game.action_name.lower(), *(column.lower() for columns in given for column in columns)]
        names = ["period", *labels, *["firm"] * ("player" in labels and "firm" not in labels)]
        needed = [*getattr(game, "signals", ()), *getattr(game, "cost_shifters", ())]
        needed += ["market"] * (len(getattr(game, "markets", ())) > 1)
        usual = labels == ["firm", "market"] and not game.given
        return cls(numbers[0], names, numbers, usual, needed * usual)

    def is_number(self, column: str) -> bool:
        return (
            column in self.numbers
            or self.is_limit(column)
            or (self.usual and is_usual(column) and column not in self.names)
        )

    def is_limit(self, column: str) -> bool:
        return self.usual and column in ("capacity", "firm_capacity", "market_capacity", "price_cap")

    def is_shifter(self, column: str) -> bool:
        return self.usual and (column == "signal" or column.startswith(("signal_", "cost_")))


@dataclass
class Screen:
    """`marks` holds each column's decimal mark, once a cell has shown it or needed it."""

    schema: Schema
    format: tg.TableFormat
    marks: dict[str, str] = field(default_factory=dict)

    def rows(self, piece: Piece) -> tuple[pa.Table, list[Reject], list[str]]:
        """The sound rows, with clean names and with numbers as floats; the others; and the columns left out."""
        cells, columns, declared, text = self._long_form(piece)
        whole, faults, found = Table(cells, columns, None), dict[int, str](), {}
        for name, column in zip(columns, cells.columns, strict=True):
            if name.startswith("feature_") and name not in self.schema.numbers:
                continue
            if self.schema.is_number(name) and (name in declared or not self.schema.is_shifter(name)):
                found[name] = self._numbers(name, column, self._mark(name, column, whole), faults)
            elif name in declared:
                found[name] = _names(name, column, faults) if name in self.schema.names else column.as_text()
        table = pa.table({**found, LINE: cells.positions, ROW: text})
        if faults:
            blank = np.logical_and.reduce([column.empty() for column in cells.columns])
            sound = np.ones(len(table), dtype=bool)
            sound[list(faults)] = False
            table, faults = table.filter(sound), {row: reason for row, reason in faults.items() if not blank[row]}
        rejects = [Reject(int(cells.positions[row]), reason, text[row].as_py()) for row, reason in faults.items()]
        return table, [*piece.rejects, *rejects], [name for name in columns if name not in found]

    def _long_form(self, piece: Piece) -> tuple[Cells, list[str], list[str], pa.Array]:
        """The cells with a row per action, our names for their columns and for the declared ones, and their text."""
        cells, format, text = _with_declared(piece), self.format, piece.text
        if format.wide:
            count, (cells, columns) = len(cells.positions), melt(cells, format, self.schema.action)
            declared, text = columns, text.take(np.arange(count).repeat(len(cells.positions) // max(count, 1)))
        else:
            columns = normalise_headers(cells.headers, format.columns, cells.name)
            declared = columns[: len(piece.declared)]
        for name, header in format.columns.items():
            if clean(name).lower() not in (*declared, "price"):
                raise tg.InputError(
                    f"{cells.name} has no column {quoted(header)}, which --columns names for {name}; "
                    f"it has {listed(cells.headers)}. Correct --columns."
                )
        top = Table(replace(cells, headers=declared, columns=cells.columns[: len(declared)]), declared, None)
        top.require("period", *["firm"] * self.schema.usual, self.schema.action, *self.schema.needed)
        if piece.opens:  # a new input may write its numbers in another way
            for name, column in zip(columns, cells.columns, strict=True):
                if name in self.marks and decimal_mark(column.text):
                    del self.marks[name]
        return cells, columns, declared, text

    def _mark(self, name: str, column: Column, whole: Table) -> str:
        """As for a whole table, but from the rows so far. Most cells decide, so that one typo cannot."""
        if known := self.format.decimal or self.marks.get(name):
            return known
        if column.text.null_count == len(column.text):
            return "."
        if mark := decimal_mark(column.text):
            point, comma = (int(parse_numbers(column.text, either)[1].sum()) for either in ".,")
            self.marks[name] = mark if point == comma else "." if point < comma else ","
        elif (doubtful := np.flatnonzero(ambiguous(column.text))).size:
            if len(others := set(self.marks.values())) == 1:
                self.marks[name] = others.pop()
            else:  # the table's own rules either settle it, or ask for --decimal
                as_point = parse_numbers(column.text.take(doubtful), ".")[0]
                self.marks[name] = "." if (whole.take(doubtful).numbers(name) == as_point).all() else ","
        return self.marks.get(name, ".")

    def _numbers(self, name: str, column: Column, mark: str, faults: dict[int, str]) -> np.ndarray:
        values = column.floats.to_numpy(zero_copy_only=False)
        if column.text.null_count < len(values):
            parsed, bad = parse_numbers(column.text, mark)
            values = np.where(np.isnan(values), parsed, values)
            for row in np.flatnonzero(bad).tolist():
                value = quoted(column.text[row].as_py())
                faults.setdefault(row, f"{name} is {value}, which is not a number with the decimal mark {mark!r}")
        limit = self.schema.is_limit(name)
        for bad, reason in (
            (np.isinf(values) & (name == self.schema.action or self.schema.usual) & (not limit), "infinite"),
            ((abs(values) > LARGEST) & np.isfinite(values) & (not limit), "too large to compute with"),
            ((values < 0) & limit, "negative"),
            (np.isnan(values) & self.schema.is_shifter(name), "empty"),
        ):
            for row in np.flatnonzero(bad).tolist():
                faults.setdefault(row, f"{name} is {reason}")
        return values


def _names(name: str, column: Column, faults: dict[int, str]) -> pa.Array:
    encoded = column.as_text().dictionary_encode()
    names = pa.array(map(clean, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)
    for row in np.flatnonzero(pc.equal(names, "").to_numpy(zero_copy_only=False)).tolist():
        faults.setdefault(row, f"{name} is empty")
    return names


def _with_declared(piece: Piece) -> Cells:
    """The declared columns first. In JSON Lines some may be missing, and a key may have several spellings."""
    cells = piece.cells
    if cells.delimiter or cells.headers is piece.declared:
        return cells
    count = len(cells.positions)
    nothing = Column(pa.nulls(count, TEXT), pa.nulls(count, pa.float64()))
    merged = {clean(header).lower(): (header, nothing) for header in piece.declared}
    for header, column in zip(cells.headers, cells.columns, strict=True):
        header, other = merged.get(key := clean(header).lower(), (header, nothing))
        merged[key] = header, Column(pc.coalesce(other.text, column.text), pc.coalesce(other.floats, column.floats))
    headers, columns = zip(*merged.values(), strict=True) if merged else ((), ())
    return replace(cells, headers=list(headers), columns=list(columns))


def rejected(rows: pa.Table, reasons: Sequence[str]) -> list[Reject]:
    return list(map(Reject, rows[LINE].to_pylist(), reasons, rows[ROW].to_pylist()))
