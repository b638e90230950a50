"""Learning a network and θ together from a stream: after each block, a few steps on periods drawn from the history.

This is experience replay (Lin, 1992). The steps are those of a batch fit with a network.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Observations
from torchgames.errors import FitWarning, InputError
from torchgames.estimators.by_hand import neural_fit
from torchgames.estimators.fitting import fit
from torchgames.estimators.joint_descent import Iterates, penalty, suboptimality_in_nats
from torchgames.estimators.online import window
from torchgames.estimators.online.schedule import REFIT_GROWTH, Schedule
from torchgames.estimators.online.tracker import Tracker
from torchgames.estimators.optimism import optimism, residuals
from torchgames.forecasting.history import MAX_PERIODS
from torchgames.games.base import Game
from torchgames.games.growth import Growth
from torchgames.games.membership import in_play
from torchgames.likelihood.loss import LikelihoodLoss
from torchgames.likelihood.outliers import varying
from torchgames.network import FeatureNetwork, built_in, source_in
from torchgames.neural import NeuralGame
from torchgames.results import storage
from torchgames.results.fit import Fit
from torchgames.results.newcomers import grown

LR, BATCH_SIZE, AVERAGING = 0.01, 64, 0.02
BLOCKS, LONGEST_BLOCK = 8, 32  # a block is at most this fraction of the learner's age, and at most so many periods
MOST_STEPS, FEWEST_STEPS, EAGER = 2.0, 0.25, 512  # for each period: EAGER / age, within these bounds
SLOWEST, SETTLING = 0.2, 400  # the step sizes fall as 1 / √(steps / SETTLING), down to this share
PENALTY_RAMP = 400  # steps; the full penalty would silence a network that has yet to learn anything
LAST_CALIBRATION, CATCH_UP = 256, 64  # periods; and the further steps after each, as θ starts anew
JUDGED = 64  # periods whose errors tell the optimism
ROUND = 512  # periods after which θ is measured from where it has got to, so that no drift can outrun its reach
PATIENT = 16  # periods; a failure on fewer waits for more


@dataclass
class Joint:
    """The estimator. It is copied before each update, so that a shallow copy is a snapshot.

    Attributes:
        blocks, hidden, columns, seed: for the built-in network, which is built once there are periods.
        calibrated: the periods at which the last calibration was due; infinite if the game came calibrated.
        steps: those that the network has had.
        model: the average of the iterates, in the unit of any outcomes.
        unseen, optimism: the residuals of the last periods, from before each was learned; and what they show.
    """

    method: str
    blocks: list[str]
    hidden: list[int]
    columns: list[str] | None
    seed: int
    calibrated: float = 0
    steps: int = 0
    model: NeuralGame | None = None
    iterates: Iterates | None = None
    loss: LikelihoodLoss | None = None
    unseen: Tensor | None = None
    optimism: float = 1.0

    def learn(self, game: Game, replay: Batch, schedule: Schedule, new: int) -> Joint:
        """After the last `new` periods of `replay` have come."""
        later = copy.deepcopy(self, {id(game): game})
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed((self.seed * 2**32 + schedule.periods) % 2**64)
            later._learn(game, replay, schedule, new)
        return later

    def grow(self, growth: Growth) -> None:
        self.model, self.iterates, self.loss = self.model and grown(self.model, growth), None, None
        if self.unseen is not None:
            self.unseen = nn.functional.pad(
                self.unseen, (0, len(growth.game.owner) - self.unseen.shape[1]), value=torch.nan
            )

    def conclude(self, game: Game, coefficients: Tensor, recent: Batch) -> Fit:
        assert self.model is not None
        found = neural_fit(self.model, recent)
        found.statistics |= {"steps": self.steps, "optimism": self.optimism}
        return found

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format."""
        plain = ("method", "blocks", "hidden", "columns", "seed", "calibrated", "steps", "unseen", "optimism")
        return {name: getattr(self, name) for name in plain} | {
            "model": self.model and storage.pack_model(self.model),
            "iterates": self.iterates and self.iterates.stored(),
            "loss": self.loss and dict(self.loss.state_dict()),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any], game: Game | None, network: nn.Module | None) -> Joint:
        joint = cls(**{**stored, "model": stored["model"] and storage.unpack_model(stored["model"], game, network)})
        if joint.model and stored["iterates"]:
            joint._restart(joint.model).load(stored["iterates"])
            assert joint.loss is not None
            joint.loss.load_state_dict(stored["loss"])
        return joint

    def _learn(self, game: Game, replay: Batch, schedule: Schedule, new: int) -> None:
        periods, age = schedule.periods, min(schedule.age, 4 * (schedule.half_life or math.inf))
        steps = math.ceil(new * min(max(EAGER / max(age, 1), FEWEST_STEPS), MOST_STEPS))
        if self.model is not None and new:
            latest = residuals(self.model, window.last(replay, new))
            self.unseen = torch.cat([latest[:0] if self.unseen is None else self.unseen, latest])[-JUDGED:]
        if self.model is None or REFIT_GROWTH * self.calibrated <= min(periods, LAST_CALIBRATION):
            self.model, self.iterates = self._calibrated(game, replay), None
            self.calibrated = REFIT_GROWTH ** (math.log2(periods) // math.log2(REFIT_GROWTH))
            steps += min(len(replay.action), CATCH_UP)
        iterates = self.iterates if periods % ROUND >= new and self.iterates else self._restart(self.model)
        if isinstance(network := iterates.latest.network, FeatureNetwork):
            network.standardise(replay.context[iterates.latest.source], in_play(game, replay.context), only_new=True)
        self._descend(iterates, replay, steps, schedule)
        self.model = iterates.average.settled(replay)
        if self.unseen is not None and len(self.unseen) > min(PATIENT, periods / 2):
            self.optimism = optimism(self.unseen, residuals(self.model, replay))

    def _descend(self, iterates: Iterates, replay: Batch, steps: int, schedule: Schedule) -> None:
        assert self.loss is not None
        model, count = iterates.latest, len(replay.action)
        recency = 0.5 ** (torch.arange(count, dtype=torch.float64).flip(0) / (schedule.half_life or math.inf))
        held = count / min(schedule.periods, MAX_PERIODS)  # a few periods must not undo a fit that kept none
        self.loss.periods = count
        in_nats = suboptimality_in_nats(model, window.last(replay, BATCH_SIZE)) if self.method == "sub" else None
        size = min(BATCH_SIZE, max(count, 2))  # batch normalisation refuses a batch of one
        for _ in range(steps):
            self.steps += 1
            batch = replay.take(torch.multinomial(recency, size, replacement=True))
            with torch.enable_grad():
                loss = in_nats(model, batch) / len(batch.action) if in_nats else self.loss(batch)
                loss = loss + min(self.steps / PENALTY_RAMP, 1) * penalty(model.network) / max(count, BATCH_SIZE)
            iterates.step(loss, held * min(max((SETTLING / self.steps) ** 0.5, SLOWEST), 1))

    def _restart(self, model: NeuralGame) -> Iterates:
        self.iterates = Iterates(model, LR, AVERAGING)
        self.loss = LikelihoodLoss(self.iterates.latest)
        return self.iterates

    def _calibrated(self, game: Game, replay: Batch) -> NeuralGame:
        """In the units of these periods, with θ from the fit without a network. The network keeps its weights."""
        with warnings.catch_warnings(action="ignore", category=FitWarning), torch.enable_grad():
            plain = fit(Observations(*replay), game, method=self.method, shocks="none")
        if self.model is None:
            source = source_in(replay.context)
            network: nn.Module = built_in(plain.game, replay.context, self.blocks, self.hidden)
            arguments: dict[str, Any] = {"blocks": self.blocks, "source": source, "columns": self.columns}
        else:
            network, arguments = self.model.network, self.model.arguments()
        if isinstance(network, FeatureNetwork):
            network.standardise(replay.context[arguments["source"]], in_play(game, replay.context))
        return NeuralGame(plain.game, network, **arguments, start=plain.coefficients)


class JointTracker(Tracker):
    """A `Tracker` whose estimator is `Joint`. It looks for no sudden changes, and archives nothing."""

    estimator: Joint  # type: ignore[assignment]

    @classmethod
    def of(cls, tracker: Tracker, estimator: Joint) -> JointTracker:
        """Go on from a tracker's periods."""
        fields: dict[str, Any] = vars(tracker) | {"estimator": estimator}
        joint = cls(**fields)
        if estimator.model is None:
            return joint
        return replace(joint, game=estimator.model.game, coefficients=estimator.model.coefficients().detach())

    def model(self) -> NeuralGame:
        assert self.estimator.model is not None
        return self.estimator.model

    def vouched(self, batch: Batch) -> Batch | None:
        """A first batch, if the model can be played on it. The game alone may lack what a network supplies."""
        if self.estimator.model is None:
            return None
        try:
            self.model()(batch.take(slice(1)).context)
        except (KeyError, RuntimeError) as error:
            raise InputError(f"the context does not suit the network and its game: {error!r}") from error
        return batch

    def room(self) -> int:
        schedule = self.schedule
        age = min(schedule.age - schedule.pending, schedule.half_life or math.inf)
        return int(min(max(age // BLOCKS, 1), LONGEST_BLOCK)) - schedule.pending

    def _update(self, commit: bool) -> None:
        schedule, new = self.schedule, self.schedule.pending
        self.history = window.extended(self.history, self.pending, self.labels, self.shocks)
        self.recent = window.last(self.history.batch, schedule.window(len(self.game.owner)))
        self.pending, self.labels, schedule.pending = [], [], 0
        self.outcomes = sorted(varying(self.recent).union(self.outcomes))
        replay = self.remembered()
        assert replay is not None
        if replay.batch.action.nan_to_num().any():  # idle periods alone tell no units
            self.estimator = self.estimator.learn(self.game, replay.batch, schedule, new)
            self.game, self.coefficients = self.model().game, self.model().coefficients().detach()
        if schedule.periods >= PATIENT:
            self._commit()
