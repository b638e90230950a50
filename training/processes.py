"""Joining the other processes of a `torchrun` launch."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from torchgames.errors import FitWarning
from torchgames.estimators.shards import Shard


@contextmanager
def process_group() -> Iterator[Shard]:
    """This process's place among those launched together. Only the first shows notices."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Shard()
        return
    dist.init_process_group("gloo")
    try:
        if dist.get_rank() > 0:
            warnings.simplefilter("ignore", FitWarning)
        yield Shard.current()
    finally:
        dist.destroy_process_group()
