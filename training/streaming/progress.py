"""From pieces of the input to a learner that has predicted, and then learned, every complete period."""

from __future__ import annotations

import copy
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import torchgames as tg
from torchgames.data.cells import Cells, Column
from torchgames.data.chronology import Chronology
from torchgames.data.dates import Order
from torchgames.data.periods import timeline
from torchgames.data.table import Table
from torchgames.data.table_format import quoted
from torchgames.data.totals import LABELS
from torchgames.estimators.online.learner import action_labels, links, recent
from training.monitor import losses
from training.streaming.parsing import Piece, Reject
from training.streaming.periods import LATE, OutOfOrder, Periods
from training.streaming.scoring import Contest
from training.streaming.screening import LINE, ROW, Screen, rejected, unpacked

LABELS_KEPT = 2048  # as many periods as a learner may hold
NOTES_KEPT = 100
_MOVED = re.compile(r".*?: ([\d,]+) (.* were moved .*)")


class _MissingColumn(tg.InputError):
    """No row is to blame."""


class _Rows(Table):
    """A table that remembers which row a game's reader first points at, which is the one that it refuses."""

    def __init__(self, rows: pa.Table, name: str, dates: Order | None) -> None:
        columns = [column for column in rows.column_names if column not in (LINE, ROW)]
        names = {x: unpacked(rows[x]) for x in columns if pa.types.is_dictionary(rows[x].type)}
        cells = [Column.from_arrow(rows[column]) for column in columns]
        super().__init__(Cells(name, columns, cells, np.arange(len(rows))), columns, tg.TableFormat(dates=dates))
        self.lines, self.blamed, self._names = rows[LINE], list[int](), names

    def where(self, row: int) -> str:
        self.blamed.append(int(row if self._rows is None else self._rows[row]))
        return f"line {self.lines[self.blamed[-1]].as_py()}"

    def periods(self) -> Chronology:
        """As they arrived, so that a mistyped label is not moved by as far as the rows at hand happen to reach."""
        period, found = self.distinct("period")
        given = [label for (label,) in found]
        return Chronology(period, timeline(given, self._format.dates).labels, given)

    def require(self, *columns: str) -> None:
        try:
            super().require(*columns)
        except tg.InputError as error:
            raise _MissingColumn(str(error)) from None


@dataclass
class Tally:
    """What has happened so far, as plain data.

    Attributes:
        labels: those of the last periods learned.
        sums: of the squared errors of the predictions and their `count`, and of the losses and their `periods`.
        changes: the learner's, each with the `label` of its period.
        totals: the (column, name) of the rows that were found to sum the others.
        notes: warnings. `moved` counts the values of those that say how many were moved into their bounds.
    """

    labels: list[str] = field(default_factory=list)
    rejected: int = 0
    late: int = 0
    sums: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("squares", "count", "sub", "vi", "periods"), 0.0)
    )
    changes: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    moved: dict[str, int] = field(default_factory=dict)
    totals: list[tuple[str, str]] = field(default_factory=list)

    def note(self, message: str) -> None:
        if moved := _MOVED.fullmatch(message):
            self.moved[moved[2]] = self.moved.get(moved[2], 0) + int(moved[1].replace(",", ""))
        elif message not in self.notes and len(self.notes) < NOTES_KEPT:
            self.notes.append(message)


@dataclass
class Progress:
    """All that a checkpoint records of the learning. `rejects` and `points` wait to be written.

    Attributes:
        points: for TensorBoard, the count of periods and the scalars at it.
    """

    learner: tg.OnlineLearner
    screen: Screen
    periods: Periods = field(default_factory=Periods)
    tally: Tally = field(default_factory=Tally)
    contest: Contest = field(default_factory=Contest)
    rejects: list[tuple[str, Reject]] = field(default_factory=list)
    points: list[tuple[int, Mapping[str, float]]] = field(default_factory=list)
    name: str = "the input"

    def copy(self) -> Progress:
        periods = replace(self.periods, closed=dict(self.periods.closed))
        learner, screen, tally, contest = copy.deepcopy((self.learner, self.screen, self.tally, self.contest))
        return Progress(learner, screen, periods, tally, contest, name=self.name)

    def take(self, piece: Piece, unfinished: int = 0) -> None:
        """`unfinished` is a line that has no end yet. It is used if it is sound, and else not held against it."""
        self.name, first = piece.cells.name, self.periods.first
        rows, faulty, ignored = self.screen.rows(piece)
        if piece.opens and first is not None and rows["period"][:1].to_pylist() == [first]:
            raise tg.InputError(
                f"{self.name} starts again at period {quoted(first)}, but is not what this run learned from. "
                "Give only the new periods, or choose another --out to start over."
            )
        try:
            complete, misplaced = self.periods.add(
                rows, self.screen.schema.keys, self.screen.format.dates, piece.whole, links(self.learner)
            )
        except OutOfOrder as error:
            raise tg.InputError(f"{self.name}, {error}") from None
        rejects = sorted([*faulty, *misplaced])
        if rejects and rejects[-1].line == unfinished:
            self.tally.note(f"Line {unfinished:,} of {self.name} waits for its end; as it is, {rejects[-1].reason}.")
        self._reject([reject for reject in rejects if reject.line != unfinished])
        if len(complete):
            self._learn(complete, ignored)

    def learn_open(self) -> None:
        """Take the period that is still open for complete."""
        if self.periods.open is not None:
            self._learn(self.periods.open, [])

    def label_changes(self, changes: Iterable[Mapping[str, Any]]) -> None:
        tally = self.tally
        for change in changes:
            if not tally.changes or change["period"] > tally.changes[-1]["period"]:
                label = tally.labels[max(change["period"] - self.learner.periods - 1, -len(tally.labels))]
                tally.changes = [*tally.changes[1 - NOTES_KEPT :], {**change, "label": label}]
                self.points.append((self.learner.periods, {"change": float(change["period"])}))

    def _learn(self, rows: pa.Table, ignored: list[str]) -> None:
        """What the game's reader refuses is narrowed down to one period, and there to one row if it names one."""
        rows = self._without_totals(rows)
        while len(rows):
            table, before = _Rows(rows, self.name, self.periods.dates), self.learner.periods
            labels, known = table.encoded("period").names.tolist(), links(self.learner)
            try:
                with warnings.catch_warnings(record=True) as caught:
                    self.learner.learn_many(table, partial(self._score, labels, before))
            except (tg.InputError, tg.SolverError) as error:
                if isinstance(error, _MissingColumn) or self.learner.periods != before:
                    raise
                if table.blamed:
                    keep = np.arange(len(rows)) != table.blamed[0]
                    self._reject(rejected(rows.filter(~keep), [str(error).partition(": ")[2]]))
                    rows = rows.filter(keep)
                elif len(labels) > 1:
                    half = int((table.encoded("period").codes == len(labels) // 2).argmax())
                    self._learn(rows[:half], ignored)
                    rows = rows[half:]
                else:
                    return self._reject(rejected(rows, [str(error)] * len(rows)))
            else:
                self.tally.labels += labels
                self.label_changes(self.learner.changes)
                del self.tally.labels[:-LABELS_KEPT]
                for firm, market, *product in links(self.learner)[len(known) or _first_period_rows(rows) :]:
                    who = "".join(f"product {quoted(name)} of the " for name in product) + f"firm {quoted(firm)}"
                    self.tally.note(f"The {who} is new in the market {quoted(market)}, and has joined.")
                for warning in caught:
                    self.tally.note(str(warning.message))
                if unused := [*(column for column in table.columns if column not in table.used), *ignored]:
                    self.tally.note(f"Ignored the columns {', '.join(unused)}.")
                return None
        return None

    def _without_totals(self, rows: pa.Table) -> pa.Table:
        """A name is judged by the rows at hand when it first comes, and stays a total or a player from then on."""
        joined = action_labels(self.learner)
        judged = {*self.tally.totals, *((column, name) for column, names in joined.items() for name in names)}
        present = ((x, name) for x in LABELS if x in rows.column_names for name in unpacked(rows[x]).names)
        found = (
            []
            if judged.issuperset(present)
            else _Rows(rows, self.name, None).find_totals(self.screen.schema.action, {})
        )
        for column, name, _ in found:
            if (column, name) not in judged:
                self.tally.totals.append((column, name))
                self.tally.note(f"The rows of the {column} {quoted(name)} are left out, as a total of the others.")
        for column, name in self.tally.totals:
            rows = rows.filter(pc.not_equal(rows[column], name)) if column in rows.column_names else rows
        return rows

    def _reject(self, rejects: list[Reject]) -> None:
        self.rejects += [(self.name, reject) for reject in rejects]
        self.tally.rejected += len(rejects)
        self.tally.late += sum(reject.reason.startswith(f"{LATE}:") for reject in rejects)

    def _score(self, labels: list[str], before: int, model: tg.InverseGame, batch: tg.Batch, count: int) -> None:
        """`labels` are those of the rows at hand, which follow `before` periods. `batch` ends at period `count`."""
        game, periods = model.game, len(batch.action)
        start = count - before - periods
        if not self.contest.baselines.count and (held := recent(self.learner)) is not None and len(held.action):
            self.contest.warm_up(game, held, [*self.tally.labels, *labels[:start]][-len(held.action) :])
        with suppress(tg.SolverError):  # the learner meets the same trouble, and reports it
            feasible, predicted = game.feasible_set(batch.context), model(batch.context)
            given, batch = batch, self.contest.tamed(batch, predicted)
            if len(wild := (batch.action.isnan() & ~given.action.isnan()).nonzero()):
                self.tally.note(
                    f"In period {quoted(labels[start + int(wild[0, 0])])}, a {game.action_name} of "
                    f"{float(given.action[*wild[0]]):.6g} lies far beyond all before it, so it is left out of the "
                    "reported errors; check for a typo."
                )
            self.contest.score(game, batch, labels[start : start + periods], predicted)
            errors = (predicted - batch.action)[(feasible.lower < feasible.upper) & ~batch.action.isnan()]
            unshocked = {name: values for name, values in batch.context.items() if name not in game.hidden_shocks}
            squares, loss = float(errors.square().sum()), losses(model, batch._replace(context=unshocked))
            if len(errors) and math.isfinite(squares + sum(loss.values())):
                totals = {name: periods * value for name, value in (loss | {"periods": 1}).items()}
                for name, value in (totals | {"squares": squares, "count": len(errors)}).items():
                    self.tally.sums[name] += value
                scalars = {f"loss/{name}": value for name, value in loss.items()}
                self.points.append((count, scalars | {"error/prediction": math.sqrt(squares / len(errors))}))


def _first_period_rows(rows: pa.Table) -> int:
    return int((unpacked(rows["period"]).codes == 0).sum())
