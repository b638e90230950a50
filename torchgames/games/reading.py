"""The table of any game: one row per period and action, with a column for the action and for each context entry."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context, Observations
from torchgames.data.header import clean
from torchgames.data.panel import MAX_CELLS
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError, SolverError

if TYPE_CHECKING:
    from torchgames.games.base import Game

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


def read(game: Game, table: Table) -> Observations:
    """An action without a row is unobserved. Observed play is moved into the feasible set."""
    grid = _Grid(game, table)
    context = {name: grid.entry(name, Given(how) if isinstance(how, str) else how) for name, how in game.given.items()}
    action = torch.full((len(grid.periods), len(game.owner)), torch.nan, dtype=torch.float64)
    if (column := game.action_name.lower()) in table:
        action = grid.values(column, "action")
        grid.refuse(np.isinf(table.numbers(column)), f"'{column}' is infinite")
        action = _made_feasible(game, action, context, table.name)
    rows = torch.from_numpy(np.stack([grid.period, grid.action]))
    return Observations(context, action, periods=grid.periods, rows=rows)


class _Grid:
    """Places each row of a table in its period and action. Periods are ordered by first appearance."""

    def __init__(self, game: Game, table: Table) -> None:
        table.require("period")
        self.game, self.table = game, table
        self.period, periods = pd.factorize(table.text("period"))
        self.periods: list[str] = list(periods)
        if len(periods) * len(game.owner) > MAX_CELLS:
            raise InputError(f"{table.name}: its periods times the game's actions exceed {MAX_CELLS:,}; split it")
        self.action = _locate(table, game.action_labels)
        cell = self.period * len(game.owner) + self.action
        if (repeated := pd.Index(cell).duplicated()).any():
            row = int(repeated.argmax())
            raise InputError(
                f"{table.where(row)}: a duplicate row for {self._name(self.period[row], self.action[row], 'action')} "
                f"(the first is at {table.where(int((cell == cell[row]).argmax()))})"
            )

    def entry(self, name: str, given: Given) -> Tensor:
        columns = [name] if given.columns is None else given.columns
        stacked = torch.zeros(len(self.periods), self._groups(given.per)[1], len(columns), dtype=torch.float64)
        for position, column in enumerate(column.lower() for column in columns):
            if given.default is None or column in self.table:
                values = self.values(column, given.per)
                allowed = self.table.numbers(column) == given.default
                self.refuse(np.isinf(self.table.numbers(column)) & ~allowed, f"'{column}' is infinite")
            else:
                values = stacked[..., position] + torch.nan
            if given.default is None and values.isnan().any():
                period, group = values.isnan().nonzero()[0].tolist()
                place = self._name(period, group, given.per)
                raise InputError(f"{self.table.name} has no '{column}' for {place}; fill it in, or drop the period")
            stacked[..., position] = values.masked_fill(values.isnan(), given.default or 0.0)
        stacked = stacked[:, 0] if given.per == "period" else stacked
        return stacked[..., 0] if given.columns is None else stacked

    def values(self, column: str, per: Per) -> Tensor:
        """A column as [periods, groups], NaN where no row of a group has a value."""
        numbers, (group, count) = self.table.numbers(column), self._groups(per)
        grid, filled = np.full((len(self.periods), count), np.nan), ~np.isnan(numbers)
        cells, first = np.unique((self.period * count + group)[filled], return_index=True)
        grid.flat[cells] = numbers[filled][first]
        sharers = "period" if per == "period" else f"period and {per}"
        self.refuse(filled & (grid[self.period, group] != numbers), f"'{column}' differs within one {sharers}")
        return torch.from_numpy(grid)

    def refuse(self, bad: np.ndarray, reason: str) -> None:
        if bad.any():
            raise InputError(f"{self.table.where(int(bad.argmax()))}: {reason}")

    def _groups(self, per: Per) -> tuple[np.ndarray, int]:
        """Each row's group, and the number of groups."""
        if per == "player":
            return self.game.owner.cpu().numpy()[self.action], len(self.game.players)
        return (self.action, len(self.game.owner)) if per == "action" else (0 * self.action, 1)

    def _name(self, period: int, group: int, per: Per) -> str:
        labels = (
            self.game.action_labels if per == "action" else {"player": self.game.players} if per == "player" else {}
        )
        named = {"period": self.periods[period]} | {column: names[group] for column, names in labels.items()}
        return ", ".join(f"{column} '{name}'" for column, name in named.items())


def _locate(table: Table, labels: Mapping[str, Sequence[str]]) -> np.ndarray:
    """The action that each row names. A label that is the same for all actions may be left out."""
    known = {column.lower(): [clean(str(name)) for name in names] for column, names in labels.items()}
    if "player" in known and "player" not in table and "firm" in table and "firm" not in known:
        known["firm"] = known.pop("player")  # as a wide table has it
    known = {column: names for column, names in known.items() if column in table or len(set(names)) > 1} or known
    table.require(*known)
    actions = pd.MultiIndex.from_arrays(list(known.values()))
    if not actions.is_unique:
        raise InputError(f"the game's action_labels give two actions the name {actions[actions.duplicated()][0]}")
    found = [table.text(column) for column in known]
    action = actions.get_indexer(pd.MultiIndex.from_arrays(found))
    if (action < 0).any():
        row = int(action.argmin())
        named = ", ".join(f"{column} '{names[row]}'" for column, names in zip(known, found, strict=True))
        raise InputError(f"{table.where(row)}: the game has no action for {named}; correct or remove the row")
    return action


def _made_feasible(game: Game, action: Tensor, context: Context, source: str) -> Tensor:
    """Where some of a period is unobserved, only the bounds can be applied to the rest."""
    device = game.centre.device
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
