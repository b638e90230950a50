"""What an online learner does with tensors: it gathers a block, looks for a change, updates, and archives."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.estimators.fitting import choose_method
from torchgames.estimators.online import entry, window
from torchgames.estimators.online.changes import Detector
from torchgames.estimators.online.gradient import Gradient
from torchgames.estimators.online.recursive import Recursive
from torchgames.estimators.online.schedule import PATIENCE, REFIT_GROWTH, Schedule
from torchgames.forecasting.history import MAX_PERIODS, History
from torchgames.games.base import Game
from torchgames.games.growth import Growth, padded
from torchgames.games.layout import market_numbers
from torchgames.likelihood.outliers import varying
from torchgames.model import InverseGame
from torchgames.results.fit import Fit
from torchgames.solvers.jacobian import sum_by

CHANGES_KEPT = 1000
FIRST_WATCHED = 8  # the predictions before this many periods miss too widely to be a baseline
UNUSUAL = 0.75  # a link's presence or absence is unusual if it was otherwise in this share of the recent periods
REVIEW = 32  # the fewest periods between two searches for hidden shocks, each of which looks four times as far back
MOST_FORESEEN = 0.8  # of the last residual. A jump makes residuals persist too, and must still show
TRACE = 0.5  # periods' worth of the archive that outlive a change, for the sake of those who are absent now
TRACE_NOISE = 0.2  # it counts as at least this noisy, or exact data from before would outweigh all that follows


@dataclass
class Tracker:
    """All of a learner's state. Tensors in it are replaced and never changed, so a shallow copy is a snapshot.

    Attributes:
        committed, shapes: the coefficients, and the shapes of the game's buffers, when periods were last archived.
        coefficients: None until something has been learned.
        recent: the last periods that an update has seen.
        pending, labels: those that none has, and their labels.
        history: as `recent`, but longer, for forecasts.
        shocks: whether to look for hidden shocks.
        outcomes: those that have been seen to vary.
    """

    game: Game
    estimator: Recursive | Gradient
    schedule: Schedule
    detector: Detector
    committed: Tensor
    shapes: dict[str, list[int]] = field(default_factory=dict)
    coefficients: Tensor | None = None
    recent: Batch | None = None
    pending: list[Batch] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)
    changes: list[dict[str, Any]] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    history: History | None = None
    shocks: bool = True

    estimators: ClassVar[dict[str, Any]] = {kind.method: kind for kind in (Recursive, Gradient)}

    @classmethod
    def cold(cls, game: Game, method: str, half_life: float | None, shocks: bool) -> Tracker:
        estimator, detector = cls.estimators[method].cold(game), Detector.fresh(game.action_scale)
        return cls(game, estimator, Schedule(half_life), detector, torch.zeros_like(game.positive), shocks=shocks)

    @classmethod
    def after(cls, fit: Fit, method: str, half_life: float | None, shocks: bool) -> Tracker:
        periods = int(fit.statistics.get("periods", 1))
        tracker = cls.cold(fit.game, method, half_life, shocks)
        tracker.history = fit.history and fit.history._replace(shocks=shocks)
        tracker.estimator, tracker.coefficients = cls.estimators[method].after(fit), fit.coefficients
        tracker.schedule = Schedule(half_life, periods, age=periods, buffered=periods)
        tracker.outcomes = list(fit.memory.get("outcomes", ()))
        tracker._commit()
        return tracker

    def snapshot(self) -> Tracker:
        parts = ("estimator", "schedule", "detector", "pending", "labels", "changes")
        return replace(self, **{name: copy.copy(getattr(self, name)) for name in parts})

    def model(self) -> InverseGame:
        return InverseGame(self.game, start=self.coefficients)

    def room(self) -> int:
        return self.schedule.room(len(self.game.owner), self.patient)

    @property
    def patient(self) -> bool:
        """Whether blocks outlast a short half-life, which is quicker. `provisional` then fills in between them."""
        return (
            isinstance(self.estimator, Recursive) and not self.schedule.warming and self.schedule.freshness < PATIENCE
        )

    @property
    def persistent(self) -> bool:
        """Whether the residuals may persist, for all that the estimator knows."""
        return self.shocks and (not isinstance(self.estimator, Recursive) or self._persistence > 0)

    @property
    def _persistence(self) -> float:
        return self.estimator.dependence.persistence if isinstance(self.estimator, Recursive) else 0.0

    def provisional(self, history: History, count: int) -> Tensor:
        """The coefficients after a step on the history's last `count` periods, which are pending. Nothing changes."""
        estimator = copy.copy(self.estimator)
        assert isinstance(estimator, Recursive) and self.coefficients is not None
        estimator.discount(self.schedule.decay(count))
        estimator.couple(self.game, self.coefficients, history, count, review=0)
        try:
            found = estimator.step(
                self.game, self.coefficients, window.last(history.batch, count), count, None, self._fading
            )
        except (InputError, SolverError):  # the block's own update will report it
            return self.coefficients
        return found if found.isfinite().all() else self.coefficients

    @property
    def _fading(self) -> float:
        """The factor on a period's weight within a block, for each period that follows it."""
        return self.schedule.decay(1) if self.patient else 1.0

    def held(self) -> Batch | None:
        """The recent periods and the pending ones."""
        parts = self.pending if self.recent is None else [self.recent, *self.pending]
        return window.joined(parts) if parts else None

    def usable(self, count: int | None = None) -> Batch:
        """The recent periods, or the last `count` of them, with only the outcomes that have been seen to vary."""
        assert self.recent is not None
        batch = window.last(self.recent, len(self.recent.action) if count is None else count)
        return batch._replace(outcomes={name: x for name, x in batch.outcomes.items() if name in self.outcomes})

    def remembered(self, pending: int = 0) -> History | None:
        """The history and so many pending periods, with only the outcomes that have been seen to vary."""
        history = self.history
        if pending:
            batch = window.joined(self.pending).take(slice(pending))
            history = window.extended(history, [batch], self.labels[:pending], self.shocks)
        if history is None:
            return None
        outcomes = {name: values for name, values in history.batch.outcomes.items() if name in self.outcomes}
        return history._replace(batch=history.batch._replace(outcomes=outcomes))

    def take(self, batch: Batch, labels: Sequence[str]) -> None:
        """Add at most `room` periods."""
        self.pending.append(batch)
        self.labels += labels
        self.schedule.take(len(batch.action))
        if self.room() <= 0:
            self.update()

    def update(self, commit: bool = False) -> None:
        """Learn from the pending periods. With `commit`, archive all there are.

        A few periods may lead to a game without an equilibrium, so after a failure they wait for more to join them.
        Those that still fail when the window is full are left out.
        """
        before = self.snapshot()
        try:
            self._update(commit)
        except (InputError, SolverError) as error:
            vars(self).update(vars(before))
            schedule, held = self.schedule, self.held()
            refused = isinstance(error, InputError) and self.coefficients is None
            history = window.extended(self.history, self.pending, self.labels, self.shocks)
            self.pending, self.labels, schedule.pending = [], [], 0
            periods = f"The periods {schedule.periods - schedule.buffered + 1:,} to {schedule.periods:,}"
            if schedule.warming and schedule.buffered < schedule.window(len(self.game.owner)) and not refused:
                self.recent, self.history, schedule.next_refit = held, history, 1
                if not commit:
                    return
            else:
                if schedule.warming and self.recent is not None:  # the culprit may be any of them
                    self.recent, self.history = self.recent.take(slice(0)), None
                schedule.buffered = 0
            if refused:
                raise
            warnings.warn(f"{periods} could not be learned from: {error}", FitWarning, stacklevel=2)

    def grow(self, stage: entry.Stage) -> None:
        """Move to the larger game of `stage`. A newcomer starts a warm-up, unless it can share one."""
        sharing = self.schedule.warming and 2 * self.schedule.buffered < self.schedule.window(len(self.game.owner))
        if self.schedule.pending if sharing else self.schedule.buffered:
            self.update(commit=not sharing)
        self._widen(stage.game, stage)
        if sharing:
            self.schedule.admit()
        else:
            self.schedule.restart(0)

    def _widen(self, larger: Game, stage: entry.Stage) -> None:
        assert stage.absent is not None
        growth = Growth(self.game, larger)
        pad = partial(padded, larger=growth.game, later=stage.batch.context, absent=stage.absent)
        self.estimator.grow(growth)
        self.game, self.committed = growth.game, growth.embed(self.committed, False)
        self.coefficients = None if self.coefficients is None else growth.typical(self.coefficients)
        self.recent, self.pending = self.recent and pad(self.recent), list(map(pad, self.pending))
        self.history = self.history and self.history._replace(batch=pad(self.history.batch))
        self.detector = self.detector.widened(len(self.game.owner))

    def _update(self, commit: bool) -> None:
        schedule, recent, size = self.schedule, self.held(), self.schedule.window(len(self.game.owner))
        assert recent is not None
        new, decay = schedule.pending, schedule.decay(schedule.pending)
        watched = new and self.coefficients is not None and schedule.periods - new >= FIRST_WATCHED
        following = self._watch(recent, new) if watched else None
        if following and schedule.half_life:
            trace = TRACE * min(self.estimator.quietest(self.game, recent) / TRACE_NOISE, 1) ** 2
            recent, decay = window.last(recent, following), trace / max(schedule.archived, trace)
            schedule.buffered = len(recent.action)
            schedule.restart(schedule.buffered)
        self.estimator.discount(decay)
        schedule.archived *= decay
        self.history = window.extended(self.history, self.pending, self.labels, self.shocks)
        self.recent = window.last(recent, max(size, schedule.buffered))
        self.pending, self.labels, schedule.pending = [], [], 0
        newly = varying(self.recent).difference(self.outcomes)  # a constant outcome cannot set a scale
        self.outcomes = sorted({*self.outcomes, *newly})
        buffered = self.usable(schedule.buffered)
        if self.coefficients is None and not buffered.action.nan_to_num().any():
            schedule.buffered = min(schedule.buffered, size - 1)  # idle periods alone tell no units
            return
        if newly and self.estimator.method == "likelihood":
            schedule.restart(schedule.age if schedule.warming else new)
        commit = commit or not schedule.warming or schedule.buffered >= size
        seed = schedule.periods if commit else None
        refitting = schedule.warming and (commit or schedule.age >= schedule.next_refit)
        if self.shocks and self.coefficients is not None and (history := self.remembered()):
            interval = REVIEW * (1 if schedule.half_life else 2 ** min(schedule.age // MAX_PERIODS, 7))
            due = refitting or schedule.periods % interval < new
            review = max(schedule.buffered, min(schedule.age, 4 * REVIEW)) * due
            self.estimator.couple(self.game, self.coefficients, history, schedule.buffered, review)
        if refitting:
            self._recalibrate(buffered)
            self._refit(buffered, seed)
            schedule.next_refit = REFIT_GROWTH * max(schedule.age, 1)
        elif following or self.coefficients is None:
            self._refit(buffered, seed)
        else:
            self.coefficients = self.estimator.step(self.game, self.coefficients, buffered, new, seed, self._fading)
        assert self.coefficients is not None
        if not self.coefficients.isfinite().all():
            raise SolverError("the estimate is not finite")
        if commit:
            self._commit()

    def _watch(self, recent: Batch, new: int) -> int | None:
        """After a change in the `new` periods, how many of the last follow it.

        A market is not judged while a link's entry or exit is still unusual, as the model has yet to see such play.
        What hidden shocks carry over from the period before is no surprise.
        """
        assert self.coefficients is not None
        game, batch, feasible = self.game, window.last(recent, new + 1), self.game.feasible_set(recent.context)
        present = (feasible.lower < feasible.upper).expand_as(recent.action).to(recent.action)
        unusual = (present[-new:] - present[:-new].mean(0)).abs() > UNUSUAL
        market = market_numbers(game)
        judged = (sum_by(unusual.long(), market, len(market))[:, market] == 0) & (present[-new:] > 0)
        residual = (batch.action - game.equilibrium(self.coefficients, batch.context).action) / game.action_scale
        earlier = residual.roll(1, 0).nan_to_num() * (torch.arange(len(residual), device=residual.device) > 0)[:, None]
        residual = (residual - min(self._persistence, MOST_FORESEEN) * earlier)[-new:]
        found = self.detector.alarm(residual.where(judged, torch.nan), self.schedule.span)
        if found is None:
            return None
        action, following = found
        self.detector = Detector.fresh(game.action_scale)
        labels = {name: str(names[action]) for name, names in game.action_labels.items()}
        change = {"period": self.schedule.periods - following + 1, "action": labels}
        self.changes = [*self.changes[1 - CHANGES_KEPT :], change]
        return following

    def _recalibrate(self, buffered: Batch) -> None:
        if self.recent is not None and self.recent.action.nan_to_num().any():
            kept = self.committed & (not self.estimator.lacks_unit(buffered))
            self.game = entry.recalibrated(self.game, self.usable(), kept, self.shapes)
            choose_method(self.game, self.estimator.method)  # some games know only from their data what they allow

    def _refit(self, buffered: Batch, seed: int | None) -> None:
        start = self.game.centre if self.coefficients is None else self.coefficients
        free = ~self.committed | (self.schedule.archived < 1)
        self.coefficients = self.estimator.refit(self.game, start, buffered, free, seed)

    def _commit(self) -> None:
        schedule = self.schedule
        schedule.archived, schedule.buffered, schedule.next_refit = schedule.archived + schedule.buffered, 0, 0
        self.committed = torch.ones_like(self.committed)
        self.shapes = {name: list(buffer.shape) for name, buffer in self.game.state_dict().items()}
