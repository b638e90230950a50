"""One run of the stream command: read, learn, and save, until the input ends or a signal comes."""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from tqdm import tqdm

import torchgames as tg
from torchgames.data.files import write_text
from torchgames.data.table_format import quoted
from torchgames.data.writing import write_table
from torchgames.estimators.online.learner import recent
from torchgames.results.markups import has_markups
from training import folder
from training.config import config_text
from training.settings.stream import Settings
from training.streaming.outputs import REJECTS, Journal, clear_set_aside, locked, set_aside, write_checkpoint, writing
from training.streaming.parsing import Piece
from training.streaming.progress import Progress
from training.streaming.sources import Source
from training.streaming.state import State, restore
from training.summary import summarise

FIRST_READ, LEAST_READ, MOST_READ = 2**18, 2**12, 2**22  # bytes
READ_SECONDS = 1.0  # reads are sized to take less than this to learn, so that a signal is answered soon
POLL_SECONDS = 0.05
SAVING_SHARE = 0.1  # of the time, at most, unless every read is to be saved


def stream(settings: Settings) -> None:
    if str(settings.data) != "-" and not settings.data.exists():
        raise tg.InputError(f"Cannot read {settings.data}: there is no such file. Check the path.")
    with locked(settings.out), _signals() as received:
        with writing(settings.out):
            session = Session(restore(settings))
        with closing(session.source), closing(session.bar):
            session.run(received)
            session.finish()
    if received and not settings.follow:  # a followed file has no other way to end
        raise SystemExit(128 + received[0])


class Session:
    def __init__(self, state: State) -> None:
        self.settings, self.progress, self.out = state.settings, state.progress, state.settings.out
        settings, learner, labels = self.settings, self.progress.learner, self.progress.tally.labels
        self.source = Source(settings.data, settings.table_format(), settings.follow, state.place)
        self.in_place = state.in_place
        if self.in_place:
            set_aside(self.out)
        self.journal = Journal(self.out, state.rejects_size, learner.periods)
        self.bar = tqdm(desc="learning", unit=" periods", initial=learner.periods, leave=False, disable=None)
        self.started, self.saved_at, self.saving_took, self.unsaved = time.perf_counter(), -math.inf, 0.0, False
        self.announced = {change["period"] for change in self.progress.tally.changes}
        self.noted: set[str] = set()
        if labels:
            self._say(f"Going on after period {quoted(labels[-1])}, with {learner.periods:,} periods learned.")

    def run(self, received: list[int]) -> None:
        limit, every = FIRST_READ, self.settings.checkpoint_every
        while not received and not self.source.ended:
            began, pieces = time.perf_counter(), self.source.read(limit)
            for piece in pieces or ():
                self._take(piece)
            now = time.perf_counter()
            if pieces and not READ_SECONDS / 2 < now - began < READ_SECONDS:
                limit = max(limit // 2, LEAST_READ) if now - began > READ_SECONDS else min(2 * limit, MOST_READ)
            wait = every and max(self.saving_took / SAVING_SHARE, 0 if pieces is None else every)
            if self.unsaved and now - self.saved_at >= wait and not self.source.ended:
                self._save(*self._outlook(idle=pieces is None), idle=pieces is None)
                self.unsaved = pieces is not None  # the open period is looked at once the input pauses
            elif pieces is None:
                time.sleep(POLL_SECONDS)

    def finish(self) -> None:
        from training.report import write_report

        outlook, fit = self._outlook(idle=True)
        metrics = self._save(outlook, fit, idle=True)
        with writing(self.out):
            self._write_journal(outlook)  # beyond the checkpoint, as the last period is read again if the input grows
        if fit is None:
            if self.source.ended:
                found = f"see {self.out / REJECTS}" if outlook.tally.rejected else "it needs a header and rows below it"
                raise tg.InputError(f"{self.source.feed.name} has no period that can be learned from; {found}")
            return
        self.bar.close()
        if (batch := recent(outlook.learner)) is not None and (
            count := min(len(batch.action), len(outlook.tally.labels))
        ):
            observations = tg.Observations(*batch.take(slice(-count, None)), periods=outlook.tally.labels[-count:])
            deviations = None
            with suppress(tg.InputError, tg.SolverError):  # the report says that it has none
                deviations = fit.deviations(observations)
            with writing(self.out):
                write_report(self.out / folder.REPORT, fit, observations, metrics, deviations)
        for message in metrics["warnings"]:
            self._note(message)
        print(summarise(fit, metrics, self.out))

    def _take(self, piece: Piece) -> None:
        progress = self.progress
        progress.take(piece)
        self.unsaved = True
        with writing(self.out):
            self._write_journal(progress)
        self.bar.update(progress.learner.periods - self.bar.n)

    def _outlook(self, idle: bool) -> tuple[Progress, tg.Fit | None]:
        """A copy of the progress that has the last period too, if that looks complete; and its fit."""
        outlook, ended = self.progress.copy(), self.source.ended
        for piece in self.source.tail() if ended else ():
            outlook.take(piece, unfinished=self.source.place.lines + self.source.place.tail.count("\n") + 1)
        periods = outlook.periods
        if ended or (idle and periods.open is not None and len(periods.open) >= periods.usual_rows):
            outlook.learn_open()
        try:
            with warnings.catch_warnings(record=True) as caught:
                fit = outlook.learner.to_fit()
        except tg.InputError:  # nothing has been learned yet
            return outlook, None
        if idle:  # until then, the rows that are waiting may dispel them
            for message in (*(str(warning.message) for warning in caught), *periods.doubts()):
                outlook.tally.note(message)
        outlook.label_changes(fit.statistics.get("changes", ()))
        return outlook, fit

    def _save(self, outlook: Progress, fit: tg.Fit | None, idle: bool) -> dict[str, Any]:
        began = time.perf_counter()
        if fit is None:
            self.saved_at = began
            return {}
        metrics = self._metrics(outlook, fit)
        with writing(self.out):
            if self.in_place:
                clear_set_aside(self.out)
                self.in_place = False
            state = State(self.settings, self.progress, self.source.place, self.journal.synced_size())
            write_checkpoint(self.out, state.contents(fit))
            write_text(self.out / folder.CONFIG, config_text(self.settings))
            write_table(fit.parameters(), self.out / folder.PARAMETERS)
            folder.write_metrics(self.out, metrics)
            if idle:  # a long table, which can wait while periods keep coming
                write_table(fit.shocks(), self.out / folder.SHOCKS)
                if has_markups(fit) and (history := fit.history):
                    latest = tg.Observations(*history.batch, periods=history.periods)
                    write_table(fit.markups(latest).dropna(subset="markup"), self.out / folder.MARKUPS)
        self._announce(outlook)
        self.saved_at = time.perf_counter()
        self.saving_took = self.saved_at - began
        return metrics

    def _metrics(self, progress: Progress, fit: tg.Fit) -> dict[str, Any]:
        tally, sums = progress.tally, progress.tally.sums
        notes = [*tally.notes, *(f"{count:,} {what}" for what, count in tally.moved.items()), *fit.warnings]
        if tally.rejected:
            notes.append(f"{tally.rejected:,} rows were rejected; {self.out / REJECTS} says why.")
        if tally.late:
            notes.append(f"{tally.late:,} of them were late. A stream needs periods in order, each whole and once.")
        return {
            "game": type(fit.game).__name__,
            "method": fit.method,
            "periods": progress.learner.periods,
            "last_period": tally.labels[-1] if tally.labels else None,
            "in_money": fit.in_money,
            "loss": {name: sums[name] / (sums["periods"] or math.nan) for name in ("sub", "vi")},
            "prediction_rmse": math.sqrt(sums["squares"] / (sums["count"] or math.nan)),
            "one_step": progress.contest.scores.metrics(),
            "rejected_rows": tally.rejected,
            "changes": tally.changes,
            "seconds": time.perf_counter() - self.started,
            "warnings": list(dict.fromkeys([*notes, *fit.warnings])),
        }

    def _write_journal(self, progress: Progress) -> None:
        self.journal.reject(progress.rejects)
        self.journal.log(progress.points)
        if progress.rejects and not self.noted & {REJECTS}:
            name, (line, reason, _) = progress.rejects[0]
            self.noted.add(REJECTS)
            self._say(f"note: {name}, line {line}: {reason.rstrip('.')}. Such rows go to {self.out / REJECTS}.")
        progress.rejects, progress.points = [], []
        self._announce(progress)

    def _announce(self, progress: Progress) -> None:
        for message in progress.tally.notes:
            self._note(message)
        for change in progress.tally.changes:
            if change["period"] not in self.announced:
                who = ", ".join(f"{column} {quoted(name)}" for column, name in change["action"].items())
                then = "What came before is forgotten." if self.settings.half_life else "--half-life would adapt to it."
                self._say(f"change: play had changed by period {quoted(change['label'])}, first for {who}. {then}")
        self.announced |= {change["period"] for change in progress.tally.changes}

    def _note(self, message: str) -> None:
        if message not in self.noted:
            self.noted.add(message)
            warnings.warn(message, tg.FitWarning, stacklevel=1)

    def _say(self, message: str) -> None:
        self.bar.write(message, file=sys.stderr)


@contextmanager
def _signals() -> Iterator[list[int]]:
    """SIGINT and SIGTERM only join this list, for the loop to save first. A second one acts as it always does."""
    received: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread}

    def restore_usual() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def receive(number: int, frame: object) -> None:
        received.append(number)
        restore_usual()

    for number in usual:
        signal.signal(number, receive)
    try:
        yield received
    finally:
        restore_usual()
