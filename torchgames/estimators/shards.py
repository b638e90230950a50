"""Sharing the periods of one fit among the processes of torch.distributed."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError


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

    def of(self, batch: Batch) -> Batch:
        """This process's periods."""
        if batch.action.shape[-2] < self.world:
            raise InputError(f"{batch.action.shape[-2]} periods are too few for {self.world} processes")
        return batch if self.world == 1 else batch.take(slice(self.rank, None, self.world))

    def sum(self, values: Tensor) -> Tensor:
        """The sum of `values`, dense or sparse, over all processes."""
        if self.world > 1:
            values = values.clone(memory_format=torch.preserve_format if values.is_sparse else torch.contiguous_format)
            dist.all_reduce(values)
        return values
