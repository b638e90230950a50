"""A learner's state in a checkpoint. Each table maps the format's keys, which never change, to today's fields."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torchgames.data.batch import Batch
from torchgames.estimators.online import window
from torchgames.estimators.online.changes import Detector
from torchgames.estimators.online.joint import Joint, JointTracker
from torchgames.estimators.online.rolling import RollingTracker
from torchgames.estimators.online.schedule import Schedule
from torchgames.estimators.online.tracker import Tracker
from torchgames.forecasting.history import History
from torchgames.games.base import Game
from torchgames.results import storage

TRACKERS = {method: kind for kind in (Tracker, RollingTracker) for method in kind.estimators}
TRACKER = {"settled": "committed"} | {key: key for key in ("shapes", "coefficients", "outcomes", "changes", "shocks")}
SCHEDULE = {"loose": "buffered"} | {
    key: key for key in ("half_life", "periods", "pending", "age", "next_refit", "archived", "entered")
}
DETECTOR = {key: key for key in ("unjudged", "misses", "excess")}
BATCH = {key: key for key in ("context", "action", "outcomes")}


def stored(tracker: Tracker) -> dict[str, Any]:
    return _keyed(tracker, TRACKER) | {
        "schedule": _keyed(tracker.schedule, SCHEDULE),
        "detector": _keyed(tracker.detector, DETECTOR),
        "history": tracker.history and tracker.history.stored(),
        "labels": list(tracker.labels),
        "estimator": tracker.estimator.stored(),
        "game": storage.pack_game(tracker.game),
        "recent": tracker.recent and _keyed(tracker.recent, BATCH),
        "pending": [_keyed(window.joined(tracker.pending), BATCH)] if tracker.pending else [],
    }


def restored(state: Mapping[str, Any], method: str, game: Game | None, network: nn.Module | None = None) -> Tracker:
    if "history" not in state:  # version 1 had no hidden shocks, and goes on without
        added = {"shocks": False, "history": None, "labels": [""] * state["schedule"]["pending"]}
        state = {**state, **added, "schedule": state["schedule"] | {"entered": 0}}
    joint = Joint.restored(state["estimator"], game, network) if "iterates" in state["estimator"] else None
    kind = TRACKERS[method]
    tracker = kind(
        history=state["history"] and History.restored(state["history"]),
        labels=state["labels"],
        game=storage.unpack_game(state["game"], game),
        estimator=joint or kind.estimators[method].restored(state["estimator"]),  # type: ignore[arg-type]
        schedule=Schedule(**_fields(state["schedule"], SCHEDULE)),
        detector=Detector(**_fields(state["detector"], DETECTOR)),
        recent=state["recent"] and Batch(**_fields(state["recent"], BATCH)),
        pending=[Batch(**_fields(batch, BATCH)) for batch in state["pending"]],
        **_fields(state, TRACKER),
    ).snapshot()
    return JointTracker.of(tracker, joint) if joint else tracker


def _keyed(record: object, table: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(record, field) for key, field in table.items()}


def _fields(state: Mapping[str, Any], table: Mapping[str, str]) -> dict[str, Any]:
    return {field: state[key] for key, field in table.items()}
