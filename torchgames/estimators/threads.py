"""One thread for small problems: waking others costs more than they save, and far more on a busy machine."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

SMALL = 32_768  # observed actions; torch itself splits elementwise work only above this


@contextmanager
def threads_for(observed_actions: int) -> Iterator[None]:
    """A block in which torch uses one thread if the work is small. Its setting is restored afterwards."""
    before = torch.get_num_threads()
    if before == 1 or observed_actions > SMALL:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
