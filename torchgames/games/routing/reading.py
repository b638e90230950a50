"""Flow files and tables of counts, as observations of a routing game."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchgames.data.batch import Observations
from torchgames.data.cells import Cells
from torchgames.data.panel import Grid, require_room
from torchgames.data.sources import read_frame
from torchgames.data.table import Table, TableFormat, read_table
from torchgames.data.table_format import quoted
from torchgames.errors import FitWarning, InputError
from torchgames.games.routing import tntp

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
    return Table(_Joined(**vars(cells), parts=tables), cells.headers, TableFormat(dates=format.dates))


def with_periods(table: Table) -> Table:
    """A table that names no period is of one."""
    return table if "period" in table else table.with_constant("period", "1")


def read(table: Table, ends: np.ndarray, trips: Mapping[str, np.ndarray]) -> Observations:
    """Lay the table out for these links, [links, 2]. One without a row, or with an empty flow, was not counted."""
    link = _locate_links(with_periods(table), ends)
    grid = Grid(with_periods(table), {"from": ends[:, 0].tolist(), "to": ends[:, 1].tolist()}, link)
    flow, scale, closed = (_numbers(table, name) for name in COLUMNS[2:])
    table.refuse(np.isinf(flow), "the flow is infinite")
    table.refuse(np.isinf(scale) | (scale < 0), "demand_scale must be a number that is at least 0")
    table.refuse(~np.isin(np.nan_to_num(closed), (0, 1)), "closed must be 1 for a closed link, and else 0 or empty")
    scales = grid.shared(scale, np.zeros(len(ends), int), "demand_scale differs from another row of that period")
    if negative := int((flow < 0).sum()):
        warnings.warn(
            f"{table.name}: {negative:,} flows were negative, and were set to zero.", FitWarning, stacklevel=3
        )
    context = {"demand": torch.from_numpy(_trips(trips, table, grid)) * scales.nan_to_num(1.0)}
    if "closed" in table:
        context["closed"] = grid.spread(closed == 1, False)
    return Observations(context, grid.spread(flow.clip(min=0), np.nan), periods=grid.periods, rows=grid.rows)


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
        return Table(replace(cells, positions=lines, unit="line"), cells.headers, TableFormat(dates=format.dates))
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


def _locate_links(table: Table, known: np.ndarray) -> np.ndarray:
    """Each row's link. Within a period, the rows of parallel links come in the network's order."""
    ends = ["from", "to"]
    rows = pd.DataFrame({"period": table.periods().period, **{name: _numbers(table, name) for name in ends}})
    table.refuse(rows.isna().any(axis=1).to_numpy(), "'from' or 'to' is empty. Fill it in, or remove the row.")
    links = pd.DataFrame(known.astype(float), columns=ends).reset_index(names="link")
    for frame, keys in ((links, ends), (rows, ["period", *ends])):
        groups = frame.groupby(keys)["from"]
        frame["turn"], frame["count"] = groups.cumcount(), groups.transform("size")
    found = rows.merge(links, "left", on=[*ends, "turn"], suffixes=("", "_known"))

    def reason(index: int) -> str:
        row = found.iloc[index]
        name = f"from {row['from']:.15g} to {row['to']:.15g}"
        if not np.isnan(row["link"]):
            return f"{row['count_known']:.0f} parallel links lead {name}; give each a row, with no flow if uncounted"
        if row["turn"]:
            return f"a duplicate row for the link {name}; remove it, or tell the days apart in a column 'period'"
        return f"the network has no link {name}"

    table.refuse((found["link"].isna() | (found["count"] < found["count_known"])).to_numpy(), reason)
    return found["link"].to_numpy(np.int64)


def _trips(trips: Mapping[str, np.ndarray], table: Table, grid: Grid) -> np.ndarray:
    """Each period's trips, [periods, pairs]."""
    require_room(table, len(grid.periods), len(next(iter(trips.values()))))
    if len(trips) == 1 or "period" not in table:
        if len(trips) > 1:
            notice = f"No period is named, so the trips are the mean of the {len(trips)} known periods'."
            warnings.warn(notice, FitWarning, stacklevel=4)
        return np.tile(np.mean(list(trips.values()), 0), (len(grid.periods), 1))
    reason = "each period has its own trips, and there are none for {}. Give them with --trips."
    unknown = np.array([label not in trips for label in grid.given_periods])
    table.refuse(unknown[grid.period], lambda row: reason.format(quoted(grid.given_periods[grid.period[row]])))
    return np.stack([trips[label] for label in grid.given_periods])
