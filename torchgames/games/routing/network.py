"""What a routing game is made from, checked: links, trips, and the weights of length and toll."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchgames.errors import InputError
from torchgames.games.routing.tntp import MAX_NODE

Links = Mapping[str, ArrayLike] | pd.DataFrame

REQUIRED, OPTIONAL = ("from", "to", "capacity", "free_flow_time"), ("length", "toll", "closed")
DISTINCT = 0.05  # the part of a column that the others must leave unexplained, for its weight to be learned


def checked_links(links: Links) -> dict[str, np.ndarray]:
    """Every column as floats, [links]. An optional one that is absent is zero. An endless link becomes closed."""
    if missing := [name for name in REQUIRED if name not in links]:
        raise InputError(f"the links have no column '{missing[0]}'; they need {', '.join(REQUIRED)}")
    columns = {name: _numbers(links[name], f"the links' {name}") for name in REQUIRED + OPTIONAL if name in links}
    count, shut = columns["from"].size, columns["free_flow_time"] == np.inf
    for name, values in columns.items():
        if not count or values.shape != (count,):
            raise InputError(f"there must be at least one link, and one {name} for each")
        may_be_infinite = name == "capacity" or (shut.any() and shut.shape == (count,) and shut)
        valid = _is_node(values) if name in ("from", "to") else (values >= 0) & (np.isfinite(values) | may_be_infinite)
        if not valid.all():
            link = int(valid.argmin())
            kind = "a whole number" if name in ("from", "to") else "a number"
            raise InputError(f"link {link + 1}: '{name}' is {values[link]:g}, but must be {kind} that is at least 0")
    columns = {name: np.zeros(count) for name in OPTIONAL} | columns
    for name in ("free_flow_time", "length", "toll", "closed"):
        columns[name][shut] = name == "closed"
    return columns


def checked_trips(trips: ArrayLike) -> np.ndarray:
    """The rows (origin, destination, trips) that put traffic on the roads, [rows, 3]."""
    rows = _numbers(trips, "the trips")
    if rows.ndim != 2 or rows.shape[1] != 3:
        raise InputError(f"trips must be rows of (origin, destination, trips), not of the shape {list(rows.shape)}")
    if not (valid := _is_node(rows[:, :2]).all(1) & (rows[:, 2] >= 0) & np.isfinite(rows[:, 2])).all():
        raise InputError(
            f"the trips' row {rows[valid.argmin()].tolist()} is not two nodes and a number, all at least 0"
        )
    return rows[(rows[:, 0] != rows[:, 1]) & (rows[:, 2] > 0)]


def tabulated(days: Mapping[str, ArrayLike]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The pairs that ever have trips [pairs, 2], and each day's trips [pairs]. Repeated rows add up."""
    rows = {str(day): checked_trips(trips) for day, trips in days.items()}
    if not any(map(len, rows.values())):
        raise InputError("there are no trips between two different nodes")
    pairs, index = np.unique(np.concatenate(list(rows.values()))[:, :2].astype(np.int64), axis=0, return_inverse=True)
    parts = np.split(index.ravel(), np.cumsum(list(map(len, rows.values())))[:-1])
    days_and_parts = zip(rows.items(), parts, strict=True)
    return pairs, {
        day: np.bincount(part, trips[:, 2], len(pairs)).astype(float) for (day, trips), part in days_and_parts
    }


def weighed(columns: Mapping[str, np.ndarray], weights: Mapping[str, float | None]) -> tuple[np.ndarray, list[str]]:
    """Each link's cost at free flow with the given weights, and the columns whose weights are to be learned."""
    cost = columns["free_flow_time"]
    for name, weight in weights.items():
        if weight is not None and not 0 <= weight < np.inf:
            raise InputError(f"the {name} weight must be a number that is at least 0, not {weight}")
        cost = cost + (weight or 0.0) * columns[name]
    if not columns["free_flow_time"].any():
        raise InputError("every link's free-flow time is zero, so there is no congestion to learn")
    known, learned = [cost], []
    for name in (name for name, weight in weights.items() if weight is None and columns[name].any()):
        basis = np.linalg.qr(np.column_stack(known))[0]
        column = columns[name]
        if np.linalg.norm(column - basis @ (column @ basis)) > DISTINCT * np.linalg.norm(column):
            known.append(column)
            learned.append(name)
    return cost, learned


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(values).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def _is_node(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values <= MAX_NODE) & (values == np.floor(values))
