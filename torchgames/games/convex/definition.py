"""A game as its user wrote it in cvxpy: checked once, and compiled on demand."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import cvxpy as cp

from torchgames.errors import InputError
from torchgames.games.convex.evaluation import Function, to_torch
from torchgames.games.convex.region import Region
from torchgames.games.convex.rewriting import Maximisation, Rewriter
from torchgames.games.convex.structure import degrees, depends, is_smooth

_COMPARISONS = (cp.constraints.Inequality, cp.constraints.Equality)


class Player(NamedTuple):
    """One player of a `ConvexGame`.

    Attributes:
        action: what they choose, a scalar or vector `cp.Variable`.
        utility: a scalar, linear in the game's coefficients and concave in `action` by cvxpy's rules. It may hold
            rivals' variables, and parameters for the context.
        constraints: on `action` alone, written with <=, >= or ==. They may hold the context.
    """

    name: str
    action: cp.Variable
    utility: cp.Expression
    constraints: Sequence[cp.Constraint] = ()


class Definition:
    """It never changes, so copies of a game share it; and a pickle holds only what the user wrote."""

    def __init__(
        self, players: Sequence[Player], coefficients: Sequence[cp.Parameter], shared: Sequence[cp.Constraint]
    ) -> None:
        self.players, self.coefficients, self.shared = list(players), list(coefficients), list(shared)
        self.variables = [player.action for player in players]
        self._check_parts()
        self.own = [self._own_constraints(player) for player in players]
        self.utilities = [self._checked_utility(player) for player in players]
        constraints = [*(constraint for own in self.own for constraint in own), *shared]
        self.joint = Region(self.variables, constraints)
        self.unilateral = Region(self.variables, constraints, [{variable.id} for variable in self.variables])
        self.is_smooth = all(is_smooth(player.utility, {player.action.id}) for player in players)
        found = {leaf.id: leaf for part in (*(p.utility for p in players), *constraints) for leaf in part.parameters()}
        if unused := [each.name() for each in coefficients if found.pop(each.id, None) is None]:
            raise InputError(f"the coefficient '{unused[0]}' is in no utility; use it, or leave it out")
        self.context = list(found.values())
        names = [parameter.name() for parameter in (*coefficients, *self.context)]
        for parameter in (*coefficients, *self.context):
            if parameter.name() == f"param{parameter.id}" or names.count(parameter.name()) > 1:
                raise InputError(
                    f"give the parameter '{parameter}' a name of its own, as in cp.Parameter(name='budget')"
                )

    @cached_property
    def responses(self) -> Maximisation:
        """All the players' problems side by side."""
        return self._problem(self.unilateral, self.players)

    def response_of(self, player: Player) -> Maximisation:
        return self._problem(Region([player.action], self.unilateral.constraints), [player])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Definition, (self.players, self.coefficients, self.shared)

    def _problem(self, region: Region, players: Sequence[Player]) -> Maximisation:
        return region.maximisation(
            lambda rewriter: sum(rewriter.expression(each.utility, {each.action.id}) for each in players)
        )

    def _check_parts(self) -> None:
        for name, action, *_ in self.players:
            if not isinstance(action, cp.Variable) or action.ndim > 1 or action.is_complex():
                raise InputError(f"the action of '{name}' must be a real scalar or vector cp.Variable")
            if action.attributes["integer"] or action.attributes["boolean"]:
                raise InputError(
                    f"the action of '{name}' is discrete, so their problem is not convex; use probabilities"
                )
        names, ids = {player.name for player in self.players}, {variable.id for variable in self.variables}
        if not self.players or min(len(names), len(ids)) < len(self.players):
            raise InputError("a game needs players, each with a name and a cp.Variable of their own")
        if not all(isinstance(coefficient, cp.Parameter) for coefficient in self.coefficients):
            raise InputError("coefficients must be a list of cp.Parameter")
        self._check_constraints(self.shared, ids, "a shared constraint", "a variable that is no player's action")

    def _check_constraints(self, constraints: Iterable[Any], ids: set[int], whose: str, foreign: str) -> None:
        for constraint in constraints:
            if not isinstance(constraint, _COMPARISONS) or not constraint.variables():
                raise InputError(f"{whose} must compare an action with <=, >= or ==, but is {constraint}")
            if any(variable.id not in ids for variable in constraint.variables()):
                raise InputError(f"{whose}, {constraint}, holds {foreign}")
            if depends(constraint, {coefficient.id for coefficient in self.coefficients}):
                raise InputError(f"{whose}, {constraint}, holds a coefficient, but only utilities can be learned")
            if not constraint.is_dcp():
                raise InputError(f"{whose}, {constraint}, is not convex by cvxpy's rules")

    def _own_constraints(self, player: Player) -> list[cp.Constraint]:
        """With the variable's own bounds, and those outside which the utility is not defined."""
        own, whose = {player.action.id}, f"a constraint of '{player.name}'"
        self._check_constraints(player.constraints, own, whose, "another's action; list it under `shared`")
        if not isinstance(player.utility, cp.Expression) or player.utility.size != 1:
            raise InputError(f"the utility of '{player.name}' must be a scalar cvxpy expression; sum it")
        implied = [
            constraint
            for constraint in player.utility.domain
            if isinstance(constraint, _COMPARISONS)
            and constraint.expr.is_affine()
            and {variable.id for variable in constraint.variables()} == own
        ]
        return [*player.constraints, *player.action.domain, *implied]

    def _checked_utility(self, player: Player) -> Function:
        whose = f"the utility of '{player.name}'"
        if {variable.id for variable in player.utility.variables()} - {variable.id for variable in self.variables}:
            raise InputError(f"{whose} holds a variable that is no player's action")
        if not depends(player.utility, {player.action.id}):
            raise InputError(f"{whose} does not depend on their own action")
        if degrees(player.utility, {coefficient.id for coefficient in self.coefficients}) != {1}:
            raise InputError(
                f"{whose} must be linear in the coefficients: a sum of terms, each one coefficient times a feature. "
                "Give a known term a coefficient too, and fix it with a Restriction"
            )
        try:
            function, rewriter = to_torch(player.utility), Rewriter([player.action])
            utility = rewriter.expression(player.utility, {player.action.id})
        except InputError as error:
            raise InputError(f"in {whose}, {error}") from None
        if not utility.is_concave():
            raise InputError(
                f"{whose} is not concave in their own action by cvxpy's rules. Declare the coefficient of a curved "
                "feature with nonneg=True, and write a product of the action with itself with cp.square"
            )
        if not cp.Problem(cp.Maximize(utility), rewriter.constraints).is_dcp(dpp=True):
            raise InputError(f"{whose} has a parameter where cvxpylayers takes none, as in the matrix of a quad_form")
        return function
