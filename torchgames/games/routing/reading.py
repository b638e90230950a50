"""Flow files and tables of counts, as observations of a routing game."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from torchgames.data.batch import Observations
from torchgames.data.cells import Cells
from torchgames.data.sources import read_frame
from torchgames.data.table import Table, TableFormat, read_table
from torchgames.data.table_format import quoted
from torchgames.errors import FitWarning, InputError
from torchgames.games.routing import tntp

if TYPE_CHECKING:
    from torchgames.games.routing.game import Routing

MAX_CELLS = 200_000_000
COLUMNS = ("from", "to", "flow", "demand_scale", "closed")


def read_flows(files: Sequence[tntp.File], format: TableFormat) -> Table:
    if not files:
        raise InputError("no flow file was given")
    paths = [Path(file) for file in files]
    stems = [path.stem for path in paths]
    days = stems if len(set(stems)) == len(stems) else list(map(str, paths))
    tables = [_open(path, day, format) for path, day in zip(paths, days, strict=True)]
    if len(tables) == 1:
        return tables[0]
    frames = [
        pd.DataFrame(
            {"period": table.text("period") if "period" in table else day}
            | {name: _numbers(table, name) for name in COLUMNS if name in table or name in ("from", "to")}
        )
        for table, day in zip(tables, days, strict=True)
    ]
    cells = _cells(pd.concat(frames), ", ".join(table.name for table in tables))
    return Table(_Joined(**vars(cells), parts=tables), cells.headers, None)


def periods_in(table: Table) -> tuple[np.ndarray, list[str]]:
    """Each row's period, and their labels in order of first appearance."""
    period, labels = pd.factorize(table.text("period") if "period" in table else np.full(len(table), "1"))
    return period, list(map(str, labels))


def read(game: Routing, table: Table) -> Observations:
    """Lay the table out for `game`. A link without a row, or with an empty flow, is open but was not counted."""
    period, periods = periods_in(table)
    if len(periods) * (width := max(len(game.owner), len(game.pairs))) > MAX_CELLS:
        raise InputError(
            f"{table.name}: {len(periods):,} periods by {width:,} links or pairs is more than the limit of "
            f"{MAX_CELLS:,} cells; use fewer periods"
        )
    link = _locate_links(game, table, period)
    flow, scale, closed = (_numbers(table, name) for name in COLUMNS[2:])
    _refuse(table, np.isinf(flow), "the flow is infinite")
    _refuse(table, np.isinf(scale) | (scale < 0), "demand_scale must be a number that is at least 0")
    _refuse(table, ~np.isin(np.nan_to_num(closed), (0, 1)), "closed must be 1 for a closed link, and else 0 or empty")
    scales = pd.Series(scale).groupby(period).first().fillna(1.0).to_numpy()
    _refuse(table, np.abs(scale - scales[period]) > 0, "demand_scale differs from another row of that period")
    if negative := int((flow < 0).sum()):
        warnings.warn(
            f"{table.name}: {negative:,} flows were negative, and were set to zero.", FitWarning, stacklevel=3
        )

    action = np.full((len(periods), len(game.owner)), np.nan)
    action[period, link] = flow.clip(min=0)
    context = {"demand": torch.from_numpy(_trips(game, table, period, periods) * scales[:, None])}
    if "closed" in table:
        shut = np.zeros(action.shape, dtype=bool)
        shut[period, link] = closed == 1
        context["closed"] = torch.from_numpy(shut)
    rows = torch.from_numpy(np.stack([period, link]))
    return Observations(context, torch.from_numpy(action), periods=periods, rows=rows)


@dataclass(frozen=True)
class _Joined(Cells):
    """The rows of several tables, end to end, each of which still knows its file and line."""

    parts: Sequence[Table] = ()

    def where(self, row: int) -> str:
        for part in self.parts:
            if row < len(part):
                break
            row -= len(part)
        return part.where(row)


def _open(path: Path, day: str, format: TableFormat) -> Table:
    if tntp.is_tntp(path):
        columns, lines = tntp.read_flows(path, format.encoding)
        cells = _cells(pd.DataFrame({"period": day, **columns}), path.name)
        return Table(replace(cells, positions=lines, unit="line"), cells.headers, None)
    table = read_table(path, format, action="flow")
    spelled = {name: header for name in COLUMNS[:3] if (header := _header(table, name)) != name}
    return read_table(path, replace(format, columns={**format.columns, **spelled}), action="flow") if spelled else table


def _cells(frame: pd.DataFrame, name: str) -> Cells:
    whole = [node for node in ("from", "to") if (frame[node].abs().le(tntp.MAX_NODE) & (frame[node] % 1 == 0)).all()]
    return replace(read_frame(frame.astype(dict.fromkeys(whole, np.int64))), name=name)


def _header(table: Table, name: str) -> str:
    """The table's own spelling of one of our columns."""
    spellings = [form for word in tntp.SPELLINGS.get(name, ()) for form in (word, word.replace("_", " "))]
    return next((spelling for spelling in spellings if spelling in table), name)


def _numbers(table: Table, name: str) -> np.ndarray:
    header = _header(table, name)
    return table.numbers(header) if header in table or name in ("from", "to") else np.full(len(table), np.nan)


def _refuse(table: Table, bad: np.ndarray, reason: str) -> None:
    if bad.any():
        raise InputError(f"{table.where(int(bad.argmax()))}: {reason}")


def _locate_links(game: Routing, table: Table, period: np.ndarray) -> np.ndarray:
    """Each row's link. Within a period, the rows of parallel links come in the network's order."""
    ends = ["from", "to"]
    rows = pd.DataFrame({"period": period, **{name: _numbers(table, name) for name in ends}})
    _refuse(table, rows.isna().any(axis=1).to_numpy(), "'from' or 'to' is empty. Fill it in, or remove the row.")
    links = pd.DataFrame(game.roads.ends.astype(float), columns=ends).reset_index(names="link")
    for frame, keys in ((links, ends), (rows, ["period", *ends])):
        groups = frame.groupby(keys)["from"]
        frame["turn"], frame["count"] = groups.cumcount(), groups.transform("size")
    found = rows.merge(links, "left", on=[*ends, "turn"], suffixes=("", "_known"))
    if (bad := found["link"].isna() | (found["count"] < found["count_known"])).any():
        row = found.iloc[index := int(bad.to_numpy().argmax())]
        name = f"from {row['from']:.15g} to {row['to']:.15g}"
        if not np.isnan(row["link"]):
            reason = f"{row['count_known']:.0f} parallel links lead {name}; give each a row, with no flow if uncounted"
        elif row["turn"]:
            reason = f"a duplicate row for the link {name}; remove it, or tell the days apart in a column 'period'"
        else:
            reason = f"the network has no link {name}"
        raise InputError(f"{table.where(index)}: {reason}")
    return found["link"].to_numpy(np.int64)


def _trips(game: Routing, table: Table, period: np.ndarray, periods: Sequence[str]) -> np.ndarray:
    """Each period's trips, [periods, pairs]."""
    if len(game.trips) == 1 or "period" not in table:
        if len(game.trips) > 1:
            notice = f"No period is named, so the trips are the mean of the {len(game.trips)} known periods'."
            warnings.warn(notice, FitWarning, stacklevel=4)
        return np.tile(np.mean(list(game.trips.values()), 0), (len(periods), 1))
    for number, label in enumerate(periods):
        if label not in game.trips:
            reason = f"each period has its own trips, and there are none for {quoted(label)}. Give them with --trips."
            _refuse(table, period == number, reason)
    return np.stack([game.trips[label] for label in periods])
