"""From the routing flags to a game and its table."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from torch import Tensor

from torchgames.data.table import Table, TableFormat, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.routing.game import DEGREE, Routing
from torchgames.games.routing.reading import with_periods


def load(
    network: Path,
    trips: Sequence[Path],
    data: Sequence[Path],
    format: TableFormat,
    *,
    degree: int | None = None,
    length_weight: float | None = None,
    toll_weight: float | None = None,
) -> tuple[Routing, Table]:
    """The game to fit, and its flows. Several trips files go with the periods in the order in which those are given."""
    table = Routing.read_flows(*data, format=format)
    chronology = with_periods(table).periods()
    periods = [chronology.given[period] for period in pd.unique(chronology.period)]
    if len(trips) not in (1, len(periods)):
        raise InputError(
            f"--trips names {len(trips)} files, but the flows cover {len(periods)} period(s). "
            "Give one file for all periods, or one for each in order."
        )
    game = Routing.from_tntp(
        network,
        dict(zip(periods, trips, strict=False)),
        degree=DEGREE if degree is None else degree,
        length_weight=length_weight,
        toll_weight=toll_weight,
        encoding=format.encoding,
    )
    with warnings.catch_warnings(action="ignore"):  # the run reads the table again, and says it all then
        return game.calibrated(game.read(table).batch), table  # the data choose the default method


def scenario(
    game: Routing,
    data: Sequence[Path],
    format: TableFormat,
    *,
    trips: Path | None,
    demand_scale: float | None,
    close: Sequence[str],
) -> tuple[Routing, Table]:
    """The fitted game as changed by the flags, and the rows to predict: without data, every link once."""
    links = links_named(close, "--close")
    game = game.changed(trips=trips, demand_scale=1.0 if demand_scale is None else demand_scale, close=links)
    return game, Routing.read_flows(*data, format=format) if data else read_table(pd.DataFrame(game.action_labels))


def links_named(texts: Sequence[str], flag: str) -> list[tuple[int, int]]:
    return [_link(text, flag) for listed in texts for text in listed.split(",")]


def _link(text: str, flag: str) -> tuple[int, int]:
    if not (nodes := re.fullmatch(r"\s*(\d{1,15})\s*[-–]\s*(\d{1,15})\s*", text)):
        raise InputError(f"{flag} takes a link as FROM-TO, such as 10-15, not {text!r}")
    return int(nodes[1]), int(nodes[2])


def check_totals(fitted: Tensor, counted: Tensor, days: Sequence[str]) -> None:
    """No congestion curve changes how many drive, so counts [days, links] that are off as a whole accuse the trips."""
    errors = (counted - fitted).nan_to_num()
    excess = errors.sum(-1) / fitted.where(~counted.isnan(), 0.0).sum(-1)
    if (off := (excess.abs() > 0.1) & (errors.sum(-1).abs() > 3 * errors.norm(dim=-1))).any():
        day = int(off.int().argmax())
        notice = (
            f"The flows of '{days[day]}' differ by {float(excess[day]):+.0%} from what its trips would give, which "
            "distorts the curve. Check that each day has its own trips file, in the same order and units."
        )
        warnings.warn(notice, FitWarning, stacklevel=2)
