"""A long table, one row per period, firm and market, laid out as [periods, links] tensors."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.table import Table
from torchgames.errors import FitWarning, InputError

Link = tuple[str, str]

ONLY_MARKET = "market"
MAX_CELLS = 200_000_000


def links_in(table: Table) -> list[Link]:
    """The table's (firm, market) pairs, in order of first appearance."""
    links = _factorise_links(table)[1]
    for kind, names in zip(("firms", "markets"), zip(*links, strict=True), strict=True):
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


class Panel:
    """Places each row of a table in its period and link. Periods are ordered by first appearance.

    Attributes:
        periods: their labels.
        rows: the (period, link) index of each row, [2, rows].
        present: whether a link has a row in a period, [periods, links].
    """

    def __init__(self, table: Table, links: Sequence[Link]) -> None:
        table.require("period")
        self.table = table
        period, labels = pd.factorize(table.text("period"))
        self.periods: list[str] = list(labels)
        self.shape = (len(labels), len(links))
        if len(labels) * len(links) > MAX_CELLS:
            raise InputError(
                f"{table.name}: {len(labels):,} periods by {len(links):,} links is more than the limit of "
                f"{MAX_CELLS:,} cells; learn from it as a stream, or split it by market"
            )
        self.rows = torch.from_numpy(np.stack([period, _locate_links(table, links)]))
        self.present = torch.zeros(self.shape, dtype=torch.bool)
        self.present[*self.rows] = True
        if self.present.sum() < len(table):
            self._refuse_duplicate(links)

    def values(self, column: str, *, empty: float = np.nan, absent: float = np.nan) -> Tensor:
        """A finite column as [periods, links], with `empty` for empty cells and `absent` where a link has no row."""
        numbers = self.table.numbers(column)
        self._refuse(np.isinf(numbers), f"'{column}' is infinite")
        return self._spread(np.where(np.isnan(numbers), empty, numbers), absent)

    def limits(self, column: str) -> Tensor:
        """An optional column of upper bounds as [periods, links]: infinite where it gives none."""
        numbers = self.table.numbers(column) if column in self.table else np.full(len(self.table), np.nan)
        self._refuse(numbers < 0, f"'{column}' is negative")
        return self._spread(np.where(np.isnan(numbers), np.inf, numbers), np.inf)

    def shared_limits(self, column: str, group: Tensor) -> Tensor:
        """Upper bounds that a group of links shares, as [periods, groups]. `group` holds each link's group."""
        limits = self.limits(column)
        shared = limits.new_full((len(limits), int(group.max()) + 1), torch.inf)
        shared.scatter_reduce_(1, group.expand_as(limits), limits, "amin")
        differs = limits.isfinite() & (limits != shared[:, group])
        self._refuse(differs[*self.rows].numpy(), f"'{column}' differs from another row of that period that shares it")
        return shared

    def shifters(self, columns: Sequence[str]) -> Tensor:
        """Columns without gaps as [periods, links, columns], zero where a link has no row."""
        self.table.require(*columns)
        shifters = torch.zeros(*self.shape, len(columns), dtype=torch.float64)
        for position, column in enumerate(columns):
            values = self.values(column, absent=0.0)
            self._refuse(values[*self.rows].isnan().numpy(), f"'{column}' is empty; fill it in, or drop the period")
            shifters[..., position] = values
        return shifters

    def _spread(self, numbers: np.ndarray, absent: float) -> Tensor:
        grid = torch.full(self.shape, absent, dtype=torch.float64)
        grid[*self.rows] = torch.from_numpy(numbers)
        return grid

    def _refuse(self, bad: np.ndarray, reason: str) -> None:
        if bad.any():
            raise InputError(f"{self.table.where(int(bad.argmax()))}: {reason}")

    def _refuse_duplicate(self, links: Sequence[Link]) -> None:
        period, link = self.rows.numpy()
        cell = period * len(links) + link
        row = int(pd.Index(cell).duplicated().argmax())
        firm, market = links[link[row]]
        raise InputError(
            f"{self.table.where(row)}: a duplicate row for period '{self.periods[period[row]]}', firm '{firm}' and "
            f"market '{market}' (the first is at {self.table.where(int((cell == cell[row]).argmax()))})"
        )


def _factorise_links(table: Table) -> tuple[np.ndarray, list[Link]]:
    table.require("firm")
    if not len(table):
        raise InputError(f"{table.name} has no rows")
    firm, firms = pd.factorize(table.text("firm"))
    market, markets = pd.factorize(table.text("market")) if "market" in table else (0 * firm, [ONLY_MARKET])
    link, pairs = pd.factorize(firm * len(markets) + market)
    return link, [(firms[pair // len(markets)], markets[pair % len(markets)]) for pair in pairs]


def _locate_links(table: Table, known: Sequence[Link]) -> np.ndarray:
    link, found = _factorise_links(table)
    markets = {market for _, market in known}
    if "market" not in table:
        if len(markets) > 1:
            table.require("market")
        found = [(firm, known[0][1]) for firm, _ in found]
    positions = {pair: position for position, pair in enumerate(known)}
    located = np.array([positions.get(pair, -1) for pair in found])[link]
    if (located < 0).any():
        row = int(located.argmin())
        firm, market = found[link[row]]
        if all(firm != name for name, _ in known):
            reason = f"unknown firm '{firm}'"
        else:
            reason = (
                f"firm '{firm}' is unknown in market '{market}'" if market in markets else f"unknown market '{market}'"
            )
        raise InputError(f"{table.where(row)}: {reason}; the model has learned nothing about it")
    return located
