"""The table of any game: one row per period and action, with a column for the action and for each context entry."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

import numpy as np
import torch
from torch import Tensor

from torchgames.data import checks
from torchgames.data.batch import Context, Observations
from torchgames.data.header import clean
from torchgames.data.naming import naming_periods
from torchgames.data.panel import Grid, locate, named
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.solvers.feasible import FeasibleSet

Per = Literal["period", "player", "action"]


@dataclass(frozen=True)
class Given:
    """How an entry of the context is read from a table. Rows that share a value may repeat it, or leave it empty.

    Attributes:
        per: what has a value of its own, which makes the entry [periods], [periods, players] or [periods, actions].
        columns: several columns to stack along a further, last dimension. By default the one named as the entry is.
        default: the value where the table gives none; without one, that is an error.
    """

    per: Per = "action"
    columns: Sequence[str] | None = None
    default: float | None = None

    def __post_init__(self) -> None:
        if self.per not in get_args(Per):
            raise InputError(f"a context entry is given per {' or '.join(get_args(Per))}, not per '{self.per}'")


class Tabular(Protocol):
    """What reading needs to know of a game."""

    action_name: str
    action_labels: dict[str, Sequence[str]]
    given: Mapping[str, Per | Given]
    players: list[str]
    owner: Tensor

    def feasible_set(self, context: Context) -> FeasibleSet: ...


def read(game: Tabular, table: Table) -> Observations:
    """An action without a row is unobserved. Observed play is moved into the feasible set."""
    table.require("period")
    labels = {column.lower(): [clean(str(name)) for name in names] for column, names in game.action_labels.items()}
    if "player" in labels and "player" not in table and "firm" in table and "firm" not in labels:
        labels["firm"] = labels.pop("player")  # as a wide table has it
    unknown = "the game has no action for {}; correct or remove the row"
    grid = Grid(table, labels, locate(table, labels, lambda names: unknown.format(named(names))))
    context = {name: _entry(game, grid, name, how) for name, how in entries(game.given).items()}
    action = torch.full(grid.shape, torch.nan, dtype=torch.float64)
    if (column := game.action_name.lower()) in table:
        with naming_periods(grid.periods, table):
            action = _made_feasible(game, grid.values(column), context, table.name)
    return Observations(context, action, periods=grid.periods, rows=grid.rows)


def entries(given: Mapping[str, Per | Given]) -> dict[str, Given]:
    return {name: Given(how) if isinstance(how, str) else how for name, how in given.items()}


def _entry(game: Tabular, grid: Grid, name: str, given: Given) -> Tensor:
    table, actions, columns = grid.table, np.arange(grid.shape[1]), [name] if given.columns is None else given.columns
    group = {"period": 0 * actions, "player": game.owner.cpu().numpy(), "action": actions}[given.per]
    labels = game.action_labels if given.per == "action" else {"player": game.players} if given.per == "player" else {}
    count = len(game.players) if given.per == "player" else group.max() + 1
    stacked = torch.full((grid.shape[0], count, len(columns)), torch.nan, dtype=torch.float64)
    for position, column in enumerate(column.lower() for column in columns):
        if given.default is None or column in table:
            differs = f"'{column}' differs within one period" + f" and {given.per}" * (given.per != "period")
            numbers = checks.finite(table, column, given.default)
            stacked[:, : group.max() + 1, position] = grid.shared(numbers, group, differs)
        if given.default is None and (gaps := stacked[..., position].isnan()).any():
            period, member = gaps.nonzero()[0].tolist()
            place = named(
                {"period": grid.given_periods[period]} | {key: names[member] for key, names in labels.items()}
            )
            raise InputError(f"{table.name} has no '{column}' for {place}; fill it in, or drop the period")
    stacked = stacked.masked_fill(stacked.isnan(), given.default or 0.0)
    stacked = stacked[:, 0] if given.per == "period" else stacked
    return stacked[..., 0] if given.columns is None else stacked


def _made_feasible(game: Tabular, action: Tensor, context: Context, source: str) -> Tensor:
    """Where some of a period is unobserved, only the bounds can be applied to the rest."""
    device = game.owner.device
    try:
        feasible = game.feasible_set({name: values.to(device) for name, values in context.items()})
        boxed = action.to(device).clamp(feasible.lower, feasible.upper)
        partial = boxed.isnan().any(-1, keepdim=True)
        moved = torch.where(partial, boxed, feasible.project(action.to(device).nan_to_num())).cpu()
    except SolverError as error:
        raise InputError(f"{source}: {error}") from error
    if count := int(((moved - action).abs() > 1e-7 * action.nan_to_num().abs().amax(-1, keepdim=True)).sum()):
        notice = (
            f"{source}: {count:,} values of '{game.action_name}' were not feasible, and were moved until they were."
        )
        warnings.warn(notice, FitWarning, stacklevel=4)
    return moved
