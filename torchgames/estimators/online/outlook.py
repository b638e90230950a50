"""A learner's forecaster, kept up to date between its updates."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchgames.estimators.online import window
from torchgames.estimators.online.tracker import Tracker
from torchgames.forecasting.history import MAX_PERIODS
from torchgames.results.record import FitRecord

# The forecaster's weights are learned anew whenever the periods have grown by one part in so many: while its history
# fills, and once that is full or has shown no shocks.
RELEARN, RELEARN_LATER = 32, 4
FEW_PERIODS = 64


class Outlook:
    """A cache: what it gives depends on the tracker's state alone, so it is not stored.

    Attributes:
        coefficients: of the estimate that it last gave.
    """

    coefficients: Tensor

    def __init__(self) -> None:
        self._basis: tuple[object, object, int] = (None, None, 0)
        self._fit: FitRecord | None = None
        self._taken = 0

    def room(self, tracker: Tracker) -> int:
        """How many more periods share the present weights."""
        stride = _stride(tracker)
        return stride - tracker.schedule.pending % stride

    def of(self, tracker: Tracker) -> FitRecord:
        """The estimate, with a forecaster that has seen every period taken. Its history may lag behind that."""
        assert tracker.coefficients is not None
        pending, (coefficients, basis, learned) = tracker.schedule.pending, self._basis
        due = pending - pending % _stride(tracker)
        if not self._fit or coefficients is not tracker.coefficients or basis is not tracker.history or learned != due:
            history, self.coefficients = tracker.remembered(due), tracker.coefficients
            if history and due and tracker.patient:
                self.coefficients = tracker.provisional(history, due)
            model = replace(tracker, coefficients=self.coefficients).model()
            self._fit = FitRecord(model, tracker.estimator.method, history=history)
            self._basis, self._taken = (tracker.coefficients, tracker.history, due), due
        forecaster = self._fit.forecaster
        if forecaster and (unseen := pending - self._taken):
            batch = tracker.pending[-1]
            if len(batch.action) != unseen:
                batch = window.joined(tracker.pending[-unseen:]).take(slice(-unseen, None))
            self._fit.forecaster, self._taken = forecaster.after(batch, tracker.labels[-unseen:]), pending
        return self._fit


def _stride(tracker: Tracker) -> int:
    periods = tracker.schedule.periods - tracker.schedule.pending
    often = periods < (MAX_PERIODS if tracker.persistent else FEW_PERIODS)
    stride = periods // (RELEARN if often else RELEARN_LATER)
    return max(min(stride, int(tracker.schedule.freshness)) if tracker.patient else stride, 1)
