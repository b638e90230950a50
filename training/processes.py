"""Joining the other processes of a `torchrun` launch."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.likelihood.shards import Shard
from training.cli import BAD_INPUT, SOLVER_FAILED


@contextmanager
def process_group() -> Iterator[Shard]:
    """This process's place among those launched together. An error in one ends all; only the first one speaks."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Shard()
        return
    joined_earlier = dist.is_initialized()  # by a script that runs several commands
    if not joined_earlier:
        try:
            dist.init_process_group("gloo")
        except (ValueError, RuntimeError) as error:
            raise InputError(f"cannot join the other processes ({error}); use torchrun, or unset WORLD_SIZE") from error
    shard = Shard.current()
    if shard.rank > 0:
        warnings.simplefilter("ignore", FitWarning)
    try:
        with shard.together():
            yield shard
    except (InputError, SolverError, OSError) as error:
        if shard.rank == 0 or not hasattr(error, "known_to_all"):
            raise
        raise SystemExit(SOLVER_FAILED if isinstance(error, SolverError) else BAD_INPUT) from None
    finally:
        if not joined_earlier:
            dist.destroy_process_group()
