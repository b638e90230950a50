"""Turns what a user writes into what cvxpylayers takes, and solves well."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from torchgames.games.convex.evaluation import Function, Values, kind, to_torch
from torchgames.games.convex.structure import KINKED, PRODUCTS, depends
from torchgames.solvers.conic import Program


class Rewriter:
    """Builds one problem under cvxpy's rules for parametrised programs (DPP), in units that keep it near one.

    Whatever does not depend on the variables being chosen, rivals' actions included, is computed in torch and enters
    as a parameter. A product of a parameter and something that holds another is split by a new variable.

    Args:
        sample: by variable id, typical values as the player who chooses it sees them. Without them, units stay.
    """

    def __init__(self, variables: Sequence[cp.Variable], sample: Mapping[int, Values] | None = None) -> None:
        self.sample = sample
        self.variables = {old.id: cp.Variable(old.shape, **_sign(old)) for old in variables}
        self.units = {old.id: self._size(old, {old.id}) for old in variables}
        self.parameters: list[cp.Parameter] = []
        self.functions: list[tuple[Function, int]] = []  # each with the variable that it is evaluated for
        self.constraints: list[cp.Constraint] = []

    def expression(self, original: cp.Expression, chosen: Collection[int]) -> cp.Expression:
        """`original` as a function of the variables with the ids `chosen`."""
        if not depends(original, chosen):
            if not original.variables() and not original.parameters():
                return original
            self.parameters.append(cp.Parameter(original.shape, **_sign(original)))
            self.functions.append((to_torch(original), min(chosen)))
            return self.parameters[-1]
        if isinstance(original, cp.Variable):
            return self.units[original.id] * self.variables[original.id]
        if kind(original) == "DivExpression" and not depends(original.args[1], chosen):
            return self.expression(cp.multiply(original.args[0], 1 / original.args[1]), chosen)
        if kind(original) == "log1p":
            return self.expression(cp.log(1 + original.args[0]), chosen)
        arguments = [self.expression(argument, chosen) for argument in original.args]
        if kind(original) in PRODUCTS and all(argument.parameters() for argument in arguments):
            pairs = zip(arguments, original.args, strict=True)
            return original.copy(
                [self._named(new, self._size(old, chosen)) if new.variables() else new for new, old in pairs]
            )
        return self._rescaled(original, arguments, chosen)

    def constrain(self, constraint: cp.Constraint, chosen: Collection[int]) -> None:
        size = max(self._size(side, chosen) for side in constraint.args if depends(side, chosen))
        self.constraints.append(constraint.copy([self.expression(side, chosen) / size for side in constraint.args]))

    def _rescaled(self, atom: Any, arguments: list[cp.Expression], chosen: Collection[int]) -> cp.Expression:
        """The atom of arguments near one, as the cones that stand for x² and log x compare x with one."""
        name, (first, *rest) = kind(atom), arguments
        if name not in {*KINKED, "Power", "QuadForm", "quad_over_lin", "log", "entr"}:
            return atom.copy(arguments)
        size = max(self._size(argument, chosen) for argument in atom.args if depends(argument, chosen))
        if name in KINKED:
            return size * atom.copy([argument / size for argument in arguments])
        scaled = atom.copy([first / size, *rest])
        if name == "log":
            return scaled + math.log(size)
        if name == "entr":
            return size * scaled - math.log(size) * first
        return size ** (float(atom.p.value) if name == "Power" else 2) * scaled

    def _named(self, expression: cp.Expression, size: float) -> cp.Expression:
        """A variable in its place. In a convex program, nothing is gained by leaving the bound slack."""
        if not expression.is_dcp():
            return expression
        name, value = cp.Variable(expression.shape, **_sign(expression)), expression / size
        if expression.is_affine():
            self.constraints.append(name == value)
        else:
            self.constraints.append(name <= value if expression.is_concave() else name >= value)
        return size * name

    def _size(self, original: cp.Expression, chosen: Collection[int]) -> float:
        """From two points, as a difference may happen to vanish at one."""
        if self.sample is None:
            return 1.0
        function, values = to_torch(original), self.sample[min(chosen)]
        halved = {**values, **{variable: values[variable] / 2 for variable in chosen}}
        return _magnitude(torch.stack([function(values), function(halved)]))


class Maximisation:
    """A problem in the user's own variables and parameters, compiled once for each order of magnitude that it meets.

    Args:
        build: writes the constraints into a `Rewriter`, and returns the objective.
    """

    def __init__(self, variables: Sequence[cp.Variable], build: Callable[[Rewriter], cp.Expression]) -> None:
        self.variables, self.build = variables, build
        self._compiled: dict[tuple[float, ...], tuple[Rewriter, Program]] = {}

    @torch.no_grad()
    def __call__(self, values: Mapping[int, Values]) -> Tensor:
        """The maximiser, given `values` as each variable's chooser sees them. The variable's own says its size."""
        key = tuple(_magnitude(values[variable.id][variable.id]) for variable in self.variables)
        if key not in self._compiled:
            rewriter = Rewriter(self.variables, values)
            objective, variables = self.build(rewriter), list(rewriter.variables.values())
            problem = cp.Problem(cp.Maximize(objective + sum(0 * cp.sum(x) for x in variables)), rewriter.constraints)
            self._compiled[key] = rewriter, Program(problem, rewriter.parameters, variables)
        rewriter, program = self._compiled[key]
        solution = program(*(function(values[chooser]) for function, chooser in rewriter.functions))
        return solution * solution.new_tensor([rewriter.units[x.id] for x in self.variables for _ in range(x.size)])


def _magnitude(values: Tensor) -> float:
    """The largest finite magnitude, rounded to a power of four; or one."""
    most = float(values.abs().nan_to_num(0, 0, 0).max())
    return 4.0 ** round(math.log(most, 4)) if most else 1.0


def _sign(expression: cp.Expression) -> dict[str, bool]:
    return {"nonneg": True} if expression.is_nonneg() else {"nonpos": expression.is_nonpos()}
