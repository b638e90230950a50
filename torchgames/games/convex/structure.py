"""Questions about the structure of a cvxpy expression. Variables and parameters are named by their ids."""

from __future__ import annotations

from collections.abc import Collection

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from torchgames.games.convex.evaluation import kind

KINKED = {"abs", "max", "maximum", "min", "minimum", "norm1", "norm_inf", "Pnorm"}
PRODUCTS = {"multiply", "MulExpression", "DivExpression"}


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
