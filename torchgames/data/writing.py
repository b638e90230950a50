"""Writes a table in the format that its extension names."""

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

from torchgames.data.cells import cell_text
from torchgames.data.formulas import escape
from torchgames.errors import InputError

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_575, 16_384, 32_767  # Excel's limits, less the header
_OTHER_FORMATS = (".xls", ".ods", ".json", ".dta", ".sav", ".feather", ".gz", ".zip")  # CSV must not pass for these
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_table(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write `frame` as CSV or, by extension, as tsv, jsonl, parquet or xlsx. A reader sees all of it or none."""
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
        target = path.resolve()  # so that a link stays a link
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".{uuid.uuid4().hex}{path.suffix.lower()}")
        try:
            write(frame, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    except InputError as error:
        raise InputError(f"Cannot write {path}: {error}") from None


def _write_delimited(frame: pd.DataFrame, path: Path, delimiter: str = ",") -> None:
    _map_text(frame, _escape_line).to_csv(path, sep=delimiter, index=False, lineterminator="\n", compression=None)


def _escape_line(text: str) -> str:
    return re.sub(r"\r\n?", "\n", escape(text))  # the csv module would leave a lone \r unquoted, to start a row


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
    frame.to_parquet(path, index=False)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"a sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns. Write CSV or Parquet.")
    _map_text(frame, _escape_cell).to_excel(path, index=False, engine="openpyxl")


def _escape_cell(text: str) -> str:
    if len(text) >= _CELL_LENGTH or _CONTROL_CHARACTER.search(text):
        raise InputError(f"xlsx cannot hold the text {text[:60]!r}. Write CSV or Parquet.")
    return escape(text)


def _map_text(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """Apply `change` to the headers and to every cell of text."""

    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    result = frame.copy(deep=False)
    for header, values in frame.items():
        if values.dtype.kind in "OU" and any(change(text) != text for text in values.astype("str").dropna().unique()):
            result[header] = values.astype(object).map(changed)
    return result.rename(columns=changed)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".tsv": partial(_write_delimited, delimiter="\t"),
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
    ".parquet": _write_parquet,
    ".xlsx": _write_workbook,
}
