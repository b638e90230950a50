"""Tells a file's kind from its content, and reads it, or a DataFrame, into cells."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchgames.data.cells import TEXT, Cells, Column, arrow_copy, cell_text
from torchgames.data.delimited import read_delimited
from torchgames.data.encoding import to_utf8
from torchgames.data.formulas import unescape
from torchgames.data.json_lines import read_json_lines
from torchgames.data.table_format import MAX_BYTES, TableFormat, check_size
from torchgames.data.workbook import read_workbook
from torchgames.errors import InputError

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read_file(path: Path, format: TableFormat) -> Cells:
    name = path.name
    try:
        check_size(name, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check_size(name, size=len(data))  # a pipe tells its size only once it is read
    if data.startswith(b"PAR1"):
        return _read_parquet(data, name)
    if data.startswith(b"PK\x03\x04"):
        return _unescaped(read_workbook(data, name, format))
    for magic, problem in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {problem}.")
    data = to_utf8(data, name, format.encoding)
    if re.match(rb'\s*(\[\s*)?\{\s*"', data) or path.suffix.lower() in (".jsonl", ".ndjson"):
        return read_json_lines(data, name)
    return _unescaped(read_delimited(data, name, format))


def read_frame(frame: pd.DataFrame) -> Cells:
    name = "the DataFrame"
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)  # an index with a name, such as period, is a column
    columns = [Column.from_series(values) for _, values in frame.items()]
    return Cells(name, [cell_text(header) for header in frame.columns], columns, np.arange(len(frame)) + 1)


def _unescaped(cells: Cells) -> Cells:
    """Without the apostrophes that `write_table` puts before formulas."""

    def restored(column: Column) -> Column:
        if not pc.any(pc.starts_with(column.text, "'")).as_py():
            return column
        encoded = column.text.dictionary_encode()
        return replace(column, text=pa.array(map(unescape, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices))

    return replace(cells, headers=list(map(unescape, cells.headers)), columns=list(map(restored, cells.columns)))


def _read_parquet(data: bytes, name: str) -> Cells:
    try:
        metadata = pq.read_metadata(pa.BufferReader(data))
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        check_size(f"{name}, unpacked,", size=size, rows=metadata.num_rows, columns=metadata.num_columns)
        # Text stays dictionary-encoded until its size is known: one long value may be repeated on every row.
        file = pq.ParquetFile(pa.BufferReader(arrow_copy(data)), read_dictionary=range(metadata.num_columns))
        table = file.read()
        check_size(f"{name}, unpacked,", size=sum(map(_text_bytes, table.columns)))
        table.validate(full=True)
        if table.schema.pandas_metadata:  # only pandas can restore its periods and its index
            return replace(read_frame(table.to_pandas(integer_object_nulls=True)), name=name)
        columns = [Column.from_arrow(column) for column in table.columns]
    except InputError:
        raise
    except Exception as error:  # damaged metadata fails in many ways inside Arrow and pandas
        raise InputError(f"{name} is not a readable Parquet file ({error}). Export it again.") from error
    return Cells(name, table.column_names, columns, np.arange(len(table)) + 1)


def _text_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    return sum(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in column.chunks)
