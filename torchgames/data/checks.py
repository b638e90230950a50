"""What a column of numbers must be, row by row. Each check gives the numbers, and has the table refuse the bad rows."""

import numpy as np

from torchgames.data.table import Table


def finite(table: Table, column: str, allowed: float | None = None) -> np.ndarray:
    """Cells may be empty, or hold the `allowed` value."""
    numbers = table.numbers(column)
    table.refuse(np.isinf(numbers) & (numbers != (allowed or 0.0)), f"'{column}' is infinite")
    return numbers


def complete(table: Table, column: str) -> np.ndarray:
    """Finite, and never empty."""
    numbers = finite(table, column)
    table.refuse(np.isnan(numbers), f"'{column}' is empty; fill it in, or drop the period")
    return numbers


def limit(table: Table, column: str) -> np.ndarray:
    """An upper bound, which may be empty or infinite."""
    numbers = table.numbers(column)
    table.refuse(numbers < 0, f"'{column}' is negative")
    return numbers
