"""The few periods that a learner keeps at hand."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError
from torchgames.forecasting.history import History
from torchgames.games.base import Game


def joined(batches: Sequence[Batch]) -> Batch:
    """End to end. An outcome that some lack was not observed there, and a limit that some lack did not bind."""
    context = _united([batch.context for batch in batches], batches, torch.inf)
    outcomes = _united([batch.outcomes for batch in batches], batches, torch.nan)
    return Batch(context, torch.cat([batch.action for batch in batches]), outcomes)


def extended(history: History | None, batches: Sequence[Batch], labels: Sequence[str], shocks: bool) -> History:
    """The history, if any, followed by more periods."""
    earlier, known = ([history.batch], history.labels) if history else ([], [])
    return History.of(joined([*earlier, *batches]), [*known, *labels], shocks)


def last(batch: Batch, count: int) -> Batch:
    """The last periods, without the outcomes never seen in them. A copy, so that the others can be freed."""
    context, action, outcomes = batch.map(lambda values: values[max(len(values) - count, 0) :].clone())
    return Batch(context, action, {name: values for name, values in outcomes.items() if not values.isnan().all()})


def checked(batch: Batch, game: Game, earlier: Context | None) -> Batch:
    """A user's tensors [periods, ...] as a float64 copy. What is refused here cannot spoil a later update."""
    context, action, outcomes = batch = batch.like(game.centre).map(lambda values: values.detach().clone())
    if action.shape[1:] != game.owner.shape:
        raise InputError(
            f"each period needs an action of the shape {list(game.owner.shape)}, not {list(action.shape[1:])}; "
            "learn_one takes one period, and learn_many several"
        )
    if any(values.shape != action.shape for values in outcomes.values()):
        raise InputError("each outcome needs the shape of the action")
    if any(values.shape[:1] != action.shape[:1] for values in context.values()):
        raise InputError("each entry of the context needs a value for each period")
    if earlier is not None and _shapes(context) != _shapes(earlier):
        raise InputError(f"the context holds {_shapes(context)}, but that of earlier periods {_shapes(earlier)}")
    if any(values.isinf().any() for values in (action, *outcomes.values())):
        raise InputError(f"a {game.action_name} or an outcome is infinite; write NaN for what was not observed")
    if gaps := [name for name, values in context.items() if values.isnan().any()]:
        raise InputError(f"the context's '{gaps[0]}' holds NaN; fill it in, or leave the period out")
    if earlier is None:
        try:
            game.feasible_set(context)
            game.utilities(game.centre, action, action, context)
        except (KeyError, RuntimeError) as error:
            raise InputError(f"the context {_shapes(context)} does not suit the game: {error!r}") from error
    return batch


def _shapes(context: Context) -> dict[str, list[int]]:
    return {name: list(values.shape[1:]) for name, values in context.items() if 0 not in values.shape[1:]}


def _united(parts: Sequence[Mapping[str, Tensor]], batches: Sequence[Batch], gap: float) -> dict[str, Tensor]:
    examples = {name: values for part in parts for name, values in part.items()}
    return {
        name: torch.cat(
            [
                part[name] if name in part else like.new_full((len(batch.action), *like.shape[1:]), gap)
                for part, batch in zip(parts, batches, strict=True)
            ]
        )
        for name, like in sorted(examples.items())
    }
