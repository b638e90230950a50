"""Solvers under `torch.compile`, `torch.func` and `inference_mode`.

A solver loops on its data, calls NumPy, and takes derivatives of its own. None of the three allows that, so it runs as
one opaque operation, on ordinary tensors and with ordinary autograd.
"""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

Function = TypeVar("Function", bound=Callable[..., Any])
Flat = Callable[..., tuple[Tensor, ...]]


def eager(function: Function) -> Function:
    """Decorates a function of a game, and of tensors in any containers. It must give the same if it is called again."""
    uncompiled: list[Callable[..., Any]] = []

    def run(game: nn.Module, *arguments: Any, **named: Any) -> Any:
        if not is_transformed() and not torch.is_inference_mode_enabled():
            return function(game, *arguments, **named)
        return _on_plain_tensors(function, game, arguments, named)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        if "torch._dynamo" not in sys.modules:  # then nothing compiles, and importing it would take seconds
            return run(*arguments, **named)
        if not uncompiled:
            uncompiled.append(torch.compiler.disable(run))
        return uncompiled[0](*arguments, **named)

    return cast(Function, wrapper)


def is_transformed() -> bool:
    """Whether this runs inside `torch.func.grad`, `vmap` or the like."""
    return torch._C._are_functorch_transforms_active()


def _on_plain_tensors(function: Callable[..., Any], game: nn.Module, arguments: Any, named: Any) -> Any:
    tensors, rebuild = _apart((dict(game._buffers), arguments, named))
    rebuild_result: list[Callable[[Sequence[Tensor]], Any]] = []

    def flat(*plain: Tensor) -> tuple[Tensor, ...]:
        local = copy.copy(game)
        local._buffers, arguments, named = rebuild(plain)
        results, restore = _apart(function(local, *arguments, **named))
        rebuild_result.append(restore)
        return tuple(results)

    if is_transformed():
        results = _Opaque.apply(flat, *tensors)
    else:
        with torch.inference_mode(False), torch.no_grad():
            results = flat(*(tensor.clone() if tensor.is_inference() else tensor for tensor in tensors))
    return rebuild_result[0](results)


def _apart(tree: Any) -> tuple[list[Tensor], Callable[[Sequence[Tensor]], Any]]:
    """The tensors in nested containers, and a function that puts others in their place."""
    leaves, shape = tree_flatten(tree)

    def rebuild(tensors: Sequence[Tensor]) -> Any:
        given = iter(tensors)
        return tree_unflatten([next(given) if isinstance(leaf, Tensor) else leaf for leaf in leaves], shape)

    return [leaf for leaf in leaves if isinstance(leaf, Tensor)], rebuild


class _Opaque(torch.autograd.Function):
    """`torch.func` unwraps the tensors for `forward`. The backward pass runs the function again, with a graph."""

    @staticmethod
    def forward(function: Flat, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(result.detach().clone() for result in function(*(tensor.detach() for tensor in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        function, wanted = ctx.function, ctx.needs_input_grad[1:]
        if getattr(function, "is_gradient", False):
            raise NotImplementedError("torch.func can take only first derivatives through a game's solver")

        @torch.enable_grad()
        def gradients(*tensors: Tensor) -> tuple[Tensor, ...]:
            inputs = [tensor.requires_grad_(needed) for tensor, needed in zip(tensors, wanted, strict=False)]
            leaves = [tensor for tensor in inputs if tensor.requires_grad]
            pairs = zip(function(*inputs), tensors[len(wanted) :], strict=True)
            if not (terms := [(result * weight).sum() for result, weight in pairs if result.requires_grad]):
                return tuple(map(torch.zeros_like, leaves))
            return torch.autograd.grad(torch.stack(terms).sum(), leaves, materialize_grads=True)

        gradients.is_gradient = True  # type: ignore[attr-defined]
        found = iter(_Opaque.apply(gradients, *ctx.saved_tensors, *weights))
        return None, *(next(found) if needed else None for needed in wanted)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: Flat, *tensors: Tensor) -> tuple[Any, Any]:
        def one(index: int) -> tuple[Tensor, ...]:
            parts = (x if axis is None else x.select(axis, index) for x, axis in zip(tensors, axes[1:], strict=True))
            return _Opaque.apply(function, *parts)

        results = tuple(map(torch.stack, zip(*map(one, range(info.batch_size)), strict=True)))
        return results, (0,) * len(results)
