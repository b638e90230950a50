"""Reads JSON Lines: with Arrow where every line is like the first ones, else line by line."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from torchgames.data.cells import UNDECODABLE, Cells, Column, OnBadLine, arrow_copy, count_lines
from torchgames.data.table_format import check_size, quoted

_SAMPLE_LINES = 1000


def is_json_lines(head: bytes, name: str) -> bool:
    return bool(re.match(rb'\s*(\[\s*)?\{\s*"', head)) or name.lower().endswith((".jsonl", ".ndjson"))


def read_json_lines(data: bytes, name: str, above: int, on_bad: OnBadLine) -> Cells:
    """The rows in UTF-8 text that has `above` lines before it."""
    count = count_lines(data)
    check_size(name, rows=count)
    sample, _ = _gather(records(islice(io.BytesIO(data), _SAMPLE_LINES)), name, count)
    table = None if b"\0" in data else _read_regular(data, sample)
    if table is not None and len(table) == count == data.count(b"{"):
        columns = [Column.from_arrow(column) for column in table.columns]
        return Cells(name, table.column_names, columns, np.arange(count) + above + 1, "line")
    values, lines = _gather(records(io.BytesIO(data), above, on_bad), name, count)
    return Cells(name, list(values), [Column.from_objects(column) for column in values.values()], lines, "line")


def records(
    lines: Iterable[bytes], above: int = 0, on_bad: OnBadLine = lambda line, reason: None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the object of each line that holds one."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    for line, text in enumerate((raw.decode().strip() for raw in lines), above + 1):
        if not text:
            continue
        try:
            record = decoder.decode(text)
            if not isinstance(record, dict):
                raise ValueError("not an object")
            if "\\u" in text:
                json.dumps(record, ensure_ascii=False).encode()  # an escape can spell half a character
        except (ValueError, RecursionError) as error:
            reason = (
                f"cannot read {quoted(text)} ({getattr(error, 'msg', error)}). "
                'Write one JSON object on each line, such as {"period": 1, "firm": "A", "quantity": 2.5}.'
            )
            on_bad(line, UNDECODABLE if "\0" in text else reason)
        else:
            yield line, record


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


def _gather(
    source: Iterable[tuple[int, dict[str, Any]]], name: str, line_count: int
) -> tuple[dict[str, list[Any]], np.ndarray]:
    """Each key's values, None where a line lacks the key, and the number of each line."""
    columns: dict[str, list[Any]] = {}
    lines: list[int] = []
    for line, record in source:
        for key in record:
            if key not in columns:
                check_size(name, rows=line_count, columns=len(columns) + 1)
                columns[key] = [None] * len(lines)
        for key, column in columns.items():
            column.append(record.get(key))
        lines.append(line)
    return columns, np.array(lines, dtype=np.int64)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("a key appears twice")
    return record
