"""Values far beyond the rest of their column, such as a mistyped cell.

The likelihood resists them once it is near its optimum. The moments and the losses that get it there do not.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning

TEMPERED, WILD = 3.0, 30.0  # widths beyond a column's usual range at which a value is pulled in, and is pointed out
SAMPLE = 256  # periods that the range is taken from


def tempered(batch: Batch) -> Batch:
    """The batch [periods, ...] with its far actions and outcomes pulled in."""
    outcomes = {name: pulled_in(values) for name, values in batch.outcomes.items()}
    return Batch(batch.context, pulled_in(batch.action), outcomes)


def warn_of_wild_values(batch: Batch, action_name: str, periods: Sequence[str]) -> None:
    """Point at values that are wild for their own column, and dwarf what is usual in every other."""
    shifters = {name: values for name, values in batch.context.items() if name in ("signal", "cost")}
    for name, values in {action_name: batch.action, **batch.outcomes, **shifters}.items():
        usual = pulled_in(values, WILD)
        if (far := (values - usual).abs() > 0).any():
            largest = pulled_in(values, 0).nan_to_num().abs().flatten(0, min(values.ndim - 1, 1)).amax(0)
            if len(wild := (far & (values.abs() > TEMPERED * largest)).nonzero()):
                notice = (
                    f"In period '{periods[wild[0, 0]]}', a {name} value of {float(values[*wild[0]]):.6g} lies far "
                    f"beyond all the others{f', as do {len(wild) - 1:,} more' * (len(wild) > 1)}; check for a typo."
                )
                warnings.warn(notice, FitWarning, stacklevel=4)


def pulled_in(values: Tensor, widths: float = TEMPERED) -> Tensor:
    """Clip each column to its central 80%, widened on both sides. One that is nearly always zero is left alone."""
    ordered = values[:: -(-len(values) // SAMPLE)].sort(0).values
    last = ((~ordered.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    trimmed = ((last + 9) // 10).minimum(last // 2)
    low, high = ordered.gather(0, trimmed), ordered.gather(0, last - trimmed)
    width = (high - low).maximum(low.abs().minimum(high.abs()))
    reach = torch.where(width > 0, widths * width, torch.inf)
    return values.clamp((low - reach).nan_to_num(-torch.inf), (high + reach).nan_to_num(torch.inf))
