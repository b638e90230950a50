"""The networks that an online learner may have: one of features, in its game, and one of lags, in its forecasts."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchgames.data.batch import Batch, Context
from torchgames.data.panel import columns_like
from torchgames.data.table import Table
from torchgames.errors import InputError
from torchgames.estimators.online import entry
from torchgames.estimators.online.joint import Joint, JointTracker
from torchgames.estimators.online.tracker import Tracker
from torchgames.estimators.plan import HIDDEN, Plan
from torchgames.forecasting.forecaster import Forecaster
from torchgames.forecasting.lags.forecaster import LagForecaster, replayed, unforecast
from torchgames.forecasting.lags.model import LagModel
from torchgames.games.base import Game
from torchgames.games.markets.market import Conduct
from torchgames.network import FeatureNetwork, source_in
from torchgames.neural import NeuralGame
from torchgames.results.fit import Fit
from torchgames.results.newcomers import NO_OUTPUT
from torchgames.results.record import FitRecord

Start = Game | type[Game] | NeuralGame | Fit


@dataclass
class Networks:
    """What the user asked for, and the network of lags. That of features is in the learner's tracker.

    Attributes:
        columns: the `feature_*` columns that a table must have; None until the first table has shown them.
        own: whether the network in the game is the user's.
    """

    plan: Plan
    columns: list[str] | None
    lags: LagModel | None
    own: bool = False

    @classmethod
    def of(
        cls, start: Start, blocks: Sequence[str], lags: Sequence[int], hidden: Sequence[int] | None, seed: int
    ) -> Networks | None:
        """None if there is no network. A fit or a model to go on from keeps its own."""
        model, earlier = _neural_game(start), start.lags if isinstance(start, Fit) else None
        plan = Plan.of(blocks, lags, hidden or (earlier.hidden if earlier else HIDDEN), seed)
        if earlier and plan.lags not in ([], earlier.lags):
            raise InputError(f"the fit to go on from has the lags {earlier.lags}; leave them out, or start cold")
        if model and plan.blocks not in ([], model.moved_blocks):
            raise InputError(f"the network to go on from has its own outputs; leave out {', '.join(plan.blocks)}")
        plan = plan._replace(
            blocks=model.moved_blocks if model else plan.blocks, lags=earlier.lags if earlier else plan.lags
        )
        if not (model or plan.blocks or plan.lags):
            return None
        game = start.game if isinstance(start, Fit | NeuralGame) else start
        network = earlier or plan.lag_model(game)
        if isinstance(start, Fit) and not model and plan.moves_game(start.game, features=False):
            raise InputError("a fit without a network cannot gain one that moves its parameters; start cold")
        if network and not earlier and isinstance(start, Fit) and start.history:
            network = replayed(network, start.model, start.history)
        if model is None:
            return cls(plan, [] if isinstance(start, Fit) else None, network)
        columns = model.columns if model.source == "features" else []
        return cls(plan, columns, network, own=not isinstance(model.network, FeatureNetwork))

    def begin(self, start: Start, method: str, half_life: float | None, shocks: bool) -> Tracker | None:
        """The tracker that goes on from the network of `start`, if it has one."""
        if (model := _neural_game(start)) is None:
            return None
        model = copy.deepcopy(model).to("cpu", torch.float64).eval()
        joint = replace(self._joint(model.game, method), model=model)
        if isinstance(start, Fit):  # the tracker of "sub" needs no memory of a fit
            joint.steps = start.statistics.get("steps", start.statistics.get("periods", 0))
            joint.optimism = start.statistics.get("optimism", 1.0)
            return JointTracker.of(Tracker.after(start, "sub", half_life, shocks), replace(joint, calibrated=math.inf))
        if model.entry is not None or (model.game.action_scale != 1).any():
            joint.calibrated = math.inf
        return JointTracker.of(Tracker.cold(model.game, method, half_life, shocks), joint)

    def stages(self, game: Game | type[Game], table: Table, conduct: Conduct | None) -> list[entry.Stage]:
        """As `entry.stages`, with the features. The first table that is sound decides which those are."""
        columns = columns_like(table, "feature") if self.columns is None else self.columns
        stages = list(entry.stages(game, table, conduct, columns))
        if self.own and any(stage.absent for stage in stages):
            raise InputError(NO_OUTPUT)
        self.columns = columns
        return stages

    def admit(self, tracker: Tracker, context: Context) -> Tracker:
        """The tracker for these periods. The first ones show whether there are features for a network to read."""
        if isinstance(tracker, JointTracker):
            if (model := tracker.estimator.model) and model.source == "features":
                model.columns = self.columns or None
        elif not tracker.schedule.periods and self.plan.moves_game(tracker.game, "features" in context):
            source_in(context)
            return JointTracker.of(tracker, self._joint(tracker.game, tracker.estimator.method))
        return tracker

    def room(self, most: int) -> int:
        """How many of so many periods come before the network of lags learns again."""
        return min(self.lags.room, most) if self.lags else most

    def forecasting(self, tracker: Tracker, now: FitRecord) -> FitRecord:
        """The learner's present estimate, with any network of lags on top of its forecaster."""
        statistics = {"optimism": tracker.estimator.optimism} if isinstance(tracker, JointTracker) else {}
        record, plain = replace(now, statistics=now.statistics | statistics, lags=self.lags), now.forecaster
        record.forecaster = (
            LagForecaster(now.model, plain, self.lags) if isinstance(plain, Forecaster) and self.lags else plain
        )
        return record

    def learn(self, tracker: Tracker, now: FitRecord | None, batch: Batch, labels: Sequence[str]) -> Context:
        """Let the network of lags learn from periods that the tracker has yet to take. Returns their forecast."""
        assert self.lags is not None
        if now is None or not isinstance(now.forecaster, LagForecaster):
            self.lags = unforecast(self.lags, tracker.game, batch)
            return batch.context
        context, self.lags = now.forecaster.learn(batch, labels, tracker.schedule.half_life)
        return context

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format."""
        blocks, lags, hidden, seed = self.plan
        asked = {"blocks": blocks, "lags": lags, "hidden": hidden, "seed": seed}
        return {"plan": asked, "columns": self.columns, "own": self.own, "lags": self.lags and self.lags.stored()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Networks:
        lags = stored["lags"] and LagModel.restored(stored["lags"])
        return cls(Plan.of(**stored["plan"]), stored["columns"], lags, stored["own"])

    def _joint(self, game: Game, method: str) -> Joint:
        if method not in ("likelihood", "sub"):
            raise InputError(
                f"a stream cannot learn a network that moves the parameters of a {type(game).__name__} game, whose "
                f"method is '{method}'; learn it from a whole table, with `train --neural` or `fit_neural`"
            )
        return Joint(method, self.plan.blocks_in(game), self.plan.hidden, self.columns or None, self.plan.seed)


def _neural_game(start: Start) -> NeuralGame | None:
    model = start.model if isinstance(start, Fit) else start
    return model if isinstance(model, NeuralGame) else None
