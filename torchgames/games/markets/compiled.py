"""A linear market's play and its Jacobian on fixed periods, by kernels. `LinearMarket` has the same in torch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.base import Carried
from torchgames.games.markets.market import Market
from torchgames.kernels import descent
from torchgames.kernels import markets as kernels
from torchgames.kernels.compiling import as_array
from torchgames.solvers.jacobian import AggregativeJacobian, Markets

_PARAMETERS = {
    kernels.LEVEL: [descent.LEVEL],
    kernels.OWN: [descent.CURVATURE],
    kernels.TOTAL: [descent.CURVATURE, descent.CROWDING],
}

Multipliers = Mapping[str, Tensor | float]


class Affine(NamedTuple):
    """level − own · x − total · Q on each link, with x its action and Q its market's total.

    Each part is a sum over blocks of the link's coefficient, times a number or a tensor [periods, links]. The level
    also has the `known` terms, which are pairs of such factors. An outcome may be zero unless the link is `present`.
    """

    level: Multipliers
    own: Multipliers
    total: Multipliers
    known: Sequence[tuple[float, Tensor]] = ()
    present: Tensor | None = None


def multipliers(blocks: Sequence[str], *values: Tensor | float) -> dict[str, Tensor | float]:
    return dict(zip(blocks, values, strict=True))


def known(context: Context, **factors: float) -> list[tuple[float, Tensor]]:
    """The `known` terms for those of these entries that the context has."""
    return [(factor, context[name]) for name, factor in factors.items() if name in context]


class Form(NamedTuple):
    """An `Affine` as the kernels take it."""

    terms: np.ndarray
    factors: np.ndarray
    regressors: np.ndarray

    @classmethod
    def of(cls, affine: Affine, game: Market, shape: Sequence[int]) -> Form:
        slots = {block.name: slot for slot, block in enumerate(game.blocks)}
        parts = {kernels.LEVEL: affine.level, kernels.OWN: affine.own, kernels.TOTAL: affine.total}
        listed = [(part, slots[name], 1.0, value) for part in parts for name, value in parts[part].items()]
        listed += [(kernels.LEVEL, kernels.NONE, factor, value) for factor, value in affine.known]
        regressors = np.empty((sum(isinstance(value, Tensor) for *_, value in listed), *shape))
        terms, factors, column = [], [], 0
        for part, slot, factor, value in listed:
            if isinstance(value, Tensor):
                regressors[column] = value.detach().numpy()
                terms.append((part, slot, column))
                factors.append(factor)
                column += 1
            else:
                terms.append((part, slot, kernels.NONE))
                factors.append(factor * value)
        return cls(np.array(terms, dtype=np.int64), np.array(factors), regressors)


class _Periods(NamedTuple):
    """The forms of marginal utility and of any outcome, the upper bounds, and the factor on the outcome."""

    marginal: Form
    outcome: Form | None
    upper: np.ndarray
    present: np.ndarray | float


class CompiledMarket:
    """See `CompiledPlay`. Arrays are [periods, links].

    Args:
        forms: from a context to the game's marginal utility, and to its outcome.
    """

    def __init__(
        self,
        game: Market,
        markets: Markets,
        forms: Callable[[Context], tuple[Affine, Affine]],
        context: Context,
        with_outcome: bool,
        carried: Carried | None,
    ) -> None:
        def periods(context: Context) -> _Periods:
            (marginal, outcome), upper = forms(context), as_array(context[game.bound_name])
            measured = Form.of(outcome, game, upper.shape) if with_outcome else None
            present = 1.0 if outcome.present is None else as_array(outcome.present)
            return _Periods(Form.of(marginal, game, upper.shape), measured, upper, present)

        self.markets, self.market, self.slots = markets, as_array(game.market), as_array(game.slots)
        self.now = periods(context)
        self.earlier: _Periods | None = None
        self.lower, self.reliability = np.zeros(self.now.upper.shape), carried.reliability if carried else 0.0
        if carried and self.reliability:
            self.played = as_array(carried.played)
        if carried and carried.carry.any():
            earlier, before, observed = carried.previous
            self.earlier, self.carry, self.before = periods(earlier), as_array(carried.carry), as_array(before)
            self.telling = as_array(carried.telling)
            self.supplied = kernels.supply(self.before, self.market)
            if with_outcome:
                self.seen = ~np.isnan(measured := as_array(observed[game.outcome_name]))
                self.measured = np.where(self.seen, measured, 0.0)

    @np.errstate(all="ignore")
    def predict(self, coefficients: Tensor) -> tuple[Tensor, Tensor] | None:
        by_slot = as_array(coefficients)[self.slots]
        margin, stiffness, crowding = kernels.evaluate(*self.now.marginal, by_slot)
        if self.earlier:
            demand, cost = self._shocks(self.earlier, by_slot)
            margin += self.carry * (demand + cost)
        action, excess, residual = kernels.clear(
            (margin, stiffness, crowding), self.lower, self.now.upper, self.markets.members
        )
        if not residual.max() <= kernels.CONVERGED:
            return None
        if self.now.outcome is None:
            return torch.from_numpy(action), torch.from_numpy(excess)
        played = self._played(action)
        outcome = _value(self.now.outcome, by_slot, played, kernels.supply(played, self.market))
        if self.earlier:
            outcome += self.carry * demand
        values, excess = (
            np.concatenate([action, outcome * self.now.present], 1),
            np.concatenate([excess, self.lower], 1),
        )
        return torch.from_numpy(values), torch.from_numpy(excess)

    @np.errstate(all="ignore")
    def jacobian(self, coefficients: Tensor, values: Tensor, excess: Tensor, leak: Tensor) -> AggregativeJacobian:
        (periods, links), now, earlier = self.now.upper.shape, self.now, self.earlier
        by_slot, kinds = as_array(coefficients)[self.slots], 1 + (now.outcome is not None)
        action, beyond, leaking = (np.ascontiguousarray(as_array(x)[:, :links]) for x in (values, excess, leak))
        direct, pull = np.zeros((periods, kinds, len(self.slots), links)), np.empty((periods, kinds, links))
        free, response = kernels.responses(kernels.evaluate(*now.marginal, by_slot), action, now.upper, leaking, pull)
        kernels.add_derivatives(now.marginal, action + beyond, kernels.supply(action, self.market), response, direct, 0)
        if earlier:  # a shock makes up for what the coefficients leave unexplained, so it moves against them
            held = (self.before == 0) | (self.before == earlier.upper)
            idle, against = ~self.telling | held & (self._shocks(earlier, by_slot)[1] == 0), -self.carry * response
            kernels.add_derivatives(earlier.marginal, self.before, self.supplied, against * ~idle, direct, 0)
            if earlier.outcome:
                weights = [against * idle * self.seen, -self.carry * self.seen]
                for kind, weight in enumerate(weights):
                    kernels.add_derivatives(earlier.outcome, self.before, self.supplied, weight, direct, kind)
        if now.outcome:
            _, own, total = (1 - self.reliability) * now.present * kernels.evaluate(*now.outcome, by_slot)
            played = self._played(action)
            kernels.add_derivatives(
                now.outcome, played, kernels.supply(played, self.market), self.lower + now.present, direct, 1
            )
            direct[:, 1] -= (own * free)[:, None] * direct[:, 0]
            pull[:, 1] = total - own * free * pull[:, 0]
        return AggregativeJacobian(self.markets, *map(torch.from_numpy, (direct, pull, free)))

    def _played(self, action: np.ndarray) -> np.ndarray:
        """The play behind the outcomes."""
        return action + self.reliability * (self.played - action) if self.reliability else action

    def _shocks(self, earlier: _Periods, by_slot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the previous periods' demand and cost shocks added to marginal utility."""
        demand, before = self.lower, self.before
        if earlier.outcome:
            demand = (self.measured - _value(earlier.outcome, by_slot, before, self.supplied)) * self.seen
        cost = -_value(earlier.marginal, by_slot, before, self.supplied) - demand
        return demand, cost * self.telling * np.where(cost > 0, before > 0, before < earlier.upper)


def deviations(game: Market, marginal: Affine, action: Tensor, upper: Tensor) -> descent.Deviations | None:
    """A link's curvature is own + total, and its crowding is total. None if either changes from period to period."""
    observed, form, slots = as_array(action), Form.of(marginal, game, action.shape), as_array(game.slots)
    links, rows = len(game.links), descent.SHIFTERS + max(len(form.regressors), 1)
    data, offset = np.zeros((links, rows, len(observed))), np.zeros((rows, links))
    gains = defaultdict[tuple[int, int], float](float)
    for (part, slot, column), factor in zip(form.terms.tolist(), form.factors.tolist(), strict=True):
        if column != kernels.NONE and part != kernels.LEVEL:
            return None
        if slot == kernels.NONE:
            offset[descent.EFFECTS + column] = factor
        else:
            for parameter in _PARAMETERS[part] if column == kernels.NONE else [descent.EFFECTS + column]:
                gains[parameter, slot] += factor
    rivals = kernels.supply(observed, as_array(game.market)) - observed
    for row, values in enumerate((observed, upper.detach().numpy(), rivals, *form.regressors)):
        data.T[:, row] = values
    pairs, factors = np.array(list(gains)), np.tile(list(gains.values()), links)
    targets = np.arange(links)[:, None] + links * pairs[:, 0]
    return descent.Deviations(data, descent.AffineMap.of(offset, targets, slots[pairs[:, 1]].T, factors))


def _value(form: Form, by_slot: np.ndarray, action: np.ndarray, supplied: np.ndarray) -> np.ndarray:
    level, own, total = kernels.evaluate(*form, by_slot)
    return level - own * action - total * supplied
