"""From settings to a game and its observations."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import torchgames as tg
from torchgames.data.dates import Order
from torchgames.data.features import with_features
from torchgames.data.table import Table
from torchgames.data.table_format import listed
from torchgames.estimators.room import made_to_fit
from torchgames.games.markets.market import under_conduct
from training.settings.train import LOGIT_ONLY, Settings
from training.tour import simulated_market

OPTIONAL = ("market", "capacity", "signal", "price", "firm_capacity", "market_capacity", "product", "nest")


class Problem(NamedTuple):
    """What a run learns from, and the simulator behind it if there is no table."""

    game: tg.Game
    observations: tg.Observations
    simulator: tg.Simulator | None = None
    dates: Order | None = None  # how the table's dates were read, for later tables to be read alike
    table: Table | None = None


def load_problem(settings: Settings) -> Problem:
    if settings.simulation == "market":
        simulator = simulated_market(settings.seed)
        table = tg.read_table(simulator.table(settings.periods, settings.noise, prices=True))
        market = tg.Cournot.from_table(table, settings.oracle, calibrate=False)
        return Problem(under_conduct(market, settings.conduct), market.read(table), simulator, table=table)
    if not settings.data:
        simulator = tg.Simulator(settings.seed)
        observations = simulator.sample(settings.periods, settings.noise)
        market = tg.Cournot(simulator.game.links, oracle=settings.oracle)
        return Problem(under_conduct(market, settings.conduct), observations, simulator)
    game, table = _open(settings)
    game = under_conduct(game, settings.conduct)
    table.require(game.action_name)
    observations = with_features(game.read(table), table) if settings.neural else game.read(made_to_fit(game, table))
    _check_mapping(settings, table)
    table.list_ignored()
    if settings.wide:
        warnings.warn(f"{table.name}: the firms are {listed(game.players)}.", tg.FitWarning, stacklevel=2)
    dates = table.periods().order if "period" in table else None
    return Problem(game, observations, dates=dates, table=table if observations.batch.outcomes else None)  # for markups


def _check_mapping(settings: Settings, table: Table) -> None:
    """Either side of a pair in --columns can be mistyped, which must not pass for an absent optional column."""
    for name, header in settings.columns.items():
        if (column := name.strip().lower()) not in table:
            raise tg.InputError(f"{table.name} has no column '{header}', which --columns names for {name}")
        close = difflib.get_close_matches(column, OPTIONAL, n=1, cutoff=0.8)
        if close and column not in (*table.used, *OPTIONAL):
            raise tg.InputError(f"--columns names '{name}', which is no column of ours; did you mean '{close[0]}'?")


def import_game(path: str) -> tg.Game:
    """The game at MODULE:NAME, which is a game or a function that returns one. The working folder is searched too."""
    module, _, name = path.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise tg.InputError(f"cannot import the game '{path}': {error}") from error
    game = found() if callable(found) and not isinstance(found, tg.Game) else found
    if not isinstance(game, tg.Game):
        raise tg.InputError(f"'{path}' is a {type(game).__name__}, not a game or a function that returns one")
    return game


def restriction(rule: Mapping[str, str]) -> tg.Restriction:
    """`parameter`, `value`, `lower`, `upper` and `tie` say what they say; any other key is a label to select by."""
    where = dict(rule)
    if "parameter" not in where:
        raise tg.InputError(f"the restriction {where} needs parameter=NAME")
    try:
        numbers = {key: float(where.pop(key)) for key in ("value", "lower", "upper") if key in where}
    except ValueError:
        raise tg.InputError(f"in the restriction {dict(rule)}, value, lower and upper must be numbers") from None
    parameter, tie = where.pop("parameter"), where.pop("tie", None)
    return tg.Restriction(parameter, where, tie=tie, **numbers)


def _open(settings: Settings) -> tuple[tg.Game, Table]:
    path, format = settings.data[0], settings.table_format()
    if settings.game == "routing":
        from training import routing

        assert settings.network is not None
        options = {name: getattr(settings, name) for name in ("degree", "length_weight", "toll_weight")}
        return routing.load(settings.network, settings.trips, settings.data, format, **options)
    if settings.game == "cournot":
        table = tg.read_table(path, format)
        return tg.Cournot.from_table(table, settings.oracle, calibrate=False), table
    if settings.game == "bertrand":
        table = tg.read_table(path, format, action=tg.Bertrand.action_name)
        return tg.Bertrand.from_table(table, calibrate=False), table
    if settings.game == "logit":
        table = tg.read_table(path, format, action=tg.Logit.action_name)
        return tg.Logit.from_table(table, calibrate=False, **settings.model_dump(include=set(LOGIT_ONLY))), table
    game = import_game(settings.game)
    return game, tg.read_table(path, format, action=game.action_name)
