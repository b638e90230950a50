"""Brings cells into long form: no empty rows or columns, and one row per firm."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from torchgames.data.cells import TEXT, Cells, Column
from torchgames.data.dates import PARTS
from torchgames.data.header import clean, is_usual, normalise_headers, period_parts
from torchgames.data.table_format import TableFormat, check_size, listed, quoted
from torchgames.errors import InputError


def drop_empty(cells: Cells) -> Cells:
    """Without the rows that are empty, and the columns that have neither a header nor a value."""
    pairs = zip(cells.headers, cells.columns, strict=True)
    kept = [(header, column) for header, column in pairs if clean(header) or not column.empty().all()]
    headers, columns = [header for header, _ in kept], [column for _, column in kept]
    cells, empty = replace(cells, headers=headers, columns=columns), np.ones(len(cells.positions), dtype=bool)
    for column in sorted(columns, key=lambda column: column.floats.null_count):  # a full one settles it at once
        empty &= column.empty()
        if not empty.any():
            return cells
    return cells.take(np.flatnonzero(~empty))


def melt(cells: Cells, format: TableFormat, action: str) -> tuple[Cells, list[str]]:
    """A table with a column per firm as one with a row per firm, and our names for its columns."""
    where = cells.where_header()
    names = normalise_headers(cells.headers, format.columns, where)
    if clash := {"firm", action}.intersection(names):
        raise InputError(f"{where}: a table with a column {quoted(min(clash))} is not wide. Leave out --wide.")
    mapped = {clean(name).lower() for name in format.columns}
    mapped |= set(PARTS) if period_parts(names) else set()
    shared = [index for index, name in enumerate(names) if is_usual(name) or name in mapped]
    own = sorted(set(range(len(names))).difference(shared))
    firms = [clean(cells.headers[index]) for index in own]
    if not firms:
        raise InputError(f"{where}: --wide needs a column per firm, but there are only {listed(names)}.")
    if "" in firms:
        raise InputError(f"{where}: {names[own[firms.index('')]]} has no header. Name its firm, or remove it.")

    length = len(cells.positions)
    check_size(f"{cells.name}, with a row per firm,", rows=length * len(firms), columns=len(shared) + 2)
    row, firm = np.divmod(np.arange(length * len(firms)), len(firms))
    stacked = Column(
        pa.concat_arrays([cells.columns[index].text for index in own]),
        pa.concat_arrays([cells.columns[index].floats for index in own]),
    )
    columns = [cells.columns[index].take(row) for index in shared]
    columns += [Column.from_arrow(pa.array(firms, TEXT).take(firm)), stacked.take(firm * length + row)]
    headers = [*(cells.headers[index] for index in shared), "firm", action]
    long = replace(cells, headers=headers, columns=columns, positions=cells.positions[row])
    return long, [*(names[index] for index in shared), "firm", action]
