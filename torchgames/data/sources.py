"""Tells a file's kind from its content, and reads it, or a DataFrame, into cells."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from torchgames.data.cells import Cells, Column, arrow_copy, cell_text
from torchgames.data.delimited import read_delimited
from torchgames.data.encoding import to_utf8
from torchgames.data.formulas import unescaped
from torchgames.data.header import detect_layout
from torchgames.data.json_lines import is_json_lines, read_json_lines
from torchgames.data.table_format import MAX_BYTES, TableFormat, check_size
from torchgames.data.workbook import read_workbook
from torchgames.errors import InputError

_PARQUET, _ZIP = b"PAR1", b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}
NOT_TEXT = (_PARQUET, _ZIP, *_UNSUPPORTED)  # how such files begin
_HEAD_BYTES = 2**20
_FEW_ROWS = 200  # up to here, going cell by cell costs less than pandas takes to hand over a column


def read_up_to(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(min(limit, path.stat().st_size + 1) if path.is_file() else limit)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_file(path: Path, format: TableFormat) -> Cells:
    with suppress(OSError):  # reading reports it
        check_size(path.name, size=path.stat().st_size)
    return read_bytes(read_up_to(path, MAX_BYTES + 1), path.name, format)


def read_bytes(data: bytes, name: str, format: TableFormat) -> Cells:
    def refuse(line: int, reason: str) -> None:
        raise InputError(f"{name}, line {line}: {reason}") from None

    check_size(name, size=len(data))
    if data.startswith(_PARQUET):
        return _read_parquet(data, name)
    if data.startswith(_ZIP):
        return unescaped(read_workbook(data, name, format))
    for magic, problem in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {problem}.")
    data = to_utf8(data, name, format.encoding)
    if is_json_lines(data, name):
        return read_json_lines(data, name, 0, refuse)
    dialect, above, _ = detect_layout(data[:_HEAD_BYTES].decode(errors="ignore"), name, format)
    data = data[sum(map(len, islice(io.BytesIO(data), above))) :]
    return replace(read_delimited(data, name, dialect, above, refuse)[0], header_position=above)


def read_frame(frame: pd.DataFrame) -> Cells:
    name = "the DataFrame"
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)  # an index with a name, such as period, is a column
    if len(frame) <= _FEW_ROWS:
        columns = list(map(Column.from_objects, frame.to_numpy(object).T.tolist()))
    else:
        columns = [Column.from_series(values) for _, values in frame.items()]
    return Cells(name, list(map(cell_text, frame.columns.tolist())), columns, np.arange(len(frame)) + 1)


def read_records(records: Sequence[Mapping[str, Any]]) -> Cells:
    headers = list(dict.fromkeys(header for record in records for header in record))
    columns = [Column.from_objects([record.get(header) for record in records]) for header in headers]
    return Cells("the table", list(map(cell_text, headers)), columns, np.arange(len(records)) + 1)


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
