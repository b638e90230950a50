"""Puts each row to the checks of a batch, before its period is known to be complete, and sets the bad ones aside."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import torchgames as tg
from torchgames.data import checks
from torchgames.data.cells import TEXT, Cells, Column, Names, by_appearance
from torchgames.data.header import clean, is_usual
from torchgames.data.notes import is_note
from torchgames.data.numerals import decimal_mark
from torchgames.data.table import Table
from torchgames.data.totals import is_of_all_periods
from torchgames.games.reading import entries
from training.streaming.parsing import Piece, Reject

LARGEST = 1e100  # a larger number would cost the learner its whole block of periods
LINE, ROW = "Line", "Row"  # where a row came from, beside its columns, whose names are all in lower case
Check = Callable[[Table, str], np.ndarray]


@dataclass(frozen=True)
class Schema:
    """What a game reads of a table.

    Attributes:
        names: the columns that say whose row it is, and when.
        keys: those that together tell one row from another. Until the game has seen rows, any `product` may.
        numbers: the check of each of its own columns of numbers; a game of firms in markets has the `usual` ones too.
        needed: the columns that it cannot do without.
        features: whether a network reads the `feature_*` columns.
    """

    action: str
    names: list[str]
    keys: list[str]
    numbers: Mapping[str, Check]
    usual: bool
    needed: list[str]
    features: bool = False

    @classmethod
    def of(cls, game: tg.Game | type[tg.Game]) -> Schema:
        labels = ["firm", "market"] if isinstance(game, type) else [label.lower() for label in game.action_labels]
        action, usual = game.action_name.lower(), labels[:2] == ["firm", "market"] and not game.given
        numbers = {
            column.lower(): partial(checks.finite, allowed=given.default)
            for name, given in entries(game.given).items()
            for column in given.columns or [name]
        }
        names = ["period", *labels, *["firm"] * ("player" in labels and "firm" not in labels)]
        needed = ["firm", *getattr(game, "signals", ()), *getattr(game, "cost_shifters", ())]
        needed += ["market"] * (len(getattr(game, "markets", ())) > 1)
        needed += [*labels[2:], *getattr(game, "instruments", ())]
        keys = [*names, *["product"] * isinstance(game, type)]
        return cls(action, names, keys, {**numbers, action: checks.finite}, usual, ["period", *needed * usual, action])

    def check_of(self, column: str) -> Check | None:
        """None unless the column holds numbers."""
        if self.features and column.startswith("feature_"):
            return checks.complete
        if column in self.numbers or column in self.names or not self.usual:
            return self.numbers.get(column)
        if column in ("capacity", "firm_capacity", "market_capacity", "price_cap"):
            return checks.limit
        if column == "signal" or column.startswith(("signal_", "cost_")):
            return checks.complete
        return checks.finite if is_usual(column) else None


class _Sieve(Table):
    """Notes the first fault of every row, where another table raises at the first of all."""

    faults: dict[int, str]

    def refuse(self, bad: np.ndarray, reason: str | Callable[[int], str]) -> None:
        for row in np.flatnonzero(bad).tolist():
            # Without the quotes around a column's name: a spreadsheet would hide the first.
            self.faults.setdefault(row, re.sub("^'(.*?)'", r"\1", reason if isinstance(reason, str) else reason(row)))


@dataclass
class Screen:
    """`marks` holds each column's decimal mark, once a cell has shown it or needed it; `currencies` likewise."""

    schema: Schema
    format: tg.TableFormat
    marks: dict[str, str] = field(default_factory=dict)
    currencies: dict[str, str] = field(default_factory=dict)

    def rows(self, piece: Piece) -> tuple[pa.Table, list[Reject], list[str]]:
        """The sound rows, with clean names and with numbers as floats; the others; and the columns left out."""
        cells = _with_declared(piece)
        table, added = _Sieve.of(cells, self.format, self.schema.action), len(cells.headers) - len(piece.declared)
        table.faults, table.marks, table.currencies = {}, self.marks, self.currencies
        later = [] if self.format.wide else table.columns[len(table.columns) - added :]  # keys that came in late
        table = table.without(*table.used)  # a year and a month, now that they have made the period
        table.without(*later).require(*self.schema.needed)
        for name in list(self.marks) if piece.opens else ():  # a new input may write its numbers in another way
            if name in table and decimal_mark(table.cells(name).text):
                del self.marks[name]
        found = {}
        for name in table.columns:
            check = self.schema.check_of(name)
            if name.startswith("feature_") and not self.schema.features and name not in self.schema.numbers:
                continue
            if check and not (name in later and check is checks.complete):
                if not self.format.decimal and (mark := table.decimal_mark(name)):
                    self.marks[name] = mark
                found[name] = numbers = check(table, name)
                if check is not checks.limit:
                    table.refuse(
                        (abs(numbers) > LARGEST) & np.isfinite(numbers), f"{name} is too large to compute with"
                    )
            elif name in self.schema.names and name not in later:
                found[name] = packed(table.encoded(name))
            elif name not in later:
                found[name] = table.cells(name).as_text()
        _refuse_asides(table, np.isnan(found[self.schema.action]))
        source = np.arange(len(piece.text)).repeat(len(table) // max(len(piece.text), 1))  # a wide line has many rows
        text = piece.text if len(source) == len(piece.text) else piece.text.take(source)
        rows, rejects = pa.table({**found, LINE: piece.cells.positions[source], ROW: text}), []
        if faults := table.faults:
            blank = np.logical_and.reduce([column.empty() for column in piece.cells.columns])[source]
            bad = [row for row in faults if not blank[row]]
            rejects = rejected(rows.take(np.array(bad, dtype=int)), [faults[row] for row in bad])
            rows = rows.filter(~np.isin(np.arange(len(rows)), list(faults)))
        return rows, [*piece.rejects, *rejects], [name for name in table.columns if name not in found]


def _refuse_asides(table: Table, unobserved: np.ndarray) -> None:
    """A grand total or a footnote must not pass for a period."""
    labels, codes = table.encoded("period")
    total, note = (
        np.array([not x.isdecimal() and test(x) for x in labels], bool) for test in (is_of_all_periods, is_note)
    )
    table.refuse(total[codes] | (note[codes] & unobserved), "the row is a total or a note, and of no period")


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


def packed(names: Names) -> pa.DictionaryArray:
    """Names stay encoded on their way to the learner, as looking them up is most of the cost of a row."""
    return pa.DictionaryArray.from_arrays(names.codes.astype(np.int32, copy=False), pa.array(names.names, TEXT))


def unpacked(column: pa.ChunkedArray) -> Names:
    """Only the names that occur, in order of appearance. A cell that is null is empty."""
    whole = column.combine_chunks()
    if whole.null_count or not pa.types.is_dictionary(whole.type):
        whole = whole.cast(TEXT).fill_null("").dictionary_encode()
    codes, first = by_appearance(keys := whole.indices.to_numpy(), len(whole.dictionary))
    return Names(whole.dictionary.take(keys[first]).to_numpy(zero_copy_only=False), codes)
