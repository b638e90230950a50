"""A game of the user's own, written once in cvxpy."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal, Self

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError, SolverError
from torchgames.games.base import Block, Game
from torchgames.games.convex.definition import Definition, Player
from torchgames.games.convex.evaluation import Values, side_by_side
from torchgames.games.convex.region import Region
from torchgames.games.reading import Given, Per
from torchgames.solvers.conic import Unsolved
from torchgames.solvers.feasible import FeasibleSet
from torchgames.solvers.standard import broadcast

FLOOR = 0.1  # without one, descent could flatten all the utilities but one player's


class ConvexGame(Game):
    """A game from each player's utility and constraints in cvxpy.

    Every `cp.Parameter` that is not a coefficient is an entry of the context, by its name, [..., *its shape].

    Args:
        players: what each chooses, wants and is allowed.
        coefficients: the parameters to learn. Each is a block, which is positive if it is declared `nonneg`.
        shared: constraints on several players' actions together.
        given: how context entries are read from a table. By default their shape decides: a scalar has a value per
            period, and a first dimension as long as the actions, or else the players, has one for each. Any further
            dimension is the columns name_1, name_2, ...
        action_name, action_labels: the table's columns, as for `Game`.
        oracle: "cvxpylayers" finds every best response with it. By default Newton's method goes first, which takes
            any units and infinite bounds, where utilities are smooth and constraints are linear.
    """

    linear_in_coefficients: bool | None = True
    closed_forms = ("best_response",)

    def __init__(
        self,
        players: Sequence[Player],
        coefficients: Sequence[cp.Parameter],
        *,
        shared: Sequence[cp.Constraint] = (),
        given: Mapping[str, Per | Given] | None = None,
        action_name: str = "action",
        action_labels: Mapping[str, Sequence[str]] | None = None,
        oracle: Literal["cvxpylayers"] | None = None,
    ) -> None:
        if oracle not in (None, "cvxpylayers"):
            raise InputError(f"unknown oracle '{oracle}'; choose 'cvxpylayers', or leave it out")
        definition = Definition(players, coefficients, shared)
        owner = [number for number, player in enumerate(players) for _ in range(player.action.size)]
        super().__init__([player.name for player in players], owner, list(map(_block, coefficients)), action_labels)
        self.definition, self.action_name, self.oracle = definition, action_name, oracle
        self.given = {parameter.name(): self._usual_columns(parameter) for parameter in definition.context}
        if unknown := set(given or ()) - set(self.given):
            raise InputError(f"`given` names {sorted(unknown)}, but the context is {sorted(self.given)}")
        self.given = {**self.given, **(given or {})}
        if not (definition.is_smooth and definition.joint.is_linear):
            self.methods = ("sub", "vi")  # the likelihood needs many equilibria, and their derivatives
        fixed = [number for number, own in enumerate(definition.own) if not any(c.parameters() for c in own)]
        self._check_players(fixed, {}, self.centre.new_zeros(len(owner)))

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        values = self._values(context, rivals, coefficients)
        parts = zip(self.definition.utilities, self._by_variable(own).items(), strict=True)
        return side_by_side([utility(values | {variable: action}) for utility, (variable, action) in parts])

    def feasible_set(self, context: Context) -> FeasibleSet:
        return self._set(self.definition.joint, context, self.action_scale)

    def deviation_set(self, action: Tensor, context: Context) -> FeasibleSet:
        if self.definition.joint.is_linear:
            return super().deviation_set(action, context)
        return self._set(self.definition.unilateral, context, action)

    @torch.no_grad()
    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if (coefficients[..., self.positive] < 0).any():
            raise InputError("a coefficient that is declared nonneg is negative, so utilities may not be concave")
        feasible = self.feasible_set(context)
        if self.oracle is None and self.definition.is_smooth and self.definition.joint.is_linear:
            with suppress(SolverError):
                return super().best_response(coefficients, action, context)
        # SCS is accurate in absolute terms, so each player's coefficients are scaled to bring their utility near one.
        typical = self.action_scale.maximum(action.abs().reshape(-1, len(self.owner)).mean(0))
        points = (share * typical.expand_as(action) for share in (0.4, 0.9))
        slopes = sum(
            self._marginal_loss(coefficients, own, action, context).abs().nan_to_num(0, 0, 0) for own in points
        )
        units = self.per_player(slopes * typical).split(1, -1)
        values = {
            variable: self._values(context, action, coefficients / unit.where(unit > 0, 1.0)) | {variable: own}
            for (variable, own), unit in zip(self._by_variable(typical).items(), units, strict=True)
        }
        try:
            response = self.definition.responses(values)
        except Unsolved:
            response = side_by_side([self._respond(player, values) for player in self.definition.players])
        return response.clamp(feasible.lower, feasible.upper)

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """Also refuses a feasible set that is unbounded or empty in the first period."""
        first = batch.like(self.centre).take((slice(1),) * (batch.action.ndim - 1))
        values = self._values(first.context, first.action)
        self._check_players(range(len(self.players)), values, torch.zeros_like(first.action))
        return super().calibrated(batch, keep)

    def _respond(self, player: Player, values: Mapping[int, Values]) -> Tensor:
        try:
            return self.definition.response_of(player)(values)
        except Unsolved as error:
            place = f"'{player.name}' in period {error.period} of the batch"
            raise SolverError(f"no best response for {place}: their problem {error.reason}") from None

    def _set(self, region: Region, context: Context, action: Tensor) -> FeasibleSet:
        values = self._values(context, action)
        for parameter in self.definition.context:
            value = values[parameter.id]
            if ((value < 0) & parameter.is_nonneg() | (value > 0) & parameter.is_nonpos()).any():
                raise InputError(f"'{parameter.name()}' has a value against the sign that its parameter declares")
        like = action.expand(*broadcast(*(value.shape[:-1] for value in values.values())), -1)
        return region.at(values, like, partial(self._check_players, range(len(self.players)), values, like))

    def _check_players(self, players: Sequence[int], values: dict[int, Tensor], like: Tensor) -> None:
        """Raise for the first of these whose own constraints leave nothing, or no end. Shared ones may give an end."""
        definition = self.definition
        for player in players:
            variable, zero = definition.variables[player], torch.zeros_like(like[..., self.owner == player])
            own, name = (
                Region([variable], definition.own[player]).at({variable.id: zero} | values, zero),
                self.players[player],
            )
            try:
                own.project(zero)
            except SolverError as error:
                raise InputError(f"the constraints of '{name}' leave them no action ({error})") from None
            if any(each.id == variable.id for constraint in definition.shared for each in constraint.variables()):
                continue
            axes = torch.eye(variable.size, dtype=zero.dtype, device=zero.device).view(
                -1, *[1] * (zero.ndim - 1), variable.size
            )
            try:  # a set that is bounded below, and in its sum above, is bounded
                own.maximise(torch.cat([-axes, axes.sum(0, keepdim=True)]))
            except SolverError:
                raise InputError(
                    f"the feasible set of '{name}' is unbounded; bound their action on both sides"
                ) from None

    def _values(self, context: Context, action: Tensor, coefficients: Tensor | None = None) -> dict[int, Tensor]:
        values = self._by_variable(action)
        if coefficients is not None:
            ids = [parameter.id for parameter in self.definition.coefficients]
            values |= zip(ids, self.split(coefficients).values(), strict=True)
        for parameter in self.definition.context:
            value = context.get(parameter.name())
            if value is None or value.shape[value.ndim - parameter.ndim :] != parameter.shape:
                found = "none" if value is None else f"the shape {list(value.shape)}"
                raise InputError(
                    f"the context needs '{parameter.name()}', {['periods', *parameter.shape]}, but has {found}"
                )
            values[parameter.id] = value.to(action).reshape(*value.shape[: value.ndim - parameter.ndim], parameter.size)
        return values

    def _by_variable(self, action: Tensor) -> dict[int, Tensor]:
        parts = action.split(self.definition.joint.sizes, -1)
        return {variable.id: part for variable, part in zip(self.definition.variables, parts, strict=True)}

    def _usual_columns(self, parameter: cp.Parameter) -> Given:
        lengths: dict[tuple[int, ...], Per] = {(len(self.players),): "player", (len(self.owner),): "action"}
        per = lengths.get(parameter.shape[:1], "period")
        rest = parameter.shape[per != "period" :]
        return Given(
            per, [f"{parameter.name()}_{number + 1}" for number in range(int(np.prod(rest)))] if rest else None
        )


def _block(parameter: cp.Parameter) -> Block:
    if parameter.is_nonpos() and not parameter.is_nonneg():
        raise InputError(
            f"declare the coefficient '{parameter.name()}' nonneg instead of nonpos, and negate its feature"
        )
    labels = {"index": [",".join(map(str, index)) for index in np.ndindex(parameter.shape)]} if parameter.ndim else {}
    return Block(parameter.name(), parameter.size, parameter.is_nonneg(), FLOOR, labels)
