"""A learner's forecaster, kept up to date between its updates."""

from __future__ import annotations

from torchgames.estimators.online import window
from torchgames.estimators.online.tracker import Tracker
from torchgames.results.record import FitRecord

RELEARN = 32  # the forecaster's weights are learned anew whenever the periods have grown by one part in so many


class Outlook:
    """A cache: what it gives depends on the tracker's state alone, so it is not stored."""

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
        pending, (coefficients, history, learned) = tracker.schedule.pending, self._basis
        due = pending - pending % _stride(tracker)
        if (
            not self._fit
            or coefficients is not tracker.coefficients
            or history is not tracker.history
            or learned != due
        ):
            self._fit = FitRecord(tracker.model(), tracker.estimator.method, history=tracker.remembered(due))
            self._basis, self._taken = (tracker.coefficients, tracker.history, due), due
        forecaster = self._fit.forecaster
        if forecaster and (unseen := pending - self._taken):
            batch = window.joined(tracker.pending[-unseen:]).take(slice(-unseen, None))
            self._fit.forecaster, self._taken = forecaster.after(batch, tracker.labels[-unseen:]), pending
        return self._fit


def _stride(tracker: Tracker) -> int:
    return max((tracker.schedule.periods - tracker.schedule.pending) // RELEARN, 1)
