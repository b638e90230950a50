"""Demand and pricing as two regressions, given the three coefficients that they are not linear in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.estimators.gmm.clusters import Clusters
from torchgames.estimators.gmm.regression import Regression
from torchgames.games.markets.invertible import Inversion, InvertibleMarket
from torchgames.likelihood.restrictions import Constraints

Values = Mapping[str, float]  # of "slope", "nesting" and "conduct"
Moment = Callable[[Tensor, Tensor], Tensor]  # from the demand and cost shocks to terms that sum to zero, all [rows]

MAX_STEPS, TOLERANCE, DIFFERENCE = 60, 1e-9, 1e-6
LONGEST_STEP = 0.5  # in the units of `_units`, which keeps the slope positive and the nesting below one


class Linearised(NamedTuple):
    """The moments' terms [rows, k], their sum's Jacobian [k, k], and the derivatives of both sides [2, rows, k]."""

    terms: Tensor
    jacobian: Tensor
    sides: Tensor


class Equations:
    """The two equations of an `Inversion`, within restrictions."""

    def __init__(self, game: InvertibleMarket, rows: Inversion, constraints: Constraints) -> None:
        self.game, self.rows, self.constraints = game, rows, constraints
        self.demand = Regression(game, "intercept", rows.demand_shifters, rows.link, constraints)
        self.supply = Regression(game, "cost", rows.cost_shifters, rows.link, constraints)
        self.clusters = Clusters(rows.period, rows.link, game.market[rows.link], self.demand.unknowns)

    def costs(self, values: Values) -> Tensor:
        """The marginal costs that make each price a best response, [rows]."""
        markup = self.rows.markup(values["nesting"], values["conduct"])
        return self.rows.price - self.rows.tax - markup.where(markup > 0, torch.nan) / values["slope"]

    def sides(self, values: Values) -> Tensor:
        """What the two regressions explain, [2, rows]."""
        rows = self.rows
        quality = rows.log_odds + values["slope"] * rows.price - values["nesting"] * rows.log_within
        return torch.stack([quality - self.demand.offset, self.costs(values) - self.supply.offset])

    def shocks(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        return self.demand.residual(sides[0]), self.supply.residual(sides[1])

    def linearised(self, moments: Mapping[str, Moment], values: Values) -> Linearised:
        """By the coefficients that `moments` are named after, from finite differences."""

        def terms_at(sides: Tensor) -> Tensor:
            shocks = self.shocks(sides)
            return torch.stack([moment(*shocks) for moment in moments.values()], 1)

        sides = self.sides(values)
        if not moments:
            return Linearised(sides.new_zeros(sides.shape[1], 0), sides.new_zeros(0, 0), sides[..., None][..., :0])
        terms, steps = terms_at(sides), {name: -DIFFERENCE * _units(values)[name] for name in moments}
        moved = {name: self.sides({**values, name: values[name] + step}) for name, step in steps.items()}
        jacobian = torch.stack([(terms_at(moved[name]) - terms).sum(0) / steps[name] for name in moments], 1)
        return Linearised(terms, jacobian, torch.stack([(moved[name] - sides) / steps[name] for name in moments], -1))

    def solve(self, moments: Mapping[str, Moment], start: Values) -> tuple[Values, Linearised]:
        """One moment for each unknown, by Newton's method."""
        values, last = dict(start), dict(start)
        for _ in range(MAX_STEPS):
            near = self.linearised(moments, values)
            if not near.sides.isfinite().all():  # the conduct is beyond any equilibrium
                values = {name: (value + last[name]) / 2 for name, value in values.items()}
                continue
            units = near.terms.new_tensor([_units(values)[name] for name in moments])
            step = -torch.linalg.solve_ex(near.jacobian, near.terms.sum(0)).result / units
            if (step.abs() < TOLERANCE).all():
                return values, near
            if not step.isfinite().all():
                break
            step = units * step * (LONGEST_STEP / step.abs().max()).clamp(max=1)
            last, values = (
                values,
                values | {name: values[name] + float(x) for name, x in zip(moments, step, strict=True)},
            )
        raise SolverError(
            f"no {' and '.join(moments)} fit these data; add instrument_* or cost_* columns, or restrict one"
        )


def _units(values: Values) -> Values:
    return {"slope": values["slope"], "nesting": 1 - values["nesting"], "conduct": 1.0}
