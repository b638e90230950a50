"""The answer to a design."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from torchgames.results.what_if.counterfactual import number

VALUES_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The best values of a lever, what they gain, and the play under them. Amounts are means per period.

    Attributes:
        question, lever, objective: what was asked, in words.
        periods, interval: how many periods the policy is for, and the intervals' level if the fit gives any.
        values: a row for each value of the lever, with the names that it is for. An infinite cap is none.
        baseline, predicted: the objective in the fitted game, without the policy and with it.
        gain: their difference, positive where the policy helps. For travel time, that is the time saved.
        expected_gain, gain_low, gain_high, chance_of_harm: over the fit's uncertainty. NaN if it has none.
        limits: a row for each `limit`, with the `most` allowed, the `predicted` total and the `chance_of_excess`.
        by_row: the given rows, in order, with a column named after the lever, and those of a `Counterfactual`.
        by_market, by_firm, total: who gains and who loses, as in a `Counterfactual`. For roads, `total` alone.
        by_origin: for roads, the `trips` from each origin and the mean cost of one, in time and tolls.
        curves: the `gain` as one `value`, a row of `values`, moves alone, and whether it is `within_limits`.
        by_strength: the same as the whole policy is scaled, from a `strength` of 0 to 2.
        starts: the fitted game's `gain` where each `start` of the search ended.
        warnings: what not to take at face value.
    """

    question: str
    lever: str
    objective: str
    periods: int
    interval: float | None
    values: pd.DataFrame
    baseline: float
    predicted: float
    gain: float
    expected_gain: float
    gain_low: float
    gain_high: float
    chance_of_harm: float
    limits: pd.DataFrame
    by_row: pd.DataFrame
    by_market: pd.DataFrame
    by_firm: pd.DataFrame
    by_origin: pd.DataFrame
    total: pd.DataFrame
    curves: pd.DataFrame
    by_strength: pd.DataFrame
    starts: pd.DataFrame
    warnings: list[str]

    def largest(self, count: int) -> pd.DataFrame:
        """That many rows of `values`, in their order. Caps that bind come before those that do not."""
        sizes = self.values[self.lever].abs().replace(float("inf"), -1)
        return self.values.loc[sizes.nlargest(count).index].sort_index()

    def summary(self) -> str:
        """What printing shows, less the warnings."""
        largest = self.largest(VALUES_SHOWN)
        lines = [
            f"The best {self.question}. Means over {self.periods:,} period{'s' * (self.periods != 1)}.",
            largest.to_string(index=False, formatters={self.lever: number}),
        ]
        if list(self.values) == [self.lever]:
            lines = [lines[0].replace(". Means over", f": {number(self.values[self.lever].item())}. Means over")]
        if hidden := len(self.values) - len(largest):
            lines.append(f"{hidden:,} more are not shown.")
        lines.append(
            f"{self.objective.capitalize()} goes from {number(self.baseline)} to {number(self.predicted)}, "
            f"a gain of {number(self.gain)}."
        )
        if self.interval:
            lines.append(
                f"Its {100 * self.interval:g}% interval is {number(self.gain_low)} to {number(self.gain_high)}, and "
                f"the chance of doing harm is {chance(self.chance_of_harm)}."
            )
        for limit in self.limits.to_dict("records"):
            risk = (
                f"; the chance that it turns out higher is {chance(limit['chance_of_excess'])}" if self.interval else ""
            )
            lines.append(
                f"The {limit['limit']} is {number(limit['predicted'])}, of at most {number(limit['most'])}{risk}."
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {message}" for message in self.warnings)])


def chance(share: float) -> str:
    """A few dozen draws cannot show that anything is impossible."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
