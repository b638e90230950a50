"""What a fit found, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import pandas as pd
from torch import Tensor, nn

from torchgames.data.batch import Observations
from torchgames.data.table import Source
from torchgames.games.base import Game
from torchgames.model import InverseGame
from torchgames.results import checkpoint, prediction, storage, tables
from torchgames.results.uncertainty import Uncertainty
from torchgames.results.what_if.answer import answer
from torchgames.results.what_if.counterfactual import Counterfactual
from torchgames.results.what_if.scenario import Scenario


@dataclass(eq=False, repr=False)
class Fit:
    """A fitted game. Printing it shows a compact table.

    Attributes:
        model: the fitted model, ready for the losses. Train a copy of it, or the rest goes stale.
        method: the estimator that produced it.
        statistics: such as the number of periods, and whether the estimator converged.
        warnings: what not to take at face value, in plain words.
        in_money: whether the coefficients are in the user's units, rather than on an arbitrary scale.
        uncertainty: draws of the estimation error, if the method gives them.
        unidentified: for each coefficient, why the data do not pin it, or "" if they do. None if not assessed.
        memory: what an online learner needs to go on from here, as plain data and tensors.
    """

    model: InverseGame
    method: str
    statistics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    in_money: bool = False
    uncertainty: Uncertainty | None = None
    unidentified: list[str] | None = None
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def game(self) -> Game:
        return self.model.game

    @property
    def coefficients(self) -> Tensor:
        """In the game's own layout, [coefficients]. `parameters` shows them as users read them."""
        return self.model.coefficients().detach()

    def predict(self, data: Source | Observations, interval: float | None = None) -> pd.DataFrame:
        """The rows of `data`, in order, with the equilibrium in `predicted`.

        A fit in money adds the game's outcomes, such as `predicted_price`. With a level such as 0.9 for `interval`,
        `low` and `high` bound the equilibrium itself, not a noisy observation of it.
        """
        return prediction.predict(self, data, interval)

    def counterfactual(
        self,
        data: Source | Observations,
        *,
        baseline: Source | Observations | None = None,
        exit: str | Sequence[str] = (),
        merge: Sequence[str] | Sequence[Sequence[str]] = (),
        tax: float | str | None = None,
        interval: float | None = None,
    ) -> Counterfactual:
        """The equilibrium of `data` with these changes, beside the baseline's without them.

        Args:
            data: the rows to predict.
            baseline: the table before you changed it, with the same periods. By default `data` itself.
            exit: firms that leave all their markets.
            merge: firms that maximise their joint profit, as ["A", "B"]; or several such lists.
            tax: what firms pay on each unit, or the column that holds it. Negative for a subsidy.
            interval: a level such as 0.9, for intervals on the equilibrium and on each change.
        """
        return answer(self, Scenario.of(self, data, baseline, exit, merge, tax), interval)

    def parameters(self, interval: float = 0.9) -> pd.DataFrame:
        """One row per coefficient: its labels, estimate, standard error and interval, and whether it is identified."""
        return tables.parameters(self, interval)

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
