"""Reads one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from torchgames.data.cells import Cells, Column, cell_text
from torchgames.data.header import LEADING_ROWS, find_header, header_score
from torchgames.data.table_format import TableFormat, check_size, listed, quoted
from torchgames.errors import InputError


def read_workbook(data: bytes, name: str, format: TableFormat) -> Cells:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(f"{name}, unpacked,", size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not change values
            sheet = _choose_sheet(_open(data, computed=True), name, format)
            name = f"{name}, sheet {quoted(sheet.title)}" if len(sheet.parent.worksheets) > 1 else name
            rows = dict(_filled_rows(sheet, name))
            _require_computed(sheet, data, name)
            merged = _merged_down(sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error
    if not rows:
        raise InputError(f"{name} is empty.")
    leading = [list(map(cell_text, row)) for row in islice(rows.values(), LEADING_ROWS)]
    index = find_header(leading, format.columns)
    header_position, *positions = list(rows)[index:]
    check_size(name, rows=len(positions), columns=max(map(len, rows.values())))
    columns = [list(column) for column in zip_longest(*list(rows.values())[index:])]
    for column, top, bottom in merged:
        if top > header_position and top in rows and column < len(columns):
            first, end = 1 + bisect_left(positions, top), 1 + bisect_right(positions, bottom)
            columns[column][first:end] = [columns[column][first]] * (end - first)
    return Cells(
        name,
        [cell_text(column[0]) for column in columns],
        [Column.from_objects(column[1:]) for column in columns],
        np.array(positions, dtype=np.int64),
        header_position=header_position,
    )


def _open(data: bytes, *, computed: bool) -> Any:
    import openpyxl  # slow to import, and most tables do not need it

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    return book


def _choose_sheet(book: Any, name: str, format: TableFormat) -> Any:
    """The sheet asked for, or else the only one that holds a table."""
    titles = listed([sheet.title for sheet in book.worksheets])
    if format.sheet is not None:
        for sheet in book.worksheets:
            if sheet.title.strip().lower() == format.sheet.strip().lower():
                return sheet
        raise InputError(f"{name} has no sheet {quoted(format.sheet)}. Give --sheet one of {titles}.")
    filled, familiar = [], []
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        leading = [list(map(cell_text, row)) for _, row in islice(_filled_rows(sheet, name), LEADING_ROWS)]
        if leading:
            filled.append(sheet)
        if any(header_score(row, format.columns) for row in leading):
            familiar.append(sheet)
    candidates = familiar or filled or book.worksheets[:1]
    if len(candidates) > 1:
        raise InputError(f"{name} has tables on several sheets. Choose one of {titles} with --sheet.")
    return candidates[0]


def _filled_rows(sheet: Any, name: str) -> Iterator[tuple[int, tuple[Any, ...]]]:
    width = 0
    for position, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        check_size(name, rows=position, columns=width)
        if any(cell_text(value).strip() for value in row):
            yield position, row


def _merged_down(sheet: Any) -> list[tuple[int, int, int]]:
    """The column, from zero, and the first and last row of each cell merged over rows. Only its top holds the value."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # a read-only sheet does not list them
        found = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"', source.read())
    return [(column_index_from_string(letters.decode()) - 1, int(top), int(bottom)) for letters, top, bottom in found]


def _require_computed(sheet: Any, data: bytes, name: str) -> None:
    """A formula that no spreadsheet has computed has no value, and would pass for an empty cell."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(b"f>" in archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/")):
            return  # no closing </f> tag, so no formula: spare the second reading
    formulas = _open(data, computed=False)[sheet.title]
    for values, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        for value, cell in zip(values, written, strict=True):
            if cell.data_type == "f" and value.value is None and value.data_type == "n":
                raise InputError(
                    f"{name}, row {cell.row}: the formula in {cell.coordinate} has never been computed. "
                    "Open the file in a spreadsheet and save it again."
                )
