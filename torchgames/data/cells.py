"""The one form that every kind of file is read into, before any column has a meaning."""

import datetime
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
UNDECODABLE = (
    "the text is not valid, or holds a zero byte; if the file is in another code page, name it with --encoding"
)
# Told the number of a line that is no row, and why. A batch raises; a stream sets the line aside and goes on.
OnBadLine = Callable[[int, str], None]
_STRETCH = 2**18  # bytes
_FRACTIONAL = (float, np.floating, Decimal)


@dataclass(frozen=True)
class Column:
    """Each cell is in `text`, in `floats`, or in neither when it is empty.

    What a file stores as a float never passes through text, where 1.234 might be taken for a thousand.
    """

    text: pa.Array
    floats: pa.Array
    stored: pa.Array | np.ndarray | None = None  # the values themselves, from a file whose cells have types

    @classmethod
    def from_text(cls, text: pa.Array | pa.ChunkedArray) -> "Column":
        return cls(_whole(text), pa.nulls(len(text), pa.float64()))

    @classmethod
    def from_arrow(cls, values: pa.Array | pa.ChunkedArray) -> "Column":
        kind = values.type
        if pa.types.is_dictionary(kind):
            return cls.from_arrow(values.cast(kind.value_type))
        if pa.types.is_floating(kind):
            floats = _whole(values.cast(pa.float64()))
            gaps = pc.is_nan(floats)
            return cls(pa.nulls(len(values), TEXT), pc.if_else(gaps, None, floats) if gaps.true_count else floats)
        if pa.types.is_integer(kind) or kind in (pa.string(), TEXT, pa.string_view(), pa.binary(), pa.null()):
            text = _whole(values.cast(TEXT))
            return replace(cls.from_text(text), stored=_whole(values) if pa.types.is_integer(kind) else text)
        if pa.types.is_temporal(kind):  # few distinct values, however many rows
            encoded = _whole(values).dictionary_encode()
            return cls.from_objects(encoded.dictionary.to_pylist()).take(encoded.indices)
        return cls.from_objects(values.to_pylist())

    @classmethod
    def from_objects(cls, values: Sequence[Any]) -> "Column":
        kinds = set(map(type, values))
        if kinds == {float}:
            return cls(pa.nulls(len(values), TEXT), pa.array(values, pa.float64(), from_pandas=True))
        if kinds == {str} and all(values):
            return cls(whole := pa.array(values, TEXT), pa.nulls(len(values), pa.float64()), whole)
        text = [None if isinstance(value, _FRACTIONAL) else cell_text(value) or None for value in values]
        floats = [float(value) if isinstance(value, _FRACTIONAL) else None for value in values]
        return cls(pa.array(text, TEXT), pa.array(floats, pa.float64(), from_pandas=True), np.fromiter(values, object))

    @classmethod
    def from_numbers(cls, values: np.ndarray) -> "Column":
        """Of float64 or int64, at a fraction of the cost of `from_series`."""
        cells = pa.array(values, from_pandas=True)
        return cls(pa.nulls(len(values), TEXT), cells) if values.dtype == np.float64 else cls.from_arrow(cells)

    @classmethod
    def from_series(cls, values: pd.Series) -> "Column":
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes = values.cat.codes.to_numpy()
            return cls.from_series(values.cat.categories.to_series()).take(pa.array(codes, mask=codes < 0))
        if values.dtype != object and not isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
            with suppress(pa.ArrowException, TypeError):
                return cls.from_arrow(pa.array(values))
        return cls.from_objects(values.tolist())

    def take(self, rows: np.ndarray | pa.Array) -> "Column":
        """A null among the rows gives an empty cell."""
        stored = self.stored
        if isinstance(stored, np.ndarray) and isinstance(rows, pa.Array):
            stored = np.append(stored, np.array([None]))[rows.fill_null(-1).to_numpy()]
        elif stored is not None:
            stored = stored.take(rows)
        return Column(self.text.take(rows), self.floats.take(rows), stored)

    def empty(self) -> np.ndarray:
        """A mask of the cells that hold nothing but spaces."""
        if not self.floats.null_count:
            return np.zeros(len(self.floats), dtype=bool)
        blank = pc.utf8_is_space(self.text).fill_null(True)
        blank = pc.or_kleene(blank, pc.equal(self.text, ""))
        return pc.and_(blank, self.floats.is_null()).to_numpy(zero_copy_only=False)

    def as_text(self) -> pa.Array:
        """Every cell as text, "" where it is empty."""
        if self.floats.null_count == len(self.floats):
            return self.text.fill_null("") if self.text.null_count else self.text
        encoded = self.floats.dictionary_encode()
        spelled = pa.array(map(cell_text, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices)
        return pc.coalesce(self.text, spelled).fill_null("")


@dataclass(frozen=True)
class Cells:
    """A file's columns under its own headers, and where each row stood in it."""

    name: str
    headers: list[str]
    columns: list[Column]
    positions: np.ndarray  # of each row in the file, counted from 1
    unit: str = "row"  # what a position counts
    header_position: int | None = None
    delimiter: str | None = None

    def take(self, rows: np.ndarray) -> "Cells":
        return replace(self, columns=[column.take(rows) for column in self.columns], positions=self.positions[rows])

    def where(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.positions[row]}"

    def where_header(self) -> str:
        return f"{self.name}, {self.unit} {self.header_position}" if self.header_position else self.name


class Names(NamedTuple):
    """A column of text, as its distinct `names`, and the position among them of each row's."""

    names: np.ndarray
    codes: np.ndarray


def combinations(columns: Sequence[Names]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's number among the distinct rows of these columns, by first appearance, and the columns of those."""
    number, count = np.zeros(len(columns[0].codes), dtype=np.int64), 1
    for names, codes in columns:
        if count * len(names) > 2**62:
            number, count = by_appearance(number, count)[0], len(number)
        number, count = number * len(names) + codes, count * len(names)
    number, first = by_appearance(number, count)
    return number, [names[codes[first]] for names, codes in columns]


def by_appearance(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Keys from 0 to below `count`, numbered in their order of appearance; and the first row of each number."""
    if count > 4 * len(keys):  # too sparse for a table with an entry per key
        keys, count = pd.factorize(keys)[0], len(keys)
    first = np.full(count, len(keys))
    np.minimum.at(first, keys, np.arange(len(keys)))
    first, number = np.sort(first[first < len(keys)]), np.zeros(count, dtype=np.int64)
    number[keys[first]] = np.arange(len(first))
    return number[keys], first


def cell_text(value: Any) -> str:
    """A stored value as a person would type it: 7 and not 7.0, a date without its midnight."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.date().isoformat() if value.time() == datetime.time() else value.isoformat()
    return str(value)


def count_lines(data: bytes) -> int:
    return sum(int(np.count_nonzero(ends)) for _, ends in _line_breaks(data)) + (data[-1:] not in b"\n")


def line_ends(data: bytes) -> np.ndarray:
    """Zero, and the offset after each line break."""
    return np.concatenate([[0], *(np.flatnonzero(ends) + (start + 1) for start, ends in _line_breaks(data))])


def _line_breaks(data: bytes) -> Iterator[tuple[int, np.ndarray]]:
    """Masks, in stretches that fit the cache. That is several times as fast as `bytes.count`."""
    text = np.frombuffer(data, np.uint8)
    return ((start, text[start : start + _STRETCH] == ord("\n")) for start in range(0, len(text), _STRETCH))


def _whole(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(values, pa.ChunkedArray):
        return values
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def arrow_copy(data: bytes) -> pa.Buffer:
    """Bytes for Arrow's readers. Its threads may let go of them late, which aborts Python at exit if it owns them."""
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer
