"""How a column that nothing has read goes back to its owner."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchgames.data.cells import Column

# A phone number, a postcode, a long id, a lot such as 1E5, a month such as 2020.10, or a number with a unit or a flag.
_CODE = (
    r"^\s*(\+[^.,]*|0\d.*|-?\d{16,}\s*|\d+[eE]\d+\s*|(19|20)\d\d\.10\s*)$"
    r"|[%％(\p{Sc}]|\d.*([-+*†\]]|\pL\.?)\s*$|^\D*\pL\D*\d"
)


def is_measure(cells: Column, numbers: np.ndarray) -> bool:
    """Whether `numbers` say all that the cells do, apart from their format. Versions 1.1 and 1.10 would become one."""
    if pc.any(pc.match_substring_regex(cells.text, _CODE)).as_py():
        return False
    written = ~np.isnan(numbers) & cells.text.is_valid().to_numpy(zero_copy_only=False) & (numbers % 1 != 0)
    return len(pc.utf8_trim_whitespace(cells.text.filter(written)).unique()) == len(pd.unique(numbers[written]))


def as_given(cells: Column) -> pd.Series:
    """What the file stores. Text becomes numbers only if every cell would be written again just as it is."""
    if cells.stored is not None:
        return pd.Series(cells.stored.to_pylist() if isinstance(cells.stored, pa.Array) else cells.stored, dtype=object)
    encoded = cells.as_text().dictionary_encode()
    texts, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    numbers = list(map(_exact, texts))
    kinds = set(map(type, numbers)) - {type(None)}
    if str in kinds or not kinds:
        return pd.Series(np.array(texts, dtype=object)[codes], dtype="str")
    kind = object if len(kinds) > 1 else "Int64" if int in kinds else "float64"
    return pd.Series(np.array(numbers, dtype=object)[codes], dtype=kind)


def _exact(text: str) -> int | float | str | None:
    try:
        number = float(text)
    except ValueError:
        return text or None
    if math.isfinite(number) and abs(number) < 1e15:
        return int(number) if text == str(int(number)) else number if text == repr(number) else text
    return text
