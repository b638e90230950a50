"""Tells a file's kind from its content, and reads it, or a DataFrame, into cells."""

import io
import re
import warnings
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

from torchgames.data.archives import ZIP, is_packed, unpacked
from torchgames.data.cells import Cells, Column, arrow_copy, cell_text
from torchgames.data.delimited import read_delimited
from torchgames.data.encoding import to_utf8
from torchgames.data.formulas import unescaped
from torchgames.data.frames import arrays_of
from torchgames.data.header import detect_layout
from torchgames.data.json_lines import is_json_lines, read_json_lines
from torchgames.data.notes import cut_footnotes
from torchgames.data.table_format import MAX_BYTES, TableFormat, check_size
from torchgames.data.workbook import read_workbook
from torchgames.errors import InputError

_PARQUET, _OLD_EXCEL = b"PAR1", b"\xd0\xcf\x11\xe0"
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
_HEAD_BYTES = 2**20
_PLAIN = (np.dtype(np.float64), np.dtype(np.int64))
_FEW_ROWS = 200  # up to here, going cell by cell costs less than pandas takes to hand over a column


def is_text(head: bytes) -> bool:
    """Whether a file that starts like this can be read line by line."""
    return not (head.startswith((_PARQUET, _OLD_EXCEL)) or is_packed(head) or _STATA.match(head))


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
    data = unpacked(data, name, format.sheet)
    if data.startswith(_PARQUET):
        return _read_parquet(data, name)
    if data.startswith(ZIP):
        return unescaped(read_workbook(data, name, format))
    if _STATA.match(data):
        return _read_stata(data, name)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    data = to_utf8(data, name, format.encoding)
    if is_json_lines(data, name):
        return read_json_lines(data, name, 0, refuse)
    dialect, above, _ = detect_layout(data[:_HEAD_BYTES].decode(errors="ignore"), name, format)
    data = cut_footnotes(data[sum(map(len, islice(io.BytesIO(data), above))) :], name, dialect, above)
    return replace(read_delimited(data, name, dialect, above, refuse)[0], header_position=above)


def read_frame(frame: pd.DataFrame) -> Cells:
    name = "the DataFrame"
    check_size(name, rows=len(frame), columns=frame.shape[1])
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)  # an index with a name, such as period, is a column
    if len(frame) <= _FEW_ROWS:
        columns = list(map(Column.from_objects, frame.to_numpy(object).T.tolist()))
    else:
        columns = [
            Column.from_numbers(values) if values.dtype in _PLAIN else Column.from_series(frame.iloc[:, place])
            for place, values in enumerate(arrays_of(frame))
        ]
    return Cells(name, list(map(cell_text, frame.columns.tolist())), columns, np.arange(len(frame)) + 1)


def read_records(records: Sequence[Mapping[str, Any]]) -> Cells:
    headers = list(dict.fromkeys(header for record in records for header in record))
    columns = [Column.from_objects([record.get(header) for record in records]) for header in headers]
    return Cells("the table", list(map(cell_text, headers)), columns, np.arange(len(records)) + 1)


def _read_stata(data: bytes, name: str) -> Cells:
    try:
        with warnings.catch_warnings(action="ignore"):  # about encodings and partial labels, which pandas copes with
            try:
                frame = pd.read_stata(io.BytesIO(data))
            except ValueError:  # two values share a label, so only their codes tell them apart
                frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    except Exception as error:  # a damaged file fails in many ways inside pandas
        raise InputError(f"{name} is not a readable Stata file ({error}). Export it again.") from error
    return replace(read_frame(frame), name=name)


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
