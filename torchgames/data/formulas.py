"""Keeps a spreadsheet from running a name such as `=cmd|...` as a formula."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from torchgames.data.cells import TEXT, Cells, Column

# Text that already starts with apostrophes gets one more, so that unescaping is exact.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_SIGNED_NUMBER = re.compile(r"-+|[+-][$€£]?[.,]?[0-9][0-9.,]*(?:[eE][+-]?[0-9]+|%)?")  # or a dash for "missing"


def escape(text: str) -> str:
    """Put an apostrophe before text that could run as a formula."""
    return "'" + text if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def unescaped(cells: Cells) -> Cells:
    """Without the apostrophes that `write_table` puts before formulas."""

    def restored(column: Column) -> Column:
        if not pc.any(pc.starts_with(column.text, "'")).as_py():
            return column
        encoded = column.text.dictionary_encode()
        return Column(
            pa.array(map(unescape, encoded.dictionary.to_pylist()), TEXT).take(encoded.indices), column.floats
        )

    return replace(cells, headers=list(map(unescape, cells.headers)), columns=list(map(restored, cells.columns)))
