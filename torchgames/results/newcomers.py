"""Predictions for firms that a fit has never seen."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor

from torchgames.data.batch import Observations
from torchgames.data.panel import named
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.games.growth import Growth, absent_values, admitting, padded
from torchgames.games.markets.market import Market
from torchgames.games.membership import members
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.model import InverseGame
from torchgames.network import FeatureNetwork
from torchgames.neural import NeuralGame, positions
from torchgames.results.record import FitRecord

Newcomers = Literal["refuse", "typical"]

NO_OUTPUT = "a network of your own has no output for a firm that it has not seen; give it a game with all the links"
NEWCOMER_DRAWS = 100
Answer = TypeVar("Answer")


def admits(newcomers: Newcomers) -> bool:
    if newcomers not in get_args(Newcomers):
        raise InputError(f"unknown newcomers '{newcomers}'; choose from {', '.join(get_args(Newcomers))}")
    return newcomers == "typical"


def asking(fit: FitRecord, ask: Callable[[FitRecord], Answer], *data: Source | Observations | None) -> Answer:
    """`ask(fit)`, where the data may also name what the fit has not seen but describes in full: a product under a new
    owner, or one that only its signals tell from the others."""
    try:
        return ask(fit)
    except InputError:
        tables = [each for each in data if each is not None and not isinstance(each, Observations)]
        if (larger := reduce(_with_described, tables, fit)) is fit:
            raise
    return ask(larger)


def _with_described(fit: FitRecord, data: Source) -> FitRecord:
    game = fit.game
    if "product" not in game.action_labels or type(fit.model) is not InverseGame:
        return fit
    table = unobserved(game, read_table(data, action=game.action_name, known=game.action_labels))
    if (larger := admitting(game, table)) is game:
        return fit
    growth = Growth(game, larger)
    if not torch.isin(growth.source, growth.position).all():
        return fit
    first = named({column: names[len(game.owner)] for column, names in larger.action_labels.items()})
    notice = (
        f"{table.name} has {len(larger.owner) - len(game.owner):,} offer(s) new to the fit, such as {first}. "
        "A product keeps its demand and costs under a new owner, and a new one is described by its shifters."
    )
    warnings.warn(notice, FitWarning, stacklevel=5)
    return with_newcomers(fit, table)


def unobserved(game: Game, table: Table) -> Table:
    """The table without what was observed, which a prediction does not depend on, and so need not be valid."""
    only_to_fit = getattr(game, "instruments", ())
    return table.without(*{game.action_name, "price", "quantity", *only_to_fit} - set(game.given))


def with_newcomers(fit: FitRecord, table: Table) -> FitRecord:
    """The fit of a game that has all the table's links. A newcomer is as uncertain as those of its kind differ."""
    if (larger := admitting(fit.game, table)) is fit.game:
        return fit
    growth = Growth(fit.game, larger)
    game, history, uncertainty = growth.game, fit.history, fit.uncertainty
    coefficients = growth.typical(fit.coefficients)
    model = grown(fit.model, growth) if isinstance(fit.model, NeuralGame) else InverseGame(game, start=coefficients)
    if history:
        batch = padded(history.batch, game, model.read(table).batch.context, absent_values(game, table))
        history = history._replace(batch=batch)
    if uncertainty:
        uncertainty = Uncertainty(growth.errors(fit.coefficients, uncertainty.errors))
    marks = dict(zip(growth.position.tolist(), fit.unidentified or (), strict=False))
    return replace(
        fit,
        model=model,
        uncertainty=uncertainty,
        unidentified=fit.unidentified and [marks.get(at, "It is a newcomer's.") for at in growth.source.tolist()],
        history=history,
        memory={"reliability": fit.memory.get("reliability")},
    )


def strangeness(known: Game, larger: Market, coefficients: Tensor) -> Uncertainty:
    """The error of taking newcomers to be typical: each might as well be like any known link of its market.

    `coefficients` are the larger game's. Where a market has under two known links, those of all markets stand in.
    """
    growth, generator, count = Growth(known, larger), torch.Generator().manual_seed(0), len(known.owner)
    errors = coefficients.new_zeros(NEWCOMER_DRAWS, len(coefficients))
    if count == 1:
        return Uncertainty(growth.errors(coefficients[growth.position], errors[:, growth.position]))
    for link in range(count, len(larger.owner)):
        peers = (larger.market[:count] == larger.market[link]).nonzero()[:, 0].cpu()
        peers = peers if len(peers) > 1 else torch.arange(count)
        like, own = peers[torch.randint(len(peers), (NEWCOMER_DRAWS,), generator=generator)], larger.slots[:, link]
        beyond_sample = ((len(peers) + 1) / (len(peers) - 1)) ** 0.5
        errors[:, own] = (coefficients[larger.slots[:, like].T] - coefficients[own]) * beyond_sample
    return Uncertainty(errors.index_fill(1, growth.position, 0.0)[:, growth.source])


def grown(model: NeuralGame, growth: Growth) -> NeuralGame:
    """A newcomer starts with its market's typical coefficients, and with the weights that all outputs share."""
    if not isinstance(model.network, FeatureNetwork):
        raise InputError(NO_OUTPUT)
    game, moved = growth.game, positions(growth.game, model.moved_blocks)
    kept = (growth.position[model.moved][:, None] == moved).nonzero()[:, 1]
    network = model.network.widened(members(game, model.moved_blocks), len(moved), kept)
    larger = NeuralGame(game, network, **model.arguments(), start=growth.typical(model.coefficients().detach()))
    for name in ("unit", "offset"):
        by_coefficient = model.base.new_zeros(len(model.base)).index_copy(0, model.moved, model.get_buffer(name))
        setattr(larger, name, growth.typical(by_coefficient)[moved])
    return larger.eval()
