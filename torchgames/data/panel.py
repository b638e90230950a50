"""A long table, one row per period and action, laid out as [periods, actions] tensors."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data import checks
from torchgames.data.batch import Calendar
from torchgames.data.stacking import StackedTable
from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError

Link = tuple[str, ...]  # a name for each of the first few LINK_COLUMNS
Labels = Mapping[str, Sequence[str]]  # for each column of names, the name that each action has there

LINK_COLUMNS = ("firm", "market", "product", "nest")
ONLY_MARKET = "market"
MAX_CELLS, BYTES_PER_CELL = 80_000_000, 200  # reading and predicting so many take up to 16 GiB


def links_in(table: Table, columns: Sequence[str] = LINK_COLUMNS[:2]) -> list[Link]:
    """The table's distinct names in these columns, which start with firm and market, in order of first appearance."""
    table.require("firm")
    if not len(table):
        raise InputError(f"{table.name} has no rows")
    links = table.distinct(*(column for column in columns if column != "market" or column in table))[1]
    links = links if "market" in table else [(firm, ONLY_MARKET, *rest) for firm, *rest in links]
    for kind, names in zip(("firms", "markets"), zip(*links, strict=True), strict=False):
        spellings: dict[str, str] = {}
        for name in dict.fromkeys(names):
            plain = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())
            if (other := spellings.setdefault(plain, name)) != name:
                notice = f"{table.name}: '{other}' and '{name}' count as two {kind}; spell them alike if they are one."
                warnings.warn(notice, FitWarning, stacklevel=2)
                break
    return links


def columns_like(table: Table, prefix: str) -> list[str]:
    """The columns named `prefix_*`, sorted, so that their order in the file does not matter."""
    return sorted(column for column in table.columns if column.startswith(prefix + "_"))


def locate(table: Table, labels: Labels, unknown: Callable[[dict[str, str]], str]) -> np.ndarray:
    """The action that each row names. A column may be left out if it is the same for all actions.

    Args:
        unknown: what to say of names that are no action's.
    """
    columns = [column for column, names in labels.items() if column in table or len(set(names)) > 1] or list(labels)
    actions = list(zip(*(labels[column] for column in columns), strict=True))
    if len(positions := dict(zip(actions, range(len(actions)), strict=True))) < len(actions):
        raise InputError(f"the game's action_labels give two actions the name {max(actions, key=actions.count)}")
    code, found = table.distinct(*columns)
    action = np.array([positions.get(names, -1) for names in found], dtype=np.int64)[code]
    table.refuse(action < 0, lambda row: unknown(dict(zip(columns, found[code[row]], strict=True))))
    return action


def named(labels: Mapping[str, str]) -> str:
    """Such as "period '7', firm 'Acme'"."""
    return ", ".join(f"{column} '{name}'" for column, name in labels.items())


class Grid:
    """Places each row of a table in its period, and at its `action`.

    Attributes:
        periods: their labels, from the earliest on. Messages quote `given_periods`, as the user wrote them.
        rows: the (period, action) index of each row, [2, rows].
        present: whether an action has a row in a period, [periods, actions].
    """

    def __init__(self, table: Table, labels: Labels, action: np.ndarray) -> None:
        self.table, self.action = table, action
        self.period, self.periods, self.given_periods, _ = table.periods()
        self.shape = (len(self.periods), len(next(iter(labels.values()))))
        require_room(table, *self.shape)
        self.rows = torch.from_numpy(np.stack([self.period, action]))
        self.present = self.spread(np.ones(len(table), dtype=bool), False)
        if np.count_nonzero(self.present.numpy()) < len(table):
            cell = self.period * self.shape[1] + action

            def duplicate(row: int) -> str:
                names = {"period": table.text("period")[row]} | {key: labels[key][action[row]] for key in labels}
                first = table.where(int((cell == cell[row]).argmax()))
                cure = ". If the year tells them apart, use --columns year=HEADER,month=HEADER in place of a period"
                has_year = "year" in table and "year" not in table.used
                return f"a duplicate row for {named(names)} (the first is at {first}){cure * has_year}"

            table.refuse(pd.Index(cell).duplicated(), duplicate)

    def calendar(self) -> Calendar | None:
        """The cells' true periods, if the table is stacked."""
        if not isinstance(self.table, StackedTable):
            return None
        period, labels, _, _ = self.table.calendar()
        return Calendar(self.spread(period.astype(np.int64), -1), labels)

    def spread(self, values: np.ndarray, absent: float) -> Tensor:
        """A value for each row as [periods, actions], with `absent` where an action has no row."""
        grid = np.full(self.shape, absent, dtype=values.dtype)
        grid[self.period, self.action] = values
        return torch.from_numpy(grid)

    def values(self, column: str, *, empty: float = np.nan, absent: float = np.nan) -> Tensor:
        """A finite column as [periods, actions], with `empty` for empty cells."""
        numbers = checks.finite(self.table, column)
        return self.spread(np.where(np.isnan(numbers), empty, numbers), absent)

    def shared(self, numbers: np.ndarray, group: np.ndarray, reason: str) -> Tensor:
        """Numbers that groups of actions share, as [periods, groups]; NaN where no row of a group has one.

        Args:
            group: each action's group.
            reason: what to say of a row that differs from the first of its group.
        """
        grid, filled = np.full((self.shape[0], group.max() + 1), np.nan), ~np.isnan(numbers)
        cell = self.period * grid.shape[1] + group[self.action]
        cells, first = np.unique(cell[filled], return_index=True)
        grid.flat[cells] = numbers[filled][first]
        self.table.refuse(filled & (grid.flat[cell] != numbers), reason)
        return torch.from_numpy(grid)


class Panel(Grid):
    """The grid of firms in markets, whose actions are their links."""

    def __init__(self, table: Table, links: Sequence[Link], columns: Sequence[str] = LINK_COLUMNS) -> None:
        table.require("period", "firm")
        labels = dict(zip(columns, zip(*links, strict=True), strict=False))
        firms, markets = labels["firm"], labels["market"]

        def unknown(names: dict[str, str]) -> str:
            firm, market = names["firm"], names.get("market")
            reason = f"firm '{firm}' is unknown in market '{market}'"
            if firm not in firms or market not in markets:
                reason = f"unknown market '{market}'" if firm in firms else f"unknown firm '{firm}'"
            elif len(labels) > 2:
                reason = f"the game has no {named(names)}"
            return f"{reason}; the model has learned nothing about it. `predict` takes it with --newcomers typical"

        super().__init__(table, labels, locate(table, labels, unknown))
        if "product" in labels:
            self._require_one_owner(labels)

    def limits(self, column: str) -> Tensor:
        """An optional column of upper bounds as [periods, links]: infinite where it gives none."""
        numbers = checks.limit(self.table, column) if column in self.table else np.full(len(self.table), np.nan)
        return self.spread(np.where(np.isnan(numbers), np.inf, numbers), np.inf)

    def shared_limits(self, column: str, group: Tensor) -> Tensor:
        """Upper bounds that a group of links shares, as [periods, groups]. `group` holds each link's group."""
        numbers = checks.limit(self.table, column)
        finite = np.where(np.isinf(numbers), np.nan, numbers)
        reason = f"'{column}' differs from another row of that period that shares it"
        return self.shared(finite, group.numpy(), reason).nan_to_num(torch.inf)

    def shifters(self, columns: Sequence[str]) -> Tensor:
        """Columns without gaps as [periods, links, columns], zero where a link has no row."""
        self.table.require(*columns)
        shifters = np.zeros((*self.shape, len(columns)))
        for position, column in enumerate(columns):
            shifters[self.period, self.action, position] = checks.complete(self.table, column)
        return torch.from_numpy(shifters)

    def _require_one_owner(self, labels: Labels) -> None:
        products = list(zip(labels["market"], labels["product"], strict=True))
        if len(set(products)) == len(products):
            return
        cell = self.period * len(products) + pd.Index(products, tupleize_cols=False).factorize()[0][self.action]

        def reason(row: int) -> str:
            first = int((cell == cell[row]).argmax())
            return (
                f"product '{labels['product'][self.action[row]]}' already has a row in this period and market, for "
                f"firm '{labels['firm'][self.action[first]]}' at {self.table.where(first)}. A product has one owner at "
                "a time; if these are two products, give them different names"
            )

        self.table.refuse(pd.Index(cell).duplicated(), reason)


def require_room(table: Table, periods: int, width: int) -> None:
    if periods * width > MAX_CELLS:
        raise InputError(
            f"{table.name}: {periods:,} periods of {width:,} values each is more than the limit of {MAX_CELLS:,} "
            f"cells, and would need about {periods * width * BYTES_PER_CELL / 2**30:,.0f} GiB of memory; learn from it "
            "as a stream, or split it"
        )
