"""cvxpy expressions as differentiable torch functions. Every value is flat and row-major, [..., size]."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy.sparse import issparse
from torch import Tensor

from torchgames.errors import InputError
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.standard import broadcast

Values = Mapping[int, Tensor]  # by the id of a variable or parameter
Function = Callable[[Values], Tensor]

_SELECTIONS = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack"}
_ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    "AddExpression": lambda *terms: reduce(torch.add, terms),
    "NegExpression": torch.neg,
    "multiply": torch.mul,
    "DivExpression": torch.div,
    "abs": torch.abs,
    "entr": lambda x: -torch.xlogy(x, x),
    "exp": torch.exp,
    "kl_div": lambda x, y: torch.xlogy(x, x / y) - x + y,
    "log": torch.log,
    "log1p": torch.log1p,
    "logistic": lambda x: x.logaddexp(torch.zeros_like(x)),
    "maximum": lambda *terms: reduce(torch.maximum, terms),
    "minimum": lambda *terms: reduce(torch.minimum, terms),
    "rel_entr": lambda x, y: torch.xlogy(x, x / y),
    "xexp": lambda x: x * x.exp(),
}
_REDUCTIONS: dict[str, Callable[..., Tensor]] = {  # of the last dimension
    "Sum": lambda atom, x: x.sum(-1),
    "max": lambda atom, x: x.amax(-1),
    "min": lambda atom, x: x.amin(-1),
    "norm1": lambda atom, x: x.abs().sum(-1),
    "norm_inf": lambda atom, x: x.abs().amax(-1),
    "Pnorm": lambda atom, x: torch.linalg.vector_norm(x, float(atom.p), -1),
    "log_sum_exp": lambda atom, x: x.logsumexp(-1),
    "quad_over_lin": lambda atom, x, y: x.square().sum(-1) / y,
    "GeoMean": lambda atom, x: x.pow(x.new_tensor(list(map(float, atom.w)))).prod(-1),
}
_KNOWN = {*_SELECTIONS, *_ELEMENTWISE, *_REDUCTIONS, "MulExpression", "Power", "huber", "QuadForm"}


def kind(expression: cp.Expression) -> str:
    """The name of the nearest class of `expression` that has a rule here, or else of its own."""
    names = [each.__name__ for each in type(expression).__mro__]
    return next((name for name in names if name in _KNOWN), names[0])


def to_torch(expression: cp.Expression) -> Function:
    """The function from the values of the expression's variables and parameters to its own."""
    if isinstance(expression, cp.Variable | cp.Parameter):
        return lambda values: values[expression.id]
    if not expression.variables() and not expression.parameters():
        dense = expression.value.toarray() if issparse(expression.value) else expression.value
        constant = torch.from_numpy(np.array(dense, dtype=float)).flatten()
        return lambda values: constant.to(next(iter(values.values())))
    arguments, operation = [to_torch(argument) for argument in expression.args], _operation(expression)
    return lambda values: operation(*(argument(values) for argument in arguments))


def side_by_side(parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    """Concatenate along the last dimension, broadcasting the others."""
    leading = broadcast(*{part.shape[:-1] for part in parts})
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def _operation(atom: Any) -> Callable[..., Tensor]:
    name = kind(atom)
    if name in _SELECTIONS:
        starts = np.cumsum([0, *(argument.size for argument in atom.args)])
        numbered = [start + _positions(argument) for start, argument in zip(starts, atom.args, strict=False)]
        picked = torch.from_numpy(np.array(atom.numeric(numbered), dtype=np.int64)).flatten()
        return lambda *parts: _pick(parts[0] if len(parts) == 1 else side_by_side(parts), picked)
    if name in _ELEMENTWISE:
        if all(argument.size in (1, atom.size) for argument in atom.args):
            return _ELEMENTWISE[name]
        spread = [torch.tensor(np.broadcast_to(_positions(argument), atom.shape)).flatten() for argument in atom.args]
        return lambda *parts: _ELEMENTWISE[name](*map(_pick, parts, spread))
    if name in _REDUCTIONS:
        return partial(_reduction(atom), _REDUCTIONS[name])
    if name == "MulExpression" and all(argument.ndim <= 2 for argument in atom.args):
        inner = (atom.args[0].shape or (1,))[-1]
        return lambda left, right: (left.unflatten(-1, (-1, inner)) @ right.unflatten(-1, (inner, -1))).flatten(-2)
    if name == "QuadForm":
        return lambda x, matrix: ((x[..., :, None] * x[..., None, :]).flatten(-2) * matrix).sum(-1, keepdim=True)
    if name == "Power" and not atom.p.parameters():
        return partial(torch.pow, exponent=float(atom.p.value))
    if name == "huber" and not atom.M.parameters():
        return lambda x: 2 * torch.nn.functional.huber_loss(x, 0 * x.detach(), "none", float(atom.M.value))
    if isinstance(atom, AffAtom) and len(atom.args) == 1:
        return _linear_map(atom)
    raise InputError(f"cvxpy's {name} cannot be evaluated in torch here; write it with other atoms, or subclass Game")


def _reduction(atom: Any) -> Callable[..., Tensor]:
    """Gathers the entries that each result is made from along a last dimension."""
    positions = _positions(atom.args[0])
    if atom.axis is not None:
        positions = np.moveaxis(positions, atom.axis, range(-np.size(atom.axis), 0))
    order = torch.tensor(positions).flatten()

    def apply(rule: Callable[..., Tensor], first: Tensor, *rest: Tensor) -> Tensor:
        return rule(atom, (first if atom.axis is None else _pick(first, order)).unflatten(-1, (atom.size, -1)), *rest)

    return apply


def _linear_map(atom: Any) -> Callable[[Tensor], Tensor]:
    """Any other linear atom, such as cumsum or trace, from what it makes of each unit vector."""
    positions = _positions(atom.args[0])
    images = [np.ravel(atom.numeric([1.0 * (positions == position)])) for position in range(positions.size)]
    matrix = torch.from_numpy(np.stack(images))
    source, target = matrix.nonzero().T
    return lambda x: sum_by(_pick(x, source) * matrix[source, target].to(x), target.to(x.device), atom.size)


def _positions(expression: cp.Expression) -> np.ndarray:
    return np.arange(expression.size).reshape(expression.shape)


def _pick(values: Tensor, positions: Tensor) -> Tensor:
    return values.index_select(-1, positions.to(values.device))
