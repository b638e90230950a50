"""The errors of a model and its baselines on the same observations, and what they say."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchgames.results.what_if.counterfactual import number

FORECASTERS = {
    "model": "this model",
    "regression": "a regression with lags",
    "short_regression": "a regression with one lag",
    "last": "the last value",
    "smoothing": "exponential smoothing",
    "share": "the last share of capacity",
    "line": "a line per link",
    "mean": "each link's mean",
}
TIE = 0.005  # errors within this share of each other count as equal
ROUNDING = 1e-6  # and so do errors below this share of the largest


@dataclass
class Scores:
    """Each forecaster's summed `squares`, over the `count` observations in `periods` periods that all forecast."""

    squares: dict[str, float] = field(default_factory=dict)
    count: int = 0
    periods: int = 0

    def add(self, forecasts: Mapping[str, np.ndarray], actual: np.ndarray) -> None:
        """All are [periods, links], with NaN for what is not known."""
        errors = np.stack(list(forecasts.values())) - actual
        scored = np.isfinite(errors).all(0)
        with np.errstate(over="ignore"):
            for name, total in zip(forecasts, np.square(errors[:, scored]).sum(1), strict=True):
                self.squares[name] = self.squares.get(name, 0.0) + float(total)
        self.count, self.periods = self.count + int(scored.sum()), self.periods + int(scored.any(1).sum())

    def metrics(self) -> dict[str, Any]:
        """A section of metrics.json, which is empty if nothing was scored. Without capacities, a share is left out."""
        if not self.count:
            return {}
        errors = {
            f"{name}_rmse": math.sqrt(self.squares[name] / self.count) for name in FORECASTERS if name in self.squares
        }
        if "last_rmse" in errors and math.isclose(errors.get("share_rmse", 0.0), errors["last_rmse"]):
            errors.pop("share_rmse", None)
        comparison = Comparison.of(errors)
        verdict = {"best_baseline": comparison.rival, "baseline_wins": comparison.lost} if comparison else {}
        return {"periods": self.periods, **errors, **verdict}


class Comparison(NamedTuple):
    """The root mean squared `errors` by forecaster, and the `rival`: the baseline with the least."""

    errors: dict[str, float]
    rival: str

    @classmethod
    def of(cls, section: Mapping[str, Any] | None) -> Comparison | None:
        """From a section of metrics.json. None unless it scores the model and a baseline."""
        given = {name: (section or {}).get(f"{name}_rmse") for name in FORECASTERS}
        errors = {name: error for name, error in given.items() if error is not None and math.isfinite(error)}
        rivals = [name for name in errors if name != "model"]
        return cls(errors, min(rivals, key=errors.__getitem__)) if rivals and "model" in errors else None

    @property
    def tied(self) -> bool:
        rounding = ROUNDING * sorted(self.errors.values())[-2 if len(self.errors) > 2 else -1]
        return math.isclose(self.errors["model"], self.errors[self.rival], rel_tol=TIE, abs_tol=rounding)

    @property
    def lost(self) -> bool:
        return not self.tied and self.errors["model"] > self.errors[self.rival]

    def verdict(self, setting: str) -> str:
        """A sentence, for a `setting` such as "one step ahead"."""
        own, best, rival = self.errors["model"], self.errors[self.rival], FORECASTERS[self.rival]
        errors = f"{number(own)} against {number(best)}"
        if self.lost:
            excess = f"{own / best - 1:.1%} larger" if own < 10 * best else "far larger"
            return f"A baseline wins {setting}: the model's error is {excess} than that of {rival} ({errors})."
        gap = "about the same as" if self.tied else f"{1 - own / best:.1%} below"
        return f"{setting.capitalize()}, the model's error is {gap} that of the best baseline, {rival} ({errors})."
