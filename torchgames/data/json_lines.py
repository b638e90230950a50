"""Reads JSON Lines: with Arrow where every line is like the first ones, else line by line."""

import io
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from torchgames.data.cells import Cells, Column, arrow_copy
from torchgames.data.table_format import check_size, quoted
from torchgames.errors import InputError

_SAMPLE_LINES = 1000


def read_json_lines(data: bytes, name: str) -> Cells:
    """Read the output of `to_utf8`."""
    line_count = data.count(b"\n") + (not data.endswith(b"\n"))
    check_size(name, rows=line_count)
    sample, _ = _gather(islice(io.BytesIO(data), _SAMPLE_LINES), name, line_count)
    if (table := _read_regular(data, sample)) is not None and len(table) == line_count == data.count(b"{"):
        columns = [Column.from_arrow(column) for column in table.columns]
        return Cells(name, table.column_names, columns, np.arange(line_count) + 1, "line")
    values, lines = _gather(io.BytesIO(data), name, line_count)
    return Cells(name, list(values), [Column.from_objects(column) for column in values.values()], lines, "line")


def _read_regular(data: bytes, sample: dict[str, list[Any]]) -> pa.Table | None:
    # Left to infer types, Arrow would take some names for timestamps and respell them.
    schema = pa.schema([(key, _arrow_type(values)) for key, values in sample.items()])
    options = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error")
    try:
        return pyarrow.json.read_json(arrow_copy(data), parse_options=options)
    except pa.ArrowException:
        return None


def _arrow_type(values: list[Any]) -> pa.DataType:
    kinds = set(map(type, values))
    return pa.string() if str in kinds else pa.int64() if int in kinds and float not in kinds else pa.float64()


def _gather(source: Iterable[bytes], name: str, line_count: int) -> tuple[dict[str, list[Any]], np.ndarray]:
    """Each key's values, None where a line lacks the key, and the number of each line that was not empty."""
    columns: dict[str, list[Any]] = {}
    lines: list[int] = []
    for line, record in _records(source, name):
        for key in record:
            if key not in columns:
                check_size(name, rows=line_count, columns=len(columns) + 1)
                columns[key] = [None] * len(lines)
        for key, column in columns.items():
            column.append(record.get(key))
        lines.append(line)
    return columns, np.array(lines, dtype=np.int64)


def _records(source: Iterable[bytes], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    for line, text in enumerate((raw.decode().strip() for raw in source), 1):
        if not text:
            continue
        try:
            record = decoder.decode(text)
            if not isinstance(record, dict):
                raise ValueError("not an object")
            if "\\u" in text:
                json.dumps(record, ensure_ascii=False).encode()  # an escape can spell half a character
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{name}, line {line}: cannot read {quoted(text)} ({getattr(error, 'msg', error)}). "
                'Write one JSON object on each line, such as {"period": 1, "firm": "A", "quantity": 2.5}.'
            ) from None
        yield line, record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a key appears twice")
    return record
