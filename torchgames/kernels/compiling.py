"""Kernels: plain loops over arrays, which numba compiles on first use and keeps on disk.

    @kernel
    def total(x: np.ndarray) -> float: ...

    answer = total.on_tensors(x) if kernels_suit(x) else x.sum()

The torch code beside each call is the reference, and the path for autograd, other precisions and other devices.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MANY_CELLS = 200_000  # a few milliseconds of work, which repay starting a thread

_enabled = ContextVar("kernels", default=os.environ.get("TORCHGAMES_KERNELS") != "0")


@contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Within `with use_kernels(False):` the reference code does all the work, as with TORCHGAMES_KERNELS=0."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def kernels_suit(*tensors: Tensor | None) -> bool:
    """Whether kernels are on, and may take these tensors: on the CPU, in float64, with no derivative to track."""
    if not _enabled.get() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    tracking = torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is None:
            continue
        if not tensor.is_cpu or (tracking and tensor.requires_grad):
            return False
        if tensor.dtype is not torch.float64 and tensor.is_floating_point():
            return False
    return True


class Kernel(Generic[Arguments, Result]):
    """A function of arrays and numbers that is compiled when first called. It may call other kernels.

    Arithmetic is IEEE's, in the order written: 1 / 0 is infinite, and a run repeats bit for bit. Indices are not
    checked. Each new combination of argument types is compiled anew, so pass contiguous arrays of fixed types.
    Large results are best made by NumPy and passed in: its huge pages are five times quicker to fill.
    """

    def __init__(self, function: Callable[Arguments, Result], inner: bool = False) -> None:
        self.function, self.inner = function, inner
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return self._compiled(*arguments, **named)

    def on_tensors(self, *arguments: Any) -> Any:
        """Call with tensors in place of arrays, which must only be read, and get tensors in place of arrays."""
        result = self._compiled(*[as_array(value) if isinstance(value, Tensor) else value for value in arguments])
        return tuple(map(_as_tensor, result)) if isinstance(result, tuple) else _as_tensor(result)

    def in_parts(self, count: int, cells: int, *arguments: Any) -> None:
        """Call with a last two arguments (first, last) that cover range(count), on threads if `cells` are many.

        The parts must write to different places, so that the result does not depend on their number.
        """
        threads = min(torch.get_num_threads(), count) if cells > MANY_CELLS else 1
        if threads <= 1:
            self._compiled(*arguments, 0, count)
            return
        ends = [count * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads) as workers:
            list(workers.map(partial(self._compiled, *arguments), ends, ends[1:]))

    @cached_property
    def _compiled(self) -> Any:
        from torchgames.kernels.cache import compile_on_demand  # numba takes half a second to import

        return compile_on_demand(self.function, self._source_files(), self.inner)

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this kernel when another one calls it."""
        return self._compiled._numba_type_

    def _source_files(self) -> set[str]:
        """The files of this kernel and of all that it calls."""
        code = self.function.__code__
        named = [self.function.__globals__.get(name) for name in code.co_names]
        called = [other for other in named if isinstance(other, Kernel) and other is not self]
        return {code.co_filename}.union(*(other._source_files() for other in called))


def kernel(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """Make `function` a `Kernel`."""
    return Kernel(function)


def inner_loop(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """A kernel that makes no arrays, and whose sums may be reordered into vector instructions, the same in each run."""
    return Kernel(function, inner=True)


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous array, which shares the tensor's memory if it can."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def _as_tensor(value: Any) -> Any:
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value
