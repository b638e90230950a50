"""A few rows as a table, without the fixed costs that `read_table` pays to be quick on millions."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from torchgames.data.cells import TEXT, Cells, Column, cell_text
from torchgames.data.header import NAME_COLUMNS, clean, normalise_headers
from torchgames.data.reshape import drop_empty
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import InputError

Rows = Source | Sequence[Mapping[str, Any]]

FEW_ROWS = 200


class RememberingTable(Table):
    """Works out each column of names once, as readers ask for the same names again and again."""

    def __init__(self, cells: Cells, columns: list[str], texts: Mapping[str, np.ndarray] | None = None) -> None:
        super().__init__(cells, columns, None)
        self._texts = dict(texts or {})

    def text(self, column: str) -> np.ndarray:
        self.used.add(column)
        if column not in self._texts:
            whole = copy.copy(self)
            whole._rows = None
            self._texts[column] = Table.text(whole, column)
        return self._texts[column] if self._rows is None else self._texts[column][self._rows]


def table_of(rows: Rows, period: int | None = None) -> Table:
    """Rows that name no period get `period`, if one is given."""
    if isinstance(rows, str | PathLike | Table):
        return read_table(rows)
    if not isinstance(rows, pd.DataFrame):
        if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
            raise InputError("rows must be a DataFrame or a list of dicts, with one for each firm and market")
        records = cast(Sequence[Mapping[str, Any]], rows)
        headers = list(dict.fromkeys(header for row in records for header in row))
        values = [[row.get(header) for row in records] for header in headers]
    elif len(rows) <= FEW_ROWS and not any(rows.index.names):
        headers, values = rows.columns.tolist(), rows.to_numpy(object).T.tolist()
    else:
        labelled = period is None or "period" in (str(x).strip().lower() for x in (*rows.columns, *rows.index.names))
        return read_table(rows if labelled else rows.assign(period=period))
    cells = Cells("the table", list(map(cell_text, headers)), list(map(_column, values)), np.arange(len(rows)) + 1)
    if not (all(map(clean, cells.headers)) and any(map(_is_full, values))):
        cells, values = drop_empty(cells), []
    if not len(cells.positions) or not headers:
        raise InputError("there are no rows")
    columns = normalise_headers(cells.headers, {}, cells.name)
    texts = {
        column: np.array(names, dtype=object)
        for column, names in zip(columns, values, strict=False)
        if column in NAME_COLUMNS and all(isinstance(name, str) and name and clean(name) == name for name in names)
    }
    if period is not None and "period" not in columns:
        columns.append("period")
        cells.headers.append("period")
        cells.columns.append(Column.from_objects([period] * len(cells.positions)))
    return RememberingTable(cells, columns, texts)


def _column(values: list[Any]) -> Column:
    kinds = set(map(type, values))
    if kinds == {float}:
        return Column(pa.nulls(len(values), TEXT), pa.array(values, pa.float64(), from_pandas=True))
    if kinds == {str} and all(values):
        return Column(pa.array(values, TEXT), pa.nulls(len(values), pa.float64()))
    return Column.from_objects(values)


def _is_full(values: list[Any]) -> bool:
    return all(isinstance(value, str) and value.strip() for value in values)
