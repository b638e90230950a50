"""Sharing the periods of one fit among the processes of torch.distributed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError, SolverError

SHARED_ERRORS = (InputError, SolverError, OSError)


@dataclass(frozen=True)
class Shard:
    """One process's share of the work. The default is a process on its own, for which nothing is sent."""

    rank: int = 0
    world: int = 1

    @classmethod
    def current(cls) -> Shard:
        """This process's place in the default process group."""
        if not dist.is_initialized():
            raise InputError("a distributed fit needs torch.distributed.init_process_group to be called first")
        return cls(dist.get_rank(), dist.get_world_size())

    def within(self, periods: int) -> Shard:
        """The shard for a job of this size: with too few periods to go round, each process does it all."""
        return self if periods >= self.world else Shard()

    @property
    def periods(self) -> slice:
        return slice(self.rank, None, self.world)

    def of(self, batch: Batch) -> Batch:
        """This process's periods, of a batch that it is `within`."""
        return batch if self.world == 1 else batch.take(self.periods)

    def sum(self, values: Tensor) -> Tensor:
        """The sum of `values`, dense or sparse, over all processes."""
        if self.world == 1:
            return values
        self._roll_call()
        return _all_reduce(values)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that all processes leave in the same way: if it fails on one, it raises that error on all.

        The others hear of it at their next `sum` or at the end of the block, so none waits for one that has left.
        """
        self._roll_call()
        try:
            yield
        except SHARED_ERRORS as error:
            if not hasattr(error, "known_to_all"):
                self._roll_call(error)
            raise
        self._roll_call()

    def _roll_call(self, error: Exception | None = None) -> None:
        """Raise the first error that any process brings. Every exchange starts with this, so they always pair up."""
        if self.world == 1 or not _all_reduce(torch.tensor(int(error is not None))):
            return
        reports: list[Any] = [None] * self.world
        own = error and (next(kind for kind in SHARED_ERRORS if isinstance(error, kind)), str(error))
        dist.all_gather_object(reports, own)
        rank, (kind, message) = next((rank, report) for rank, report in enumerate(reports) if report)
        shared = kind(f"process {rank}: {message}" if rank else message)
        shared.known_to_all = True
        raise shared from error


def _all_reduce(values: Tensor) -> Tensor:
    values = values.clone() if values.is_sparse else values.clone(memory_format=torch.contiguous_format)
    try:
        dist.all_reduce(values)
    except RuntimeError as error:
        raise ConnectionError(f"lost contact with another process of this fit: {error}") from error
    return values
