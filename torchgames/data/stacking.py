"""Tables whose markets are open at different times, and would leave a grid of [periods, links] nearly empty.

Markets clear apart, so they need not share a calendar. In a stacked grid, the k-th row from the end holds each market's
own k-th period from its end. Rows carry the labels of the table's last periods, which are right for the markets that
were open in all of those.
"""

from __future__ import annotations

import numpy as np

from torchgames.data.chronology import Chronology
from torchgames.data.table import Table

FEW_CELLS = 1_000_000  # a grid that is not worth shrinking
LEAST_GAIN = 4


class StackedTable(Table):
    """The same rows, with `periods` that are those of the stacked grid."""

    def __init__(self, table: Table) -> None:
        vars(self).update(vars(table))

    def calendar(self) -> Chronology:
        """The periods that the rows name."""
        return super().periods()

    def periods(self) -> Chronology:
        period, labels, given, order = self.calendar()
        market = self.encoded("market")[1].astype(np.int64)
        opened, which = np.unique(market * len(labels) + period, return_inverse=True)
        counts = np.bincount(opened // len(labels))
        depth = counts.max()
        return Chronology(depth - (counts.cumsum()[market] - which), labels[-depth:], given[-depth:], order)


def stacked_if_sparse(table: Table, links: int) -> Table:
    """The table, stacked if that shrinks a large grid a lot. A firm-wide capacity ties markets to one calendar."""
    if isinstance(table, StackedTable) or not ("market" in table and "period" in table) or "firm_capacity" in table:
        return table
    periods = len(table.periods().labels)
    if periods * links <= max(FEW_CELLS, LEAST_GAIN * len(table)):
        return table
    stacked = StackedTable(table)
    return stacked if LEAST_GAIN * len(stacked.periods().labels) <= periods else table
