"""Between a game's tensors and the plain series that its forecaster reads."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.games.layout import market_numbers
from torchgames.likelihood.noise import FLOOR, shrinkage_of_residuals
from torchgames.likelihood.outliers import WILD, winsorised
from torchgames.model import InverseGame

SHIFTERS = ("signal", "cost")
FEWEST_CHANGES = 3
FEWEST_PER_COEFFICIENT = 1.5
FACTORS, FACTOR_PERIODS, FACTOR_COLUMNS = 5, 50, 128  # the most; the periods that each needs; the most shifters read
NEAR = 0.5  # of the usual change in a residual


class Series:
    """Series are [periods, responses]: the actions, then any outcomes, each in the `unit` of its usual change.

    The equilibrium without shocks is split in two. `own` is its projection on a link's own shifters, which past play
    can tell as well as the game can. `game` is the rest: bounds, and the response to rivals' costs, capacities, entry
    and exit. `play` is what was observed, less `game`.

    Attributes:
        kinds: the columns of the actions, and of each outcome.
        residuals: of the batch, in the data's units. NaN where they are missing, or no more than rounding.
    """

    def __init__(self, model: InverseGame, batch: Batch) -> None:
        self.model, self.game, self.batch, self.outcomes = model, model.game, batch, list(batch.outcomes)
        self._fixed = model.coefficients() if type(model) is InverseGame else None  # a network's vary by period
        actions = batch.action.shape[-1]
        self.kinds = [slice(kind * actions, (kind + 1) * actions) for kind in range(1 + len(self.outcomes))]
        usual = [winsorised(values, 0).nan_to_num().abs().max() for values in (batch.action, *batch.outcomes.values())]
        self._limit = np.repeat([WILD * float(size) or np.inf for size in usual], actions)
        self._values, self._plain = self._observed(batch), self._equilibrium(batch.context)
        self._values[~(np.abs(self._plain) <= WILD * self._limit)] = np.nan
        self._plain = self._plain.clip(-WILD * self._limit, WILD * self._limit)
        residuals = self._values - self._plain
        self.residuals = np.where(_deviation(residuals) > FLOOR * _deviation(self._values), residuals, np.nan)

    @property
    def errors(self) -> np.ndarray:
        """Of the equilibrium without shocks, as large as they would be on new periods, [periods, actions]."""
        errors = (self._values - self._plain)[:, self.kinds[0]]
        return errors * shrinkage_of_residuals(float((~np.isnan(errors)).sum()), 2 * len(self.game.centre)) ** 0.5

    @cached_property
    def overfitted(self) -> bool:
        """Whether the actions are so few that the coefficients can match them, whatever the errors to come."""
        return int((~np.isnan(self._values[:, self.kinds[0]])).sum()) < FEWEST_PER_COEFFICIENT * len(self.game.centre)

    @property
    def changes(self) -> np.ndarray:
        """Of the actions from one period to the next, [periods − 1, actions]."""
        return np.diff(self._values[:, self.kinds[0]], axis=0)

    @property
    def outdone(self) -> bool:
        """Whether the last action, or its share of capacity, is nearer to most links' play than the equilibrium is."""
        actions, residuals = self._values[:, self.kinds[0]], self.residuals[1:, self.kinds[0]]
        capacity = _array(self._bounds(self.batch.context)[1])
        capacity = np.where(np.isfinite(capacity) & (capacity > 0), capacity, 1.0)
        for change in (np.diff(actions, axis=0), np.diff(actions / capacity, axis=0) * capacity[1:]):
            gain = residuals**2 - change**2
            links = np.nansum(gain, 0)[(~np.isnan(gain)).sum(0) >= FEWEST_CHANGES]
            if 2 * (links > 0).sum() > len(links):
                return True
        return False

    @cached_property
    def unit(self) -> np.ndarray:
        own, changes = self._own(self.batch.context), np.diff(self._values - self._plain, axis=0)
        unit = np.sqrt(_deviation(changes + np.diff(own, axis=0)) ** 2 + _deviation(self._values) ** 2 / 100)
        for kind in self.kinds:
            moving = unit[kind][unit[kind] > 0]
            unit[kind] = np.where(unit[kind] > 0, unit[kind], np.median(moving) if len(moving) else 1.0)
        return unit

    def given(self, context: Context) -> dict[str, np.ndarray]:
        """The series that the context alone decides."""
        own, capacity = self._own(context), np.tile(_array(self._bounds(context)[1]), len(self.kinds))
        shifters = self._shifters(context)
        columns, loadings = self._components
        return {
            "factors": shifters.reshape(len(shifters), -1)[:, columns].clip(-WILD, WILD) @ loadings,
            "own": own / self.unit,
            "game": (self._equilibrium(context) - own) / self.unit,
            "shifters": np.tile(shifters, (1, len(self.kinds), 1)),
            "capacity": np.where(np.isfinite(capacity) & (capacity > 0), capacity, np.nan),
        }

    def observed(self, batch: Batch, ticks: np.ndarray, latest: np.ndarray | float = np.nan) -> dict[str, np.ndarray]:
        """All series, NaN where a link was not seen. `latest` is the `play` at the tick before the first, tick −1."""
        values, given = self._observed(batch) / self.unit, self.given(batch.context)
        wild = (np.abs(given["shifters"]) > WILD**2).any(-1) | (np.abs(given["game"]) * self.unit > WILD * self._limit)
        values[wild] = np.nan
        missing, play = np.isnan(values), values - given["game"]
        before = np.concatenate([np.broadcast_to(latest, play[:1].shape), play[:-1]])
        change = np.where(np.diff(ticks, prepend=-1)[:, None] == 1, play - before, np.nan)
        lower, upper = self._bounds(batch.context)
        above, below = _array(batch.action - lower) <= self._near, _array(upper - batch.action) <= self._near
        held = np.tile(1.0 * below - above, len(self.kinds))
        least, most = self._shock_bounds(batch.context, values, held[:, self.kinds[0]])
        series = {name: given[name] for name in ("game", "capacity")} | {
            "value": values,
            "play": play,
            "residual": play - given["own"],
            "change": change,
            "movement": np.abs(change),
            "neighbours": self._market_mean(change.clip(-3, 3)),
            "held": held,
            "share": values / given["capacity"],
        }
        return {name: np.where(missing, np.nan, x) for name, x in series.items()} | {
            "shifters": np.where(missing[..., None], np.nan, given["shifters"]),
            "factors": given["factors"],
            "least": np.where(missing[:, None, self.kinds[0]], np.nan, least),
            "most": np.where(missing[:, None, self.kinds[0]], np.nan, most),
        }

    def effect(self, shocks: np.ndarray, context: Context) -> np.ndarray:
        """The equilibrium under shocks [periods, kinds of shock, actions]."""
        entries = dict(
            zip(self.game.hidden_shocks, torch.from_numpy(shocks).to(self.game.centre).unbind(1), strict=True)
        )
        return self._equilibrium({**context, **entries}) / self.unit

    def shocks_behind(self, values: np.ndarray, context: Context) -> dict[str, Tensor]:
        """The shocks whose equilibrium is the feasible play nearest to `values`, by their names in the context."""
        coefficients, context = self._resolve(context)
        batch = self._batch(context, values * self.unit)
        batch = batch._replace(action=self.game.feasible_set(context).project(batch.action))
        return self.game.implied_shocks(coefficients, batch)

    def within_bounds(self, errors: np.ndarray, batch: Batch) -> np.ndarray:
        """What is left of the actions' errors once their forecasts are moved into the bounds."""
        lower, upper = (
            _array(batch.action - bound) / self.unit[self.kinds[0]] for bound in self._bounds(batch.context)
        )
        return errors.clip(upper, lower)

    @cached_property
    def _near(self) -> np.ndarray:
        """The distance from a bound within which an action may be held by it, and seen with noise, [actions]."""
        return NEAR * _deviation(np.diff(self._values - self._plain, axis=0))[self.kinds[0]]

    def _shock_bounds(self, context: Context, values: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the shocks [periods, kinds of shock, actions]. Play at a bound only bounds its cost shock on one side."""
        coefficients, context = self._resolve(context)
        batch, effects = self._batch(context, values * self.unit), self.game.hidden_shocks
        shocks = self.game.implied_shocks(coefficients, batch)
        least = _array(torch.stack([shocks[name] for name in effects], 1))
        most, cost = least.copy(), list(effects).index("cost_shock")
        if held.any():
            action = self.game.complete(coefficients, batch.action, context)
            slack = _array(self.game.pseudo_gradient(coefficients, action, {**context, **shocks}))
            edge, side = least[:, cost] + slack * (held != 0) / effects["cost_shock"], held * effects["cost_shock"]
            least[:, cost], most[:, cost] = np.where(side < 0, -np.inf, edge), np.where(side > 0, np.inf, edge)
        return least, most

    def _resolve(self, context: Context) -> tuple[Tensor, Context]:
        return self.model.resolve(context) if self._fixed is None else (self._fixed, context)

    def _batch(self, context: Context, values: np.ndarray) -> Batch:
        action, *outcomes = torch.from_numpy(values).to(self.game.centre).chunk(len(self.kinds), -1)
        lower, upper = self._bounds(context)
        return Batch(context, action.where(lower < upper, lower), dict(zip(self.outcomes, outcomes, strict=True)))

    def _bounds(self, context: Context) -> tuple[Tensor, Tensor]:
        feasible, periods = self.game.feasible_set(context), len(next(iter(context.values()), self.batch.action))
        shape = (periods, len(self.game.owner))
        return feasible.lower.expand(shape), feasible.upper.expand(shape)

    def _observed(self, batch: Batch) -> np.ndarray:
        lower, upper = self._bounds(batch.context)
        parts = [batch.action, *(batch.outcomes.get(name, torch.nan * batch.action) for name in self.outcomes)]
        values = _array(torch.cat([part.where(lower < upper, torch.nan) for part in parts], -1))
        return np.where(np.abs(values) <= self._limit, values, np.nan)  # a mistyped cell must not become a shock

    def _equilibrium(self, context: Context) -> np.ndarray:
        coefficients, context = self._resolve(context)
        action = self.game.equilibrium(coefficients, context).action.expand_as(self._bounds(context)[0])
        found = self.game.outcomes(coefficients, action, context) if self.outcomes else {}
        return _array(torch.cat([action, *(found[name] for name in self.outcomes)], -1))

    def _raw_shifters(self, context: Context) -> np.ndarray:
        """[periods, actions, shifters]."""
        shape = self._bounds(context)[0].shape
        names = [name for name in SHIFTERS if self.batch.context.get(name, self.batch.action).shape[1:-1] == shape[1:]]
        entries = [_array(context[name]) for name in names if self.batch.context[name].numel()]
        return np.concatenate([np.empty((*shape, 0)), *entries], -1)

    @cached_property
    def _standard(self) -> tuple[np.ndarray, np.ndarray]:
        seen = ~np.isnan(self._values[:, self.kinds[0], None])
        shifters = np.where(seen, self._raw_shifters(self.batch.context), np.nan)
        shifters = winsorised(torch.from_numpy(shifters), WILD, any_origin=True).numpy()
        mean, deviation = np.nansum(shifters, 0) / seen.sum(0).clip(min=1), _deviation(shifters)
        return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, np.inf)

    def _shifters(self, context: Context) -> np.ndarray:
        return (self._raw_shifters(context) - self._standard[0]) / self._standard[1]

    @cached_property
    def _components(self) -> tuple[slice, np.ndarray]:
        """The shifters to read, and their loadings on standardised principal components (Stock and Watson, 2002)."""
        shifters = self._shifters(self.batch.context).reshape(len(self._values), -1).clip(-WILD, WILD)
        shifters = shifters[:, columns := slice(None, None, 1 + shifters.shape[1] // FACTOR_COLUMNS)]
        variances, axes = np.linalg.eigh(shifters.T @ shifters / len(shifters))
        kept = np.flatnonzero(variances > 1e-3 * variances.sum())[::-1][: min(FACTORS, len(shifters) // FACTOR_PERIODS)]
        return columns, axes[:, kept] / np.sqrt(variances[kept])

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Of the equilibrium on each link's own shifters, [responses, shifters]."""
        seen = ~np.isnan(self._values)
        design = (np.tile(self._shifters(self.batch.context), (1, len(self.kinds), 1)) * seen[..., None]).swapaxes(0, 1)
        centred = self._plain - (self._plain * seen).sum(0) / seen.sum(0).clip(min=1)
        gram = design.mT @ design + 1e-6 * np.eye(design.shape[-1])
        return np.linalg.solve(gram, design.mT @ centred.T[..., None])[..., 0]

    def _own(self, context: Context) -> np.ndarray:
        return (np.tile(self._shifters(context), (1, len(self.kinds), 1)) * self._slopes).sum(-1)

    @cached_property
    def _markets(self) -> np.ndarray:
        market = market_numbers(self.game).cpu().numpy()
        return np.concatenate([market + kind.start for kind in self.kinds])

    def _market_mean(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros((2, *values.shape))
        np.add.at(totals.T, self._markets, np.stack([np.nan_to_num(values), ~np.isnan(values)]).T)
        return (totals[0] / totals[1].clip(min=1))[:, self._markets]


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _deviation(values: np.ndarray) -> np.ndarray:
    """Over the periods that are not NaN; zero if there are none."""
    count = (~np.isnan(values)).sum(0).clip(min=1)
    return np.sqrt(np.nansum((values - np.nansum(values, 0) / count) ** 2, 0) / count)
