"""Predictions for firms that a fit has never seen."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

from torchgames.data.table import Table
from torchgames.errors import InputError
from torchgames.games.growth import Growth, absent_values, admitting, padded
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.model import InverseGame
from torchgames.results.record import FitRecord

Newcomers = Literal["refuse", "typical"]


def admits(newcomers: Newcomers) -> bool:
    if newcomers not in get_args(Newcomers):
        raise InputError(f"unknown newcomers '{newcomers}'; choose from {', '.join(get_args(Newcomers))}")
    return newcomers == "typical"


def with_newcomers(fit: FitRecord, table: Table) -> FitRecord:
    """The fit of a game that has all the table's links. A newcomer is as uncertain as those of its kind differ."""
    if (larger := admitting(fit.game, table)) is fit.game:
        return fit
    if type(fit.model) is not InverseGame:
        raise InputError("a network has no output for a firm that it has not seen; fit again with the newcomer's rows")
    growth = Growth(fit.game, larger)
    game, history, uncertainty = growth.game, fit.history, fit.uncertainty
    coefficients = growth.typical(fit.coefficients)
    if history:
        batch = padded(history.batch, game, game.read(table).batch.context, absent_values(game, table))
        history = history._replace(batch=batch)
    if uncertainty:
        uncertainty = Uncertainty(growth.errors(fit.coefficients, uncertainty.errors))
    marks = dict(zip(growth.position.tolist(), fit.unidentified or (), strict=False))
    return replace(
        fit,
        model=InverseGame(game, start=coefficients),
        uncertainty=uncertainty,
        unidentified=fit.unidentified and [marks.get(at, "It is a newcomer's.") for at in range(len(coefficients))],
        history=history,
        memory={},
    )
