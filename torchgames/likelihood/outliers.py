"""Values far beyond the rest of their column, such as a mistyped cell.

The likelihood resists them once it is near its optimum. The moments and the losses that get it there do not.
"""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import FitWarning
from torchgames.games.base import Game
from torchgames.kernels import columns
from torchgames.kernels.compiling import kernels_suit
from torchgames.solvers.feasible import Polyhedron

FAR, WILD = 3.0, 10.0  # widths beyond a column's usual range at which a value is winsorised, and is pointed out
SAMPLE = 256  # periods that the range is taken from


def varying(batch: Batch) -> set[str]:
    """The outcomes that take more than one value for some action."""
    return {name for name, x in batch.outcomes.items() if (x - x.nanmedian(0).values).nan_to_num().any()}


def typical_size(values: Tensor) -> Tensor:
    """For an outcome [periods, actions], each column's usual distance from its median."""
    values = winsorised(values)
    distance = (values - values.nanmedian(0).values).abs().nanmean(0).nan_to_num()
    fallback = distance.max() if distance.any() else values.abs().nanmean().clamp(min=1e-300)
    return torch.where(distance > 0, distance, fallback)


def winsorised_batch(game: Game, batch: Batch) -> Batch:
    """The batch [periods, ...] with its far outcomes winsorised, and its far actions unless they must add up."""
    action = winsorised(batch.action)
    if not torch.equal(action, batch.action) and ((action - batch.action).abs() > 0).any():
        feasible = game.feasible_set(batch.context)
        if not isinstance(feasible, Polyhedron) or torch.as_tensor(feasible.equal).any():
            action = batch.action
    return Batch(batch.context, action, {name: winsorised(values) for name, values in batch.outcomes.items()})


def warn_of_wild_values(
    batch: Batch, action_name: str, periods: Sequence[str], label: Callable[[int, int], str] | None = None
) -> None:
    """Point at values that are wild for their own column, and dwarf what is usual in every other.

    `label` gives the period of a cell, if that can differ from the one of its row.
    """
    shifters = {name: values for name, values in batch.context.items() if name in ("signal", "cost")}
    for name, values in {action_name: batch.action, **batch.outcomes, **shifters}.items():
        if not values.numel():
            continue
        usual = winsorised(values, WILD, any_origin=name in shifters)
        if not torch.equal(values, usual) and (far := (values - usual).abs() > 0).any():
            largest = winsorised(values, 0).nan_to_num().abs().flatten(0, min(values.ndim - 1, 1)).amax(0)
            if len(wild := (far & (values.abs() > FAR * largest)).nonzero()):
                first = wild[0].tolist()
                period = label(*first[:2]) if label and values.shape[:2] == batch.action.shape else periods[first[0]]
                notice = (
                    f"In period '{period}', a {name} value of {float(values[*wild[0]]):.6g} lies far "
                    f"beyond all the others{f', as do {len(wild) - 1:,} more' * (len(wild) > 1)}; check for a typo."
                )
                warnings.warn(notice, FitWarning, stacklevel=4)


def winsorised(values: Tensor, widths: float = FAR, any_origin: bool = False) -> Tensor:
    """Clip each column to its central 80%, widened on both sides. One that is nearly always zero is left alone.

    The width is at least the column's size, unless its zero means nothing.
    """
    stride = -(-len(values) // SAMPLE)
    if kernels_suit(values) and values.is_floating_point():
        return columns.winsorised.on_tensors(
            values.reshape(len(values), -1), stride, float(widths), any_origin
        ).view_as(values)
    ordered = values[::stride].sort(0).values
    last = ((~ordered.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
    trimmed = ((last + 9) // 10).minimum(last // 2)
    low, high = ordered.gather(0, trimmed), ordered.gather(0, last - trimmed)
    width = (high - low).maximum(low.abs().minimum(high.abs()) * (not any_origin))
    reach = torch.where(width > 0, widths * width, torch.inf)
    return values.clamp((low - reach).nan_to_num(-torch.inf), (high + reach).nan_to_num(torch.inf))
