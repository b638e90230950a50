"""What a stream starts from, and what it saves."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torchgames as tg
from torchgames.estimators.online import learner as online
from torchgames.results import checkpoint, storage
from training.inputs import import_game
from training.settings.stream import Settings
from training.streaming import schema
from training.streaming.outputs import PREVIOUS
from training.streaming.progress import Progress
from training.streaming.scoring import Contest
from training.streaming.screening import Schema, Screen
from training.streaming.sources import Place

BUILT_IN = {"cournot": "Cournot", "bertrand": "Bertrand", "logit": "Logit"}
LEARNER = ("method", "half_life", "shocks", "conduct", "neural", "lags", "hidden", "seed")
TABLE = ("columns", "wide")


class State(NamedTuple):
    """The settings with what they inherit, and where learning, reading and the rejects file stand."""

    settings: Settings
    progress: Progress
    place: Place
    rejects_size: int = 0
    in_place: bool = False  # whether the folder still holds the batch fit that the stream starts from

    def contents(self, fit: tg.Fit) -> dict[str, Any]:
        """A checkpoint. Changing this layout needs a new checkpoint version, and a migration.

        `fit` is for readers, and may take in the open period. The rest holds that period as rows, to go on exactly.
        """
        progress = self.progress
        return {
            "fit": storage.pack(fit),
            "table": self.settings.model_dump(include=set(TABLE)),
            "learner": online.pack(progress.learner),
            "stream": {
                "place": schema.pack_place(self.place),
                "decimal_marks": progress.screen.marks,
                "currencies": progress.screen.currencies,
                "periods": schema.pack_periods(progress.periods),
                "tally": schema.pack_tally(progress.tally),
                "contest": progress.contest.stored(),
                "rejects_size": self.rejects_size,
            },
        }


def restore(settings: Settings) -> State:
    """From the folder's own checkpoint if it has one, else from the fit of --start, else cold."""
    out = settings.out
    own = import_game(settings.game) if settings.game and settings.game not in BUILT_IN else None
    if not (out / checkpoint.FILE_NAME).exists() and not (out / PREVIOUS).exists():
        if settings.start:
            return _from_fit(settings, _read(settings.start), own)
        return _fresh(settings, own or getattr(tg, BUILT_IN[settings.game or "cournot"]))
    contents = _read(out)
    if "stream" not in contents:
        if settings.start and not (settings.start.exists() and settings.start.samefile(out)):
            raise tg.InputError(f"{out} holds a fit of its own; leave out --start, or choose another --out")
        return _from_fit(settings, contents, own)._replace(in_place=True)
    with checkpoint.opened(out) as contents:
        return _resumed(settings, contents, own)


def _read(run: Path) -> dict[str, Any]:
    try:
        with checkpoint.opened(run) as contents:
            return contents
    except tg.InputError as error:
        if not (run / PREVIOUS).exists():
            raise
        cure = f"To go on from the checkpoint before it, copy {run / PREVIOUS} over it."
        raise tg.InputError(f"{str(error).split(';')[0].removesuffix('. Is this a run folder?')}. {cure}") from error


def _fresh(settings: Settings, start: tg.Game | type[tg.Game] | tg.Fit) -> State:
    learner = tg.OnlineLearner(start, **settings.model_dump(include=set(LEARNER)))
    settings = settings.model_copy(update={"method": learner.method, "shocks": learner.shocks, **_networks(learner)})
    game = start.game if isinstance(start, tg.Fit) else start
    progress = Progress(learner, Screen(_schema(game, learner), settings.table_format()))
    if isinstance(start, tg.Fit) and start.history:
        progress.contest.warm_up(start.game, start.history.batch, start.history.periods)
    return State(settings, progress, Place())


def _from_fit(settings: Settings, contents: Mapping[str, Any], own: tg.Game | None) -> State:
    fit = tg.Fit(**storage.unpack(contents["fit"], own))
    _require_game(settings, fit.game)
    stored = contents.get("table", {})
    layout = {name: stored[name] for name in TABLE if name in stored and name not in settings.model_fields_set}
    settings, section = settings.model_copy(update=layout), contents.get("stream")
    if section and (earlier := online.unpack(contents, own)).periods:
        # The stored fit may hold the open period too, which the stream will read again.
        state = _fresh(settings, earlier.to_fit())
        state.progress.periods = schema.unpack_periods(section["periods"])
        state.progress.screen.marks, state.progress.tally.labels = section["decimal_marks"], section["tally"]["labels"]
        state.progress.tally.totals = schema.unpack_tally(section["tally"]).totals
        return state._replace(place=schema.unpack_place(section["place"]))
    state = _fresh(settings, fit)
    periods = state.progress.learner.periods
    notice = f"Going on from a fit of {periods:,} periods. Give only new periods: any of those would count twice."
    warnings.warn(notice, tg.FitWarning, stacklevel=1)
    return state


def _resumed(settings: Settings, contents: Mapping[str, Any], own: tg.Game | None) -> State:
    learner, section = online.unpack(contents, own), contents["stream"]
    game = storage.unpack_game(contents["fit"]["game"], own)
    _require_game(settings, game)
    stored = {"method": learner.method, "half_life": learner.half_life, "shocks": learner.shocks, **contents["table"]}
    stored["conduct"] = getattr(game, "conduct", None)
    stored |= _networks(learner)
    for name, value in stored.items():
        if name in settings.model_fields_set and getattr(settings, name) != value:
            raise tg.InputError(
                f"{settings.out} was started with --{name.replace('_', '-')} {value or 'unset'}, not "
                f"{getattr(settings, name)}. Leave the flag out, or go on with --start {settings.out} --out NEW."
            )
    settings = settings.model_copy(update=stored)
    screen = Screen(
        _schema(game, learner), settings.table_format(), section["decimal_marks"], section.get("currencies", {})
    )
    periods, tally = schema.unpack_periods(section["periods"]), schema.unpack_tally(section["tally"])
    progress = Progress(learner, screen, periods, tally, Contest.restored(section.get("contest")))
    return State(settings, progress, schema.unpack_place(section["place"]), section["rejects_size"])


def _networks(learner: tg.OnlineLearner) -> dict[str, Any]:
    """The settings of the networks that the learner has."""
    if (networks := online.networks_of(learner)) is None:
        return {"neural": [], "lags": []}
    return dict(zip(("neural", "lags", "hidden", "seed"), networks.plan, strict=True))


def _schema(game: tg.Game | type[tg.Game], learner: tg.OnlineLearner) -> Schema:
    schema, networks = Schema.of(game), online.networks_of(learner)
    if networks is None or networks.columns == []:
        return schema
    return replace(schema, features=True, needed=[*schema.needed, *(networks.columns or ())])


def _require_game(settings: Settings, game: tg.Game) -> None:
    if settings.game in BUILT_IN and type(game).__name__ != BUILT_IN[settings.game]:
        raise tg.InputError(f"the fit to go on from is of the game {type(game).__name__}; leave out --game")
