"""Writes a table in the format that its extension names."""

import datetime
import json
import re
import uuid
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchgames.data.cells import cell_text
from torchgames.data.files import replacing
from torchgames.data.formulas import escape
from torchgames.errors import InputError

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_575, 16_384, 32_767  # Excel's limits, less the header
# CSV must not pass for any of these.
_OTHER_FORMATS = (".xls", ".ods", ".json", ".dta", ".sav", ".feather", ".gz", ".bz2", ".xz", ".zip")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_table(
    frame: pd.DataFrame, path: str | PathLike[str], before_replacing: Callable[[Path, Path], None] | None = None
) -> None:
    """Write `frame` as CSV or, by extension, as tsv, jsonl, parquet or xlsx. A reader sees all of it or none.

    Args:
        before_replacing: called with a file that is in the way, and the finished one that will take its place.
    """
    path = Path(path).expanduser()
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"Cannot write {path}: two columns are called {repeated!r}. Rename one.")
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"Cannot write {path}: choose one of the extensions .csv, {', '.join(_WRITERS)}.")
    write = _WRITERS.get(path.suffix.lower(), _write_delimited)
    try:
        if path.exists() and not path.is_file():  # a device or a pipe is written to, never replaced
            write(frame, path)
            return
        with replacing(path, f".{uuid.uuid4().hex}{path.suffix.lower()}") as partial_file:
            write(frame, partial_file)
            if before_replacing and path.exists():
                before_replacing(path.resolve(), partial_file)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    except InputError as error:
        raise InputError(f"Cannot write {path}: {error}") from None


def _write_delimited(frame: pd.DataFrame, path: Path, delimiter: str = ",") -> None:
    _map_cells(frame, _in_a_line).to_csv(path, sep=delimiter, index=False, lineterminator="\n", compression=None)


def _in_a_line(value: Any) -> Any:
    if not isinstance(value, str | datetime.datetime):
        return value
    return re.sub(r"\r\n?", "\n", escape(cell_text(value)))  # the csv module would leave a lone \r unquoted


def _write_json_lines(frame: pd.DataFrame, path: Path) -> None:
    # DataFrame.to_json rounds to 15 digits and turns infinities, which JSON lacks, into null.
    values = frame.astype(object).where(frame.notna(), None)
    values = values.mask(frame.isin([np.inf]), "inf").mask(frame.isin([-np.inf]), "-inf")
    encoder = json.JSONEncoder(ensure_ascii=False, default=cell_text)
    headers = list(map(cell_text, frame.columns))
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for row in values.itertuples(index=False, name=None):
            file.write(encoder.encode(dict(zip(headers, row, strict=True))) + "\n")


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    frame = frame.copy(deep=False)
    for header, values in frame.items():
        if values.dtype == object:
            try:
                pa.array(values)
            except (pa.ArrowException, OverflowError):  # a column there has one type
                frame[header] = values.map(cell_text, na_action="ignore")
    frame.to_parquet(path, index=False)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"a sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns. Write CSV or Parquet.")
    cells = _map_cells(frame, _in_a_cell)
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        cells.to_excel(writer, index=False)
        sheet = writer.book.active
        for cell in (cell for row in sheet.iter_rows() for cell in row):
            if cell.data_type in "fe":  # openpyxl took text for a formula or an error
                cell.data_type, cell.quotePrefix = "s", True
            elif cell.data_type == "d":  # which shows as ### in a column of the usual width
                sheet.column_dimensions[cell.column_letter].width = 19


def _in_a_cell(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value is not pd.NaT:
        return cell_text(value) if value.tzinfo else value.date() if value.time() == datetime.time() else value
    if not isinstance(value, str):
        return value
    if len(value) >= _CELL_LENGTH or _CONTROL_CHARACTER.search(value):
        raise InputError(f"xlsx cannot hold the text {value[:60]!r}. Write CSV or Parquet.")
    return escape(value) if value.startswith("'") else value  # reading takes one apostrophe off a formula


def _map_cells(frame: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    """Apply `change` to the headers, and to the cells of every column that may hold text."""
    result = frame.copy(deep=False)
    for header, values in frame.items():
        text = values.dtype.kind in "OU" and (values.dtype != object or pd.api.types.infer_dtype(values) == "string")
        if any(change(x) != x for x in values.dropna().unique()) if text else values.dtype == object:
            result[header] = pd.Series(list(map(change, values)), frame.index, dtype=object)
    return result.rename(columns=change)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".tsv": partial(_write_delimited, delimiter="\t"),
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
    ".parquet": _write_parquet,
    ".xlsx": _write_workbook,
}
