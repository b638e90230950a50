"""From a question to the two worlds that it compares."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context, Observations
from torchgames.data.header import clean
from torchgames.data.table import Source
from torchgames.errors import FitWarning, InputError
from torchgames.games.base import Game
from torchgames.games.markets.market import Market, as_market
from torchgames.results.prediction import Rows, forecast_context, horizons
from torchgames.results.record import FitRecord
from torchgames.results.what_if.observed import Observed, OwnShocks
from torchgames.solvers.result import Equilibrium

Mergers = Sequence[str] | Sequence[Sequence[str]]


@dataclass(frozen=True)
class World:
    """A game as it is played. `owner` [players] is the first of the players that each one is merged with."""

    game: Game
    industry: Market | None
    coefficients: Tensor
    context: Context
    owner: Tensor
    periods: int
    _sold: list[tuple[Tensor, dict[str, Tensor]]] = field(default_factory=list, init=False, repr=False)

    @property
    def seller(self) -> Tensor:
        """One number for each owner in each market, [actions]."""
        assert self.industry is not None
        return self.industry.sellers({"ownership": self.owner[self.game.owner]})

    @property
    def merged(self) -> Tensor:
        """Whether each action's firm is merged with another, [actions]."""
        return (self.owner.bincount()[self.owner] > 1)[self.game.owner]

    def equilibrium(self) -> Equilibrium:
        found = self.game.equilibrium(self.coefficients, self.context)
        return found._replace(action=found.action.expand(*found.action.shape[:-2], self.periods, -1))

    def sales(self, action: Tensor) -> dict[str, Tensor]:
        """Quantity, price, profit after tax and any tax revenue, each [..., periods, actions]."""
        if not self._sold or self._sold[0][0] is not action:  # each table asks for those of the same play
            self._sold[:] = [(action, self.game.outcomes(self.coefficients, action, self.context))]
        known = {self.game.action_name: action, **self._sold[0][1]}
        sales = {name: known[name] for name in ("quantity", "price", "profit")}
        return sales | {"tax_revenue": self.context["tax"] * sales["quantity"]} if "tax" in self.context else sales

    def by_product(self, values: Tensor) -> Tensor:
        """[..., periods, actions], also for the links under which other owners may offer the same products."""
        return self.industry.by_product(values, self.context) if self.industry else values

    def during(self, periods: Tensor, coefficients: Tensor) -> World:
        context = {name: values[periods] for name, values in self.context.items()}
        return replace(self, coefficients=coefficients, context=context, periods=len(periods))


@dataclass(frozen=True)
class Scenario:
    """The rows asked about, the worlds before and after, and the question in words.

    The shocks of `observed` play, and the `saving` of merged firms, depend on the coefficients. `played` adds them.
    """

    rows: Rows
    before: World
    after: World
    question: str
    observed: Observed | None = None
    saving: float = 0.0

    @classmethod
    def of(
        cls,
        fit: FitRecord,
        data: Source | Observations,
        baseline: Source | Observations | None,
        exit: str | Sequence[str],
        merge: Mergers,
        tax: float | str | None,
        saving: float = 0.0,
        shocks: OwnShocks = "auto",
    ) -> Scenario:
        game, industry = fit.game, as_market(fit.game)
        leaving = _players(game, [exit] if np.isscalar(exit) else exit, "to exit")
        merging = _mergers(game, merge)
        if not (leaving or merging or tax is not None):
            if baseline is None:
                raise InputError("nothing changes: give a baseline table, an exit, a merger or a tax")
        elif industry is None:
            lack = "has utilities of its own, for which their formulas may not hold" if isinstance(game, Market) else ""
            raise InputError(
                f"exits, mergers and taxes are for firms in markets, and a {type(game).__name__} game "
                f"{lack or 'has none'}; change the table instead, and give the unchanged one as the baseline"
            )
        if not fit.in_money and game.action_name == "price" and merging:
            raise InputError("a merger's prices depend on margins, which prices alone hide; fit with a quantity column")
        if not fit.in_money and game.action_name != "price" and tax is not None:
            raise InputError(
                "a tax is an amount of money, and this fit is on an arbitrary scale; fit again with a price column, "
                "or with a restriction that fixes a slope"
            )
        if saving and not (merging and fit.in_money and -1 <= saving <= 1):
            raise InputError(
                f"a saving is the share of their marginal costs that merging firms save, such as 0.05, not {saving}; "
                "it needs a merger, and a fit with both prices and quantities"
            )
        rows = earlier = Rows.of(fit, data)
        asked, owner = rows.observations, torch.arange(len(game.players), device=game.owner.device)
        after = before = World(game, industry, *fit.model.resolve(asked.batch.context), owner, len(asked))
        context, parts, periods = after.context, [], torch.arange(len(asked))
        if merging and "ownership" in context:
            raise InputError("these data give an 'ownership'; to merge firms, change it and pass these as the baseline")
        if baseline is not None:
            earlier = Rows.of(fit, baseline)
            periods = _positions(earlier.observations, asked.periods)
            resolved = fit.model.resolve(earlier.observations.batch.take(periods).context)
            before = World(game, industry, *resolved, owner, len(asked))
            parts.append("the table replaces the baseline")
        forecast = forecast_context(fit, before.context, horizons(fit, asked.periods))
        if forecast is not before.context:  # both worlds meet the shocks that are forecast for the baseline
            before, context = (
                replace(before, context=forecast),
                {**context, **{x: forecast[x] for x in game.hidden_shocks}},
            )
        if industry and leaving:
            gone = torch.isin(game.owner, owner.new_tensor(leaving))
            context = {**context, industry.bound_name: context[industry.bound_name].masked_fill(gone, 0.0)}
            parts.append(f"{named([game.players[firm] for firm in leaving])} exit{'s' * (len(leaving) == 1)}")
        for firms in merging:
            owner = owner.masked_fill(torch.isin(owner, owner[firms]), int(owner[firms].min()))
            parts.append(f"{named([game.players[firm] for firm in firms])} merge")
            context = {**context, "ownership": owner[game.owner].expand(len(asked), -1)}
        if tax is not None:
            context = {**context, "tax": _tax(rows, tax).to(after.coefficients) + context.get("tax", 0)}
            parts.append("each unit is taxed " + (f"by the column '{tax}'" if isinstance(tax, str) else f"{tax:g}"))
        if saving:
            parts.append(f"the merged firms save {100 * saving:g}% of their marginal costs")
        after, observed = replace(after, context=context, owner=owner), Observed.of(fit, earlier, periods, shocks)
        return cls(rows, before, after, "; ".join(parts), observed, saving)

    def during(self, periods: Tensor, coefficients: Tensor) -> Scenario:
        before, after = (world.during(periods, coefficients) for world in (self.before, self.after))
        return replace(self, before=before, after=after, observed=self.observed and self.observed.during(periods))

    def played(self) -> tuple[tuple[World, Equilibrium], tuple[World, Equilibrium]]:
        """The worlds before and after, complete, and each with its equilibrium."""
        before, after, game = self.before, self.after, self.before.game
        if (observed := self.observed) is not None:
            shocks = observed.shocks(game, before.coefficients, before.context)
            before, after = (
                replace(world, context={**observed.on_sale(game, world.context, self.before.context), **shocks})
                for world in (before, after)
            )
        old = (observed and observed.as_equilibrium(game, before.coefficients)) or before.equilibrium()
        if self.saving and (industry := after.industry):
            cost = industry.cost_at(before.coefficients, old.action, before.context).clamp(min=0)
            saved = industry.as_cost_shock(after.coefficients, self.saving * after.merged * cost)
            shock = after.context.get("cost_shock", 0) - saved
            after = replace(after, context={**after.context, "cost_shock": shock})
        return (before, old), (after, after.equilibrium())


def named(names: Sequence[str], most: int = 5) -> str:
    """'A', 'B' and 3 more."""
    shown = [f"'{name}'" for name in names[:most]] + [f"{len(names) - most:,} more"] * (len(names) > most)
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _mergers(game: Game, merge: Mergers) -> list[list[int]]:
    groups = [merge] if np.isscalar(merge) or (len(merge) and all(map(np.isscalar, merge))) else merge
    found = [_players(game, [group] if np.isscalar(group) else group, "to merge") for group in groups]
    if any(len(firms) < 2 for firms in found):
        raise InputError(f"a merger needs two or more different firms, as in merge=['A', 'B'], not {merge!r}")
    return found


def _players(game: Game, names: Sequence[object], purpose: str) -> list[int]:
    numbers = {clean(str(name)): number for number, name in enumerate(game.players)}
    wanted = list(dict.fromkeys(clean(str(name)) for name in names))
    for name in wanted:
        if name not in numbers:
            close = difflib.get_close_matches(name, numbers, n=1)
            cure = f"did you mean '{close[0]}'?" if close else f"the fit knows {named(list(numbers), 10)}"
            raise InputError(f"unknown firm '{name}' {purpose}; {cure}")
    return [numbers[name] for name in wanted]


def _positions(baseline: Observations, periods: Sequence[str]) -> Tensor:
    """Where the baseline has these periods, which are matched by label."""
    if baseline.periods == periods:
        return torch.arange(len(periods))
    positions = pd.Series(range(len(baseline)), baseline.periods).groupby(level=0).first().reindex(list(periods))
    if positions.isna().any():
        missing = named(list(positions.index[positions.isna()]))
        raise InputError(f"the baseline has no period {missing}; it needs every period of the changed table")
    if extra := len(baseline) - positions.nunique():
        notice = f"The changed table lacks {extra:,} of the baseline's periods, so they are left out of the comparison."
        warnings.warn(notice, FitWarning, stacklevel=2)
    return torch.tensor(positions.to_numpy())


def _tax(rows: Rows, tax: float | str) -> Tensor:
    """[periods, actions]."""
    grid = torch.zeros(rows.observations.batch.action.shape, dtype=torch.float64)
    if not isinstance(tax, str):
        if not math.isfinite(tax):
            raise InputError(f"the tax must be a finite amount per unit, not {tax}")
        return grid + tax
    column = clean(tax).lower()
    if rows.table is None or column not in rows.table:
        raise InputError(f"the tax '{tax}' is neither a number, such as 2.5, nor a column of the table")
    amounts = rows.table.numbers(column)
    if (bad := ~np.isfinite(amounts)).any():
        raise InputError(f"{rows.table.where(int(bad.argmax()))}: {column} is empty or infinite; write 0 for no tax")
    return grid.index_put_(tuple(rows.cells), torch.from_numpy(amounts))
