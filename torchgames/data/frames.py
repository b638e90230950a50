"""Taking a small DataFrame apart and extending it, where pandas' usual ways cost more than a forecast does."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.internals import create_dataframe_from_blocks  # type: ignore[import-not-found]

SMALL = 200_000  # cells; a larger frame shares its columns with the result, which is quicker than copying them


def arrays_of(frame: pd.DataFrame) -> list[Any]:
    """Each column's NumPy or extension array, only to be read. A Series for each would take 30 times as long."""
    return list(frame._iter_column_arrays())  # type: ignore[operator]


def assigned(frame: pd.DataFrame, added: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """`frame.assign(**added)`, for headers that the frame lacks."""
    is_plain = type(frame) is pd.DataFrame and not frame.attrs and frame.columns.dtype == "str"
    if not is_plain or frame.size > SMALL:
        return frame.assign(**added)
    arrays = [array.copy() for array in (*arrays_of(frame), *added.values())]
    blocks = [(x[None] if isinstance(x, np.ndarray) else x, np.array([at])) for at, x in enumerate(arrays)]
    headers = _headers((*frame.columns.tolist(), *added), frame.columns.name)
    return create_dataframe_from_blocks(blocks, frame.index.view(), headers.view())


@lru_cache(maxsize=16)
def _headers(names: tuple[str, ...], title: Hashable) -> pd.Index:
    return pd.Index(names, dtype="str", name=title)
