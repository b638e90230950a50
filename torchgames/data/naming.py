"""Solvers count periods; messages name them as the user does."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchgames.data.table import Table
from torchgames.data.table_format import quoted
from torchgames.errors import InputError, SolverError


@contextmanager
def naming_periods(labels: Sequence[str], table: Table | None = None) -> Iterator[None]:
    """For work on all these periods at once: an error's "period 3 of the batch" gets its label, and its first line."""

    def name(counted: re.Match[str]) -> str:
        if (index := int(counted[1]) - 1) >= len(labels):
            return counted[0]
        if table is None or "period" not in table:
            return f"period {quoted(str(labels[index]))}"
        periods = table.periods()
        return f"period {quoted(periods.given[index])} ({table.where(int((periods.period == index).argmax()))})"

    try:
        yield
    except (InputError, SolverError) as error:
        error.args = (re.sub(r"period (\d+) of the batch", name, str(error)),)
        raise
