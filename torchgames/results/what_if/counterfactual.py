"""The answer to a what-if."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

MARKETS_SHOWN, FIRMS_SHOWN, LONGEST_NAME = 3, 4, 32
HEADLINE = ("quantity", "price", "profit", "consumer_surplus")


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual:
    """Play after a change, beside play without it. Printing it shows the totals, and what changes most.

    Every table has the columns `baseline`, `predicted` and `change`. With an interval, `low` and `high` bound
    `predicted`, and `change_low` and `change_high` bound `change`.

    Attributes:
        question: what changes, in words.
        periods, interval: how many periods were compared, and the intervals' level.
        warnings: what is not given, and what not to take at face value.
        by_row: the given rows, in order. A fit in money adds outcomes, such as `predicted_price` and `change_price`.
        by_market, by_firm, total: one row for each `measure`, as a mean per period. Merged firms count as one. For a
            game without firms and markets, `by_firm` has each player's actions and the other two are empty.
        compensating_saving: for a merger in money, the cut in marginal costs with which it would change no price. It
            has a row for each merged firm, with means by sales: `per_unit` and `share_of_cost`. `by_row` has each
            row's.
        rests_on: what the fit assumes, to tell demand from supply.
    """

    question: str
    periods: int
    interval: float | None
    warnings: list[str]
    by_row: pd.DataFrame
    by_market: pd.DataFrame
    by_firm: pd.DataFrame
    total: pd.DataFrame
    compensating_saving: pd.DataFrame | None = None
    rests_on: str = ""

    def summary(self) -> str:
        """What printing shows, less the warnings."""
        (markets, other_markets), (firms, other_firms) = (
            _most_changed(self.by_market, MARKETS_SHOWN),
            _most_changed(
                self.by_firm.query("measure != 'tax_revenue'"), FIRMS_SHOWN if len(self.total) else 4 * FIRMS_SHOWN
            ),
        )
        lines = [f"What if {self.question}? Means over {self.periods:,} period{'s' * (self.periods != 1)}."]
        if not (markets or firms):
            return f"{lines[0]}\nNothing changes."
        lines.append(_in_all(self.total))
        rows = [["", "", "baseline", "predicted", "change", ""]]
        rows[0] += [f"{100 * self.interval:g}% interval of the change"] if self.interval else []
        total = [] if len(markets) == 1 == self.by_market["market"].nunique() else [("total", self.total)]
        for name, group in [*total, *markets, *firms]:
            rows += [[name * (place == 0), *_cells(row)] for place, (_, row) in enumerate(group.iterrows())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            cells = (f"{cell:{'<' if place < 2 else '>'}{widths[place]}}" for place, cell in enumerate(row))
            lines.append("  ".join(cells).rstrip())
        if other_markets or other_firms:
            others = {"market": other_markets, "firm" if len(self.total) else "action": other_firms}
            left_out = " and ".join(f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in others.items() if count)
            lines.append(f"Smaller changes are not shown: {left_out}.")
        if self.compensating_saving is not None:
            lines += [_saving(row) for _, row in self.compensating_saving.iterrows() if row["per_unit"] > 0]
        return "\n".join(filter(None, [*lines, self.rests_on]))

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {message}" for message in self.warnings)])


def _in_all(total: pd.DataFrame) -> str:
    """The main changes in a sentence."""
    changes = [
        f"{measure.replace('_', ' ')} {'rises' if change > 0 else 'falls'} by {100 * abs(change) / baseline:.3g}%"
        for measure, change, baseline in zip(total["measure"], total["change"], total["baseline"], strict=True)
        if measure in HEADLINE and abs(change) > 0 and baseline > 0
    ]
    return f"In all, {', '.join(changes)}." * bool(changes)


def _most_changed(table: pd.DataFrame, count: int) -> tuple[list[tuple[str, pd.DataFrame]], int]:
    """The named groups whose first measure changes most, and how many others change at all."""
    if table.empty:
        return [], 0
    labels = list(table.columns[: list(table.columns).index("measure")])
    group = table.groupby(labels, sort=False).ngroup()
    size = table["change"].abs().fillna(math.inf).groupby(group)
    changed = size.first()[size.max() > 0]
    shown = [table[group == number] for number in changed.nlargest(count).index]
    names = [", ".join(f"{label} {rows[label].iloc[0]}" for label in labels) for rows in shown]
    names = [name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 3] + "..." for name in names]
    return list(zip(names, shown, strict=True)), len(changed) - len(shown)


def _saving(row: pd.Series) -> str:
    span = f" ({row['per_unit_low']:.4g} to {row['per_unit_high']:.4g})" if "per_unit_low" in row else ""
    share = f", or {row['share_of_cost']:.1%} of its marginal costs" if row["share_of_cost"] > 0 else ""
    return f"Prices would not change if {row['firm']} saved {row['per_unit']:.4g}{span} a unit{share}."


def _cells(row: pd.Series) -> list[str]:
    change, baseline = row["change"], row["baseline"]
    share = f"{change / baseline:+.1%}" if baseline > 0 and math.isfinite(change) else ""
    cells = [row["measure"], number(baseline), number(row["predicted"]), number(change, "+"), share]
    if "change_low" in row:
        low, high = row["change_low"], row["change_high"]
        cells.append("" if math.isnan(change + low) else f"{number(low, '+')} to {number(high, '+')}")
    return cells


def number(value: float, sign: str = "") -> str:
    if math.isnan(value) or value == 0:
        return "0" if value == 0 else "-"
    return f"{value:{sign},.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:{sign}.4g}"
