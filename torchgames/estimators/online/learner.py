"""Learning from periods as they arrive, in constant time and memory."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, cast, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Context, Observations, as_batch
from torchgames.data.periods import times
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.estimators.online import entry, schema, window
from torchgames.estimators.online.joint import JointTracker
from torchgames.estimators.online.networks import Networks, Start
from torchgames.estimators.online.outlook import Outlook
from torchgames.estimators.online.tracker import Tracker
from torchgames.estimators.verdicts import implausibilities, limits_in
from torchgames.forecasting.history import Shocks, wants_shocks
from torchgames.games.base import Game
from torchgames.games.default import DEFAULT_GAME
from torchgames.games.growth import admitting
from torchgames.games.markets.market import Conduct, under_conduct
from torchgames.games.shortcut import Shortcut
from torchgames.likelihood.archive import Memory
from torchgames.model import InverseGame
from torchgames.neural import NeuralGame
from torchgames.results import checkpoint, prediction, storage
from torchgames.results.fit import Fit
from torchgames.results.record import FitRecord

ScoreHook = Callable[[InverseGame, Batch, int], None]

UNLABELLED = "(the next)"


class OnlineLearner:
    """Learns a game period by period, in float64. It starts cold, in any units, or from a fit.

    Periods are gathered into blocks, of one at first and of at most 1,024, and the model moves after each block. The
    result is the same however the periods are split among calls. Given rows, new firms and markets join the game.

    Args:
        start: a game, the class of one that rows describe in full, a `NeuralGame`, or a fit to go on from. It is left
            unchanged. A network is learned together with θ.
        method: "likelihood", in recursive form, or "sub", by exponentiated gradient. By default the first that the
            game has, or that the fit allows. Logit has "gmm", on a rolling window.
        half_life: after this many periods, a period counts half. A change that is noticed ends its weight at once.
        shocks: as for `fit`. By default "auto", or what the fit to go on from had.
        conduct: as for `fit`. A fit to go on from keeps its own.
        neural, lags, hidden, seed: for the built-in networks, as `blocks` and the same names are for `fit_neural`.
    """

    def __init__(
        self,
        start: Start = DEFAULT_GAME,
        *,
        method: str | None = None,
        half_life: float | None = None,
        shocks: Shocks | None = None,
        conduct: Conduct | None = None,
        neural: Sequence[str] = (),
        lags: Sequence[int] = (),
        hidden: Sequence[int] | None = None,
        seed: int = 0,
    ) -> None:
        if half_life is not None and not 1 <= half_life < math.inf:
            raise InputError(f"half_life must be a number of periods, at least 1, not {half_life}")
        self.method, self.half_life = _method_for(start, method), half_life and float(half_life)
        inherited = "none" if isinstance(start, Fit) and start.history and not start.history.shocks else "auto"
        self.shocks: Shocks = shocks or inherited  # type: ignore[assignment]
        if isinstance(start, Fit | NeuralGame) and under_conduct(start.game, conduct) is not start.game:
            raise InputError(f"the fit to go on from has another conduct than {conduct}; leave it out, or start cold")
        start, self._conduct = under_conduct(start, conduct) if isinstance(start, Game) else start, conduct
        self._start, self._outlook, self._shortcut = copy.deepcopy(start), Outlook(), Shortcut()
        self._settings = (self.method, self.half_life, wants_shocks(self.shocks))
        self._tracker: Tracker | None = None
        self._networks = Networks.of(self._start, neural, lags, hidden, seed)
        if self._networks and (joint := self._networks.begin(self._start, *self._settings)):
            self._tracker = joint
        elif isinstance(self._start, Fit):
            self._tracker = schema.TRACKERS[self.method].after(self._start, *self._settings)
        elif isinstance(self._start, Game):
            self._tracker = schema.TRACKERS[self.method].cold(self._start.double(), *self._settings)
        elif not hasattr(start, "from_table"):
            raise InputError(f"rows do not say who plays; pass a game, such as {self._start.__name__}(...)")

    @property
    def periods(self) -> int:
        """How many have been taken, with those of the fit that it started from."""
        return self._tracker.schedule.periods if self._tracker else 0

    @property
    def changes(self) -> list[dict[str, Any]]:
        """Each change in play that was noticed: the `period`, counted from one, by which it had happened, and the
        labels of the `action` that showed it."""
        return copy.deepcopy(self._tracker.changes) if self._tracker else []

    def learn_one(self, period: Batch | Source) -> None:
        """Take one period: its rows, or an item of `Observations`, whose action is [actions]."""
        if isinstance(period, Batch):
            self.learn_many(period.map(lambda values: values[None]))
        elif (
            not self._networks
            and (tracker := self._tracker)
            and (quick := self._shortcut.read(tracker.game, period, observed=True))
        ):
            _doubt_order(tracker, quick.label or "")
            with torch.no_grad():
                tracker.take(quick.batch.like(tracker.game.centre), [quick.label or ""])
        else:
            table = self._one_period(period)
            if self._tracker and len(table):
                _doubt_order(self._tracker, table.periods().labels[0])
            self.learn_many(table)

    @torch.no_grad()
    def learn_many(self, periods: Batch | Observations | Source, before: ScoreHook | None = None) -> None:
        """Take periods in order. If any is refused, none is taken.

        Args:
            periods: rows, or tensors [periods, ...].
            before: called with the model, a run of periods that it has not seen, and the count of periods up to their
                end. Their context holds the shocks forecast for each from those before it, so `model(batch.context)`
                is what `predict_one` would give. It is how to score predictions as you go.
        """
        networks = self._networks
        for stage in self._stages(periods):
            tracker = self._tracker or schema.TRACKERS[self.method].cold(stage.game, *self._settings)
            tracker = self._tracker = networks.admit(tracker, stage.batch.context) if networks else tracker
            if stage.absent is not None:
                tracker.grow(stage)
            done, count, lagged = 0, len(stage.batch.action), networks is not None and networks.lags is not None
            while done < count:
                room = min(tracker.room(), self._outlook.room(tracker)) if before or lagged else tracker.room()
                run = slice(done, done + (networks.room(room) if networks else room))
                part, labels = stage.batch if count == 1 else stage.batch.take(run), stage.labels[run]
                now = self._now(tracker) if (before or lagged) and tracker.coefficients is not None else None
                if networks and lagged:
                    context = networks.learn(tracker, now, part, labels)
                else:
                    context = now.forecaster.along(part, labels) if now and now.forecaster else part.context
                if before and now:
                    before(now.model, part._replace(context=context), self.periods + len(labels))
                tracker.take(part, labels)
                done += len(labels)

    @overload
    def predict_one(self, period: Batch | Context) -> Tensor: ...
    @overload
    def predict_one(self, period: Source, *, forecast_interval: float | None = None) -> pd.DataFrame: ...
    @torch.no_grad()
    def predict_one(
        self, period: Batch | Context | Source, *, forecast_interval: float | None = None
    ) -> Tensor | pd.DataFrame:
        """The forecast of the next period, from every period so far. The learner does not change.

        For a context it is [actions]. Rows come back with it in `predicted`, and with `forecast_interval` as for
        `Fit.predict`; their label may put them further ahead. It is zero until something has been learned. A firm
        that is new is taken to be typical of its market.
        """
        tracker = self._tracker
        if isinstance(period, Batch | Mapping):
            if forecast_interval is not None:
                raise InputError("a forecast interval comes as columns, so give the period as rows")
            game = self._known().game
            context = period.context if isinstance(period, Batch) else period
            context = Batch(context, game.centre).like(game.centre).context
            if tracker is None or tracker.coefficients is None:
                feasible = game.feasible_set(context)
                return feasible.project(torch.zeros_like(feasible.lower + feasible.upper))
            now = self._now(tracker)
            if self._networks or (now.forecaster and now.forecaster.found):
                row = {name: values[None] for name, values in context.items()}
                return now.model(prediction.forecast_context(now, row, np.ones(1, dtype=int))).flatten()
            return game.equilibrium(self._outlook.coefficients, context).action
        plain = tracker and tracker.coefficients is not None and not isinstance(tracker, JointTracker)
        if tracker and plain and (quick := self._shortcut.read(tracker.game, period, False)):
            rows = prediction.Rows.of_period(cast(pd.DataFrame, period), quick)
            return prediction.predict(self._now(tracker), rows, None, forecast_interval, next_period=rows.frame)
        table = self._one_period(period)
        if tracker is None or tracker.coefficients is None:
            unknown = {} if forecast_interval is None else {"forecast_low": math.nan, "forecast_high": math.nan}
            return table.frame().assign(predicted=0.0, **unknown)
        now = self._now(tracker)
        if admitting(now.game, table) is not now.game:
            now = replace(now, history=tracker.remembered(tracker.schedule.pending))
        frame = period if isinstance(period, pd.DataFrame) and len(period) == len(table) else table.frame()
        return prediction.predict(now, table, None, forecast_interval, "typical", next_period=frame)

    @torch.no_grad()
    def to_fit(self) -> Fit:
        """The estimate from every period so far, the unfinished block too. The learner does not change."""
        tracker = self._known().snapshot()
        if tracker.schedule.buffered:
            tracker.update(commit=True)
        if tracker.coefficients is None:
            raise InputError(
                f"nothing is learned yet: that takes periods with a {tracker.game.action_name} other than 0"
            )
        if tracker.recent is None or not len(tracker.recent.action):
            if isinstance(self._start, Fit) and self._start.statistics.get("periods") == self.periods:
                return copy.deepcopy(self._start)
            model = InverseGame(copy.deepcopy(tracker.game), start=tracker.coefficients)
            return Fit(model, self.method, {"periods": self.periods}, ["The last periods could not be learned from."])
        fit = tracker.estimator.conclude(tracker.game, tracker.coefficients, tracker.usable())
        recent, fit.lags = tracker.usable(), self._networks.lags if self._networks else None
        played = recent._replace(context=fit.model.resolve(recent.context)[1])
        measures, doubts = tracker.game.diagnosis(fit.coefficients, played)
        fit = replace(fit, statistics=fit.statistics | measures, warnings=[*fit.warnings, *doubts])
        statistics = {"periods": self.periods, "changes": tracker.changes, "limits": limits_in(tracker.recent)}
        fit = copy.deepcopy(replace(fit, statistics=fit.statistics | statistics, history=tracker.remembered()))
        fit.warnings += implausibilities(fit)
        return fit

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, whole or not at all. `Fit.load` opens it too."""
        checkpoint.write(path, {"fit": storage.pack(self.to_fit()), "learner": pack(self)})

    @classmethod
    def load(
        cls, path: str | PathLike[str], game: Game | None = None, network: nn.Module | None = None
    ) -> OnlineLearner:
        """Go on exactly where a saved learner stopped, or else from a saved fit. Pass your own game or network too."""
        with checkpoint.opened(path) as contents:
            return unpack(contents, game, network)

    def _now(self, tracker: Tracker) -> FitRecord:
        now = self._outlook.of(tracker)
        return self._networks.forecasting(tracker, now) if self._networks else now

    def _known(self) -> Tracker:
        if self._tracker is None:
            raise InputError("the learner has seen no rows, so it does not know who plays; give it rows, or a game")
        return self._tracker

    def _stages(self, periods: Batch | Observations | Source) -> list[entry.Stage]:
        if isinstance(periods, Batch | Observations):
            tracker = self._known()
            earlier = tracker.recent or next(iter(tracker.pending), None)
            batch = as_batch(periods)
            earlier = earlier or (tracker.vouched(batch) if isinstance(tracker, JointTracker) else None)
            batch = window.checked(batch, tracker.game, earlier and earlier.context)
            labels = [""] * len(batch.action) if isinstance(periods, Batch) else list(map(str, periods.periods))
            return [entry.Stage(tracker.game, batch, labels)]
        game = self._tracker.game if self._tracker else self._start
        assert not isinstance(game, Fit | NeuralGame)
        table = self._table(periods)
        table.require(game.action_name.lower())
        read = self._networks.stages if self._networks else entry.stages
        found = read(game, table, self._conduct)
        return [stage._replace(labels=[""]) if stage.labels == [UNLABELLED] else stage for stage in found]

    def _table(self, rows: Source) -> Table:
        return read_table(rows, known=self._tracker.game.action_labels if self._tracker else None)

    def _one_period(self, rows: Source) -> Table:
        """One period's rows need no label."""
        table = self._table(rows)
        if "period" not in table:
            return table.with_constant("period", UNLABELLED)
        if (count := len(table.periods().labels)) > 1:
            raise InputError(f"these rows are of {count:,} periods, not one; use learn_many, or to_fit().predict")
        return table


def pack(learner: OnlineLearner) -> dict[str, Any]:
    """A checkpoint's "learner". Changing this layout needs a new checkpoint version, and a migration."""
    tracker = learner._tracker
    return {
        "method": learner.method,
        "half_life": learner.half_life,
        "shocks": learner.shocks,
        "state": tracker and schema.stored(tracker),
        "networks": learner._networks and learner._networks.stored(),
    }


def networks_of(learner: OnlineLearner) -> Networks | None:
    return learner._networks


def recent(learner: OnlineLearner) -> Batch | None:
    """The last periods, which the learner still holds."""
    return learner._tracker.held() if learner._tracker else None


def action_labels(learner: OnlineLearner) -> Mapping[str, Sequence[str]]:
    """Those of the game as it is now; none before the first rows."""
    return learner._tracker.game.action_labels if learner._tracker else {}


def links(learner: OnlineLearner) -> list[tuple[str, ...]]:
    """Each firm, market and any product so far, in the order in which they joined; none for another kind of game."""
    labels = action_labels(learner)
    columns = ["firm", "market", *["product"] * ("product" in labels)]
    return list(zip(*(labels.get(column, ()) for column in columns), strict=False))


def unpack(contents: Mapping[str, Any], game: Game | None = None, network: nn.Module | None = None) -> OnlineLearner:
    """The learner of a checkpoint."""
    fit = Fit(**storage.unpack(contents["fit"], game, network))
    if "learner" not in contents:
        return OnlineLearner(fit)
    packed = contents["learner"]
    learner = OnlineLearner(
        fit, method=packed["method"], half_life=packed["half_life"], shocks=packed.get("shocks", "none")
    )
    learner._networks = Networks.restored(packed["networks"]) if packed.get("networks") else None
    if packed["state"] is None:
        learner._start, learner._tracker = type(fit.game), None
        learner._conduct = getattr(fit.game, "conduct", None)
    else:
        learner._tracker = schema.restored(packed["state"], learner.method, game, network)
    return learner


def _doubt_order(tracker: Tracker, label: str) -> None:
    """Numbers may start again, as the rounds of a new session do. Dates cannot."""
    earlier = tracker.labels or (tracker.history.labels if tracker.history else None)
    if label.isdecimal() or not earlier:
        return
    if (found := times([earlier[-1], label])) and found.dated and found.values[1] < found.values[0]:
        notice = (
            "A period is dated before the one that was learned last, and is taken to follow it, so forecasts and "
            "hidden shocks will be wrong. Give periods oldest first, or all at once to learn_many, which sorts them."
        )
        warnings.warn(notice, FitWarning, stacklevel=3)


def _method_for(start: Start, method: str | None) -> str:
    game = start.game if isinstance(start, Fit | NeuralGame) else start
    if not hasattr(game, "methods"):
        raise InputError(f"a learner starts from a game, a NeuralGame or a fit, not from {type(start).__name__}")
    name = game.__name__ if isinstance(game, type) else type(game).__name__
    if not (allowed := [known for known in game.methods if known in schema.TRACKERS]):
        raise InputError(f"{name} has neither of the online methods, likelihood and sub; fit it in one batch")
    if method is not None and method not in allowed:
        raise InputError(f"the method '{method}' does not work online with {name}; choose from {', '.join(allowed)}")
    if not isinstance(start, Fit) or isinstance(start.model, NeuralGame):
        return method or allowed[0]
    if start.model.normalisation != "curvature":
        raise InputError("a fit on the plain simplex cannot be continued online; start cold")
    if start.method == "gmm":
        return start.method
    if start.memory:
        if method == "sub" and Memory.restored(start.memory).constraints.any:
            raise InputError("this fit has restrictions, which need the method 'likelihood', not 'sub'")
        return method or "likelihood"
    if method == "likelihood" or "sub" not in allowed:
        raise InputError(
            f"a fit by '{start.method}' holds no evidence for the likelihood to go on from; continue with the method "
            "'sub', or fit again with 'likelihood'"
        )
    return "sub"
