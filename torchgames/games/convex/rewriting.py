"""Turns what a user writes into what cvxpylayers takes, and answers questions about its structure."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from torch import Tensor

from torchgames.games.convex.evaluation import KINKED, PRODUCTS, Function, Values, kind, to_torch
from torchgames.solvers.conic import Program


class Rewriter:
    """Builds one problem in the `variables`, under cvxpy's rules for parametrised programs (DPP).

    Whatever does not depend on the variables being chosen, rivals' actions included, is computed in torch and enters
    as a parameter. A product of a parameter and something that holds another is split by a new variable.
    """

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = {old.id: cp.Variable(old.shape, **_sign(old)) for old in variables}
        self.parameters: list[cp.Parameter] = []
        self.functions: list[tuple[Function, int]] = []  # each with a variable that it is for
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
            return self.variables[original.id]
        if kind(original) == "DivExpression" and not depends(original.args[1], chosen):
            return self.expression(cp.multiply(original.args[0], 1 / original.args[1]), chosen)
        arguments = [self.expression(argument, chosen) for argument in original.args]
        if kind(original) in PRODUCTS and all(argument.parameters() for argument in arguments):
            arguments = [self._named(argument) if argument.variables() else argument for argument in arguments]
        return original.copy(arguments)

    def constrain(self, constraint: cp.Constraint, chosen: Collection[int]) -> None:
        self.constraints.append(constraint.copy([self.expression(side, chosen) for side in constraint.args]))

    def _named(self, expression: cp.Expression) -> cp.Expression:
        """A variable in its place. In a convex program, nothing is gained by leaving the bound slack."""
        if not expression.is_dcp():
            return expression
        name = cp.Variable(expression.shape, **_sign(expression))
        if expression.is_affine():
            self.constraints.append(name == expression)
        else:
            self.constraints.append(name <= expression if expression.is_concave() else name >= expression)
        return name


class Maximisation:
    """A rewritten problem, ready to be solved for values of the user's own variables and parameters."""

    def __init__(self, rewriter: Rewriter, objective: cp.Expression, extra: Sequence[cp.Parameter] = ()) -> None:
        variables = list(rewriter.variables.values())
        problem = cp.Problem(cp.Maximize(objective + sum(0 * cp.sum(x) for x in variables)), rewriter.constraints)
        self.functions = rewriter.functions
        self.program = Program(problem, [*extra, *rewriter.parameters], variables)

    def __call__(self, values: Callable[[int], Values], *extra: Tensor) -> Tensor:
        """`values` gives them as they are for whoever chooses the variable with some id."""
        return self.program(*extra, *(function(values(chooser)) for function, chooser in self.functions))


def depends(expression: cp.Expression | cp.Constraint, ids: Collection[int]) -> bool:
    """Whether any of these variables or parameters is in it."""
    return any(leaf.id in ids for leaf in (*expression.variables(), *expression.parameters()))


def is_smooth(expression: cp.Expression, ids: Collection[int]) -> bool:
    if not depends(expression, ids):
        return True
    return kind(expression) not in KINKED and all(is_smooth(argument, ids) for argument in expression.args)


def degrees(expression: cp.Expression, ids: Collection[int]) -> set[int]:
    """The degrees of its terms in these parameters. Anything that is not a polynomial counts as 2."""
    if not depends(expression, ids):
        return set() if expression.is_zero() else {0}
    if not expression.args:
        return {1}
    found = [degrees(argument, ids) for argument in expression.args]
    if kind(expression) == "DivExpression":
        return found[0] if found[1] == {0} else {2}
    if kind(expression) in PRODUCTS:
        return {left + right for left in found[0] for right in found[1]}
    return set().union(*found) if isinstance(expression, AffAtom) else {2}


def linear_part(affine: cp.Expression) -> cp.Expression:
    """The expression without its constant terms, which may be infinite."""
    if not affine.variables():
        return cp.Constant(np.zeros(affine.shape))
    if not affine.args:
        return affine
    factors = kind(affine) in PRODUCTS
    return affine.copy([part if factors and not part.variables() else linear_part(part) for part in affine.args])


def _sign(expression: cp.Expression) -> dict[str, bool]:
    return {"nonneg": True} if expression.is_nonneg() else {"nonpos": expression.is_nonpos()}
