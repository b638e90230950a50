"""An active-set method for bounds (Nocedal and Wright, Numerical Optimization, section 16.5)."""

from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor

RELEASES = 4  # rounds in which a variable may leave its bound again; after them the set only grows, so it cannot cycle


def within_bounds(
    minimise: Callable[[Tensor, Tensor], Tensor],
    descent: Callable[[], Tensor],
    start: Tensor,
    held: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> Tensor:
    """Hold what crosses a bound, and release what pulls away from one, until neither happens. All are [variables].

    Args:
        minimise: from a start and a mask of variables to hold there, to the minimiser over the others.
        descent: the negative gradient at the latest minimiser.
    """
    for turn in count():
        found, previous = minimise(start, held), held
        start = found.clamp(lower, upper)
        if turn < RELEASES and held.any():
            push = descent()
            held = held & torch.where(found == lower, push <= 0, push >= 0)
        held = held | ((found < lower) | (found > upper))
        if torch.equal(held, previous):
            break
    return start
