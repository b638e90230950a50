"""What can be asked of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from os import PathLike

import pandas as pd
from torch import nn

from torchgames.data.batch import Observations
from torchgames.data.table import Source
from torchgames.games.base import Game
from torchgames.results import checkpoint, markups, prediction, shocks, storage, tables
from torchgames.results.design import designer
from torchgames.results.design.policy import Policy
from torchgames.results.design.question import Custom, LeverName, ObjectiveName, Per, Question
from torchgames.results.newcomers import Newcomers, asking
from torchgames.results.record import FitRecord
from torchgames.results.what_if.answer import answer
from torchgames.results.what_if.counterfactual import Counterfactual
from torchgames.results.what_if.observed import OwnShocks
from torchgames.results.what_if.scenario import Scenario


class Fit(FitRecord):
    """A fitted game, as `fit` returns it. Printing it shows a compact table; `FitRecord` lists its attributes."""

    def predict(
        self,
        data: Source | Observations,
        interval: float | None = None,
        *,
        forecast_interval: float | None = None,
        newcomers: Newcomers = "refuse",
    ) -> pd.DataFrame:
        """The rows of `data`, in order, with the equilibrium in `predicted`. No row's own play is read.

        Periods later than the fitted ones are played under the hidden shocks forecast for their horizon. A fit in
        money adds the game's outcomes, such as `predicted_price`.

        Args:
            data: the rows to predict.
            interval: a level such as 0.9, for `low` and `high`, which bound the error that the coefficients cause.
            forecast_interval: a level for `forecast_low` and `forecast_high`, which bound what will be observed.
            newcomers: "typical" gives unknown firms their market's typical parameters, and marks them in `newcomer`.
        """
        return asking(self, lambda fit: prediction.predict(fit, data, interval, forecast_interval, newcomers), data)

    def shocks(self, data: Source | Observations | None = None) -> pd.DataFrame:
        """The hidden shocks of the last fitted periods, or of observed `data`. It has no rows if the fit found none.

        The columns are `period`, the action's labels, `shock` ("demand" or "cost") and `estimate`.
        """
        return shocks.shocks(self, data)

    def counterfactual(
        self,
        data: Source | Observations,
        *,
        baseline: Source | Observations | None = None,
        exit: str | Sequence[str] = (),
        merge: Sequence[str] | Sequence[Sequence[str]] = (),
        tax: float | str | None = None,
        interval: float | None = None,
        saving: float = 0.0,
        shocks: OwnShocks = "auto",
    ) -> Counterfactual:
        """The equilibrium of `data` with these changes, beside the baseline's without them.

        Args:
            data: the rows to predict.
            baseline: the table before you changed it, with the same periods. By default `data` itself.
            exit: firms that leave all their markets.
            merge: firms that maximise their joint profit, as ["A", "B"]; or several such lists.
            tax: what firms pay on each unit, or the column that holds it. Negative for a subsidy.
            interval: a level such as 0.9, for intervals on the equilibrium and on each change.
            saving: the share of their marginal costs that merging firms save, such as 0.05.
            shocks: "observed" keeps the shocks that the baseline's own play implies, so that the baseline is what
                happened. "auto" does so if the fit has hidden shocks, and "none" never.
        """
        changes = baseline, exit, merge, tax, saving, shocks
        return asking(self, lambda fit: answer(fit, Scenario.of(fit, data, *changes), interval), data, baseline)

    def design(
        self,
        data: Source | Observations,
        lever: LeverName | None = None,
        per: Per | None = None,
        objective: ObjectiveName | Custom | None = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        only: str | None = None,
        roads: Sequence[tuple[int, int]] = (),
        damage: str | None = None,
        damage_price: float = 1.0,
        budget: float | None = None,
        max_quantity: float | None = None,
        max_damage: float | None = None,
        shocks: OwnShocks = "auto",
        interval: float = 0.9,
        starts: int = 8,
        evaluations: int | None = None,
        on_step: Callable[[str], object] = lambda stage: None,
    ) -> Policy:
        """The tax, cap or toll that is best over the periods of `data`, in the mean over the fit's uncertainty.

        Args:
            lever, per: what to set, and which rows share a value. By default a tax for all, or a toll by link.
            objective: by default total surplus, or travel time. Or a function to maximise, from the outcome's
                tensors by name, each [periods, links], to one number.
            lower, upper: bounds on each value. A toll is at least 0 unless `lower` says otherwise.
            only, roads: a column that is 1 in the rows that the lever applies to; the links (from, to) to toll.
            damage, damage_price: the column of the damage that a unit does, and what surplus is charged for it.
            budget, max_quantity, max_damage: limits on net subsidies and on those totals, as means per period.
            shocks: whether observed periods keep their own hidden shocks, as in `counterfactual`.
            interval: the level of the intervals, which a fit without uncertainty goes without.
            starts, evaluations: the most starts and policies to try. By default, as many policies as the size allows.
            on_step: called with the stage in words, as the work goes on.
        """
        limits = budget, max_quantity, max_damage
        question = Question.of(self, lever, per, objective, (lower, upper), only, roads, damage, damage_price, *limits)
        return designer.design(self, data, question, shocks, interval, starts, evaluations, on_step)

    def parameters(self, interval: float = 0.9) -> pd.DataFrame:
        """One row per coefficient: its labels, estimate, standard error and interval, and whether it is identified."""
        return tables.parameters(self, interval)

    def markups(self, data: Source | Observations, interval: float | None = None) -> pd.DataFrame:
        """The observed rows, in order, with `marginal_cost`, `markup` (the price less that) and own `elasticity`.

        An `interval` such as 0.9 adds the ends of each, as in `markup_low` and `markup_high`.
        """
        return asking(self, lambda fit: markups.markups(fit, data, interval), data)

    def substitution(
        self,
        data: Source | Observations,
        market: str | None = None,
        period: str | None = None,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """For each pair of a market's products, the `elasticity` of the second's sales to the first's price, and the
        `diversion` ratio from the first to the second. By default in the last period. `interval` is as above."""
        return asking(self, lambda fit: markups.substitution(fit, data, market, period, interval), data)

    def deviations(self, data: Source | Observations) -> pd.DataFrame:
        """What each player could have gained in each period by deviating alone, largest first."""
        return tables.deviations(self, data)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, whole or not at all."""
        checkpoint.write(path, {"fit": storage.pack(self)})

    @classmethod
    def load(cls, path: str | PathLike[str], game: Game | None = None, network: nn.Module | None = None) -> Fit:
        """Open a checkpoint or a run folder. No code in it is run, so pass your own game or network again."""
        with checkpoint.opened(path) as contents:
            return cls(**storage.unpack(contents["fit"], game, network))

    def __repr__(self) -> str:
        return tables.summary(self)
