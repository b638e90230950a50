"""What a design asks for, checked before anything is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from torchgames.errors import InputError
from torchgames.games.markets.market import as_market
from torchgames.games.routing.game import Routing
from torchgames.results.record import FitRecord

LeverName = Literal["tax", "cap", "toll"]
Per = Literal["all", "market", "firm", "link"]
ObjectiveName = Literal["total_surplus", "consumer_surplus", "tax_revenue", "travel_time"]
Custom = Callable[[Mapping[str, Tensor]], Tensor]

SURPLUSES = ("total_surplus", "consumer_surplus")


@dataclass(frozen=True)
class Question:
    """The arguments of `Fit.design` that say what is wanted. Bounds are infinite where there are none."""

    lever: LeverName
    per: Per
    objective: ObjectiveName | Custom
    lower: float
    upper: float
    only: str | None
    roads: Sequence[tuple[int, int]]
    damage: str | None
    damage_price: float
    budget: float | None
    max_quantity: float | None
    max_damage: float | None

    @classmethod
    def of(
        cls,
        fit: FitRecord,
        lever: LeverName | None,
        per: Per | None,
        objective: ObjectiveName | Custom | None,
        bounds: tuple[float | None, float | None],
        only: str | None,
        roads: Sequence[tuple[int, int]],
        damage: str | None,
        damage_price: float,
        budget: float | None,
        max_quantity: float | None,
        max_damage: float | None,
    ) -> Question:
        """The question with the game's defaults, if this fit can answer it."""
        on_roads = isinstance(fit.game, Routing)
        lever = lever or ("toll" if on_roads else "tax")
        per = per or ("link" if on_roads else "all")
        objective = objective or ("travel_time" if on_roads else "total_surplus")
        lower = (-math.inf if lever == "tax" else 0.0) if bounds[0] is None else bounds[0]
        upper = math.inf if bounds[1] is None else bounds[1]
        limits = budget, max_quantity, max_damage
        question = cls(lever, per, objective, lower, upper, only, roads, damage, damage_price, *limits)
        question._check_terms()
        question._check_game(fit)
        return question

    @property
    def goal(self) -> str:
        """The objective, in words."""
        if callable(self.objective):
            return "the objective"
        words = "toll revenue" if (self.lever, self.objective) == ("toll", "tax_revenue") else self.objective
        return words.replace("_", " ") + " less damage" * self.charges_damage

    @property
    def charges_damage(self) -> bool:
        return self.damage is not None and self.damage_price != 0 and self.objective in SURPLUSES

    def __str__(self) -> str:
        scope = "for all" if self.per == "all" else f"by {self.per}"
        aim = "least" if self.objective == "travel_time" else "most"
        return f"{self.lever} {scope}, for the {aim} {'of ' * callable(self.objective)}{self.goal}"

    def _check_terms(self) -> None:
        for name, kind in (("lever", LeverName), ("per", Per), ("objective", ObjectiveName)):
            if (value := getattr(self, name)) not in get_args(kind) and not (name == "objective" and callable(value)):
                raise InputError(f"unknown {name} {value!r}; choose from {', '.join(get_args(kind))}")
        for name in ("damage_price", "budget", "max_quantity", "max_damage"):
            if (value := getattr(self, name)) is not None and not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value}")
        if not self.lower <= self.upper or self.lower == math.inf or self.upper == -math.inf:
            raise InputError(f"no {self.lever} lies between the bounds {self.lower:g} and {self.upper:g}")
        if self.lever == "cap" and self.lower < 0:
            raise InputError(f"a cap cannot be negative, so neither can its lower bound, {self.lower:g}")
        if self.lever == "cap" and (self.objective == "tax_revenue" or self.budget is not None):
            raise InputError("a cap raises and spends no money; for tax revenue or a budget, use the lever 'tax'")
        if self.damage is None and (self.max_damage is not None or self.damage_price != 1):
            raise InputError("a limit or a price on damage needs `damage`: the column of the damage that a unit does")
        if self.damage_price not in (0, 1) and self.objective not in SURPLUSES:
            raise InputError(f"damage_price is charged to a surplus, not to {self.goal}; to limit it, use max_damage")
        if self.damage is not None and not isinstance(self.damage, str):
            raise InputError(f"damage names a column of the table, such as 'emissions', not {self.damage!r}")

    def _check_game(self, fit: FitRecord) -> None:
        kind = type(fit.game).__name__
        if fit.statistics.get("collapsed"):
            raise InputError("the fit has collapsed, so it can guide no policy; fit with the default normalisation")
        if isinstance(fit.game, Routing) and not fit.game.utilities_replaced:
            if self.lever != "toll" or self.per not in ("all", "link"):
                raise InputError("on roads the lever is 'toll', per 'link' or one for 'all'")
            if self.objective in SURPLUSES or self.max_quantity is not None:
                raise InputError(
                    "the trips of a routing game are fixed, so it has no surplus and no quantity to limit; "
                    "use the objective 'travel_time'"
                )
        elif as_market(fit.game) is None:
            own = " with utilities of its own" * fit.game.utilities_replaced
            raise InputError(f"levers are for firms in markets and for roads, and a {kind} game{own} has none")
        elif self.lever == "toll" or self.objective == "travel_time" or len(self.roads):
            raise InputError(f"tolls and travel time are for roads; a {kind} game has the levers 'tax' and 'cap'")
        elif not fit.in_money and (needing := self._needs_money(fit)):
            raise InputError(
                f"{needing} depends on the scale of money or of sales, which the data leave open: this fit is on an "
                "arbitrary scale. Fit a table with both prices and quantities, or fix a slope with a restriction."
            )

    def _needs_money(self, fit: FitRecord) -> str:
        if self.lever == "tax":
            return "the effect of a tax"
        if not callable(self.objective):
            return self.goal
        counts_sales = self.max_quantity is not None or self.damage is not None
        return "the quantity sold" if counts_sales and fit.game.action_name != "quantity" else ""
