"""Observations as tensors, and the datasets that feed them to a DataLoader."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, get_worker_info

from torchgames.errors import InputError

Context = Mapping[str, Tensor]


class Batch(NamedTuple):
    """Observations that share their leading dimensions, usually [periods] or [games, periods].

    Attributes:
        context: what the players knew, by name. Each game documents the names it reads.
        action: what they did, [..., actions]. NaN means not observed.
        outcomes: what else was measured, such as prices, by the names of `Game.outcomes`. NaN as above.
    """

    context: Context
    action: Tensor
    outcomes: Mapping[str, Tensor] = {}

    def map(self, function: Callable[[Tensor], Tensor]) -> Batch:
        """Apply `function` to every tensor."""
        return Batch.combine([self], lambda tensors: function(tensors[0]))

    def take(self, index: int | slice | Tensor | tuple[slice | Tensor, ...]) -> Batch:
        """Index the leading dimensions."""
        return self.map(lambda tensor: tensor[index])

    def like(self, other: Tensor) -> Batch:
        """Move to the dtype and device of `other`."""
        return self.map(lambda tensor: tensor.to(other if tensor.is_floating_point() else other.device))

    def to(self, *arguments: Any, **options: Any) -> Batch:
        """As `Tensor.to`, with a device, a dtype or both. Whole numbers and masks keep their dtype."""

        def moved(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*arguments, **options)
            return tensor.to(tensor.new_empty(0).to(*arguments, **options).device)

        return self.map(moved)

    @staticmethod
    def combine(batches: Sequence[Batch], join: Callable[[list[Tensor]], Tensor] = torch.cat) -> Batch:
        """Join batches: end to end by default, or side by side with `torch.stack`."""
        return Batch(
            {name: join([batch.context[name] for batch in batches]) for name in batches[0].context},
            join([batch.action for batch in batches]),
            {name: join([batch.outcomes[name] for batch in batches]) for name in batches[0].outcomes},
        )


class Calendar(NamedTuple):
    """The true period of each cell of a stacked grid: its position among `labels`, or −1, [periods, actions]."""

    period: Tensor
    labels: Sequence[str]


class Observations(Dataset[Batch]):
    """A dataset with one item per period. `Game.read` makes one from a table; this makes one from tensors.

    Args:
        context: tensors of shape [periods, ...].
        action: [periods, actions], NaN where not observed.
        outcomes: tensors of shape [periods, ...].
        periods: a label for each period; "1", "2", ... by default.
        rows: for data from a table, the (period, action) index of each of its rows, [2, rows].
        feature_columns: for data from a table, the columns that `context["features"]` holds.
        calendar: for data from a table whose markets are stacked, the period that each cell really belongs to.
    """

    def __init__(
        self,
        context: Context,
        action: Tensor,
        outcomes: Mapping[str, Tensor] | None = None,
        *,
        periods: Sequence[str] | None = None,
        rows: Tensor | None = None,
        feature_columns: Sequence[str] | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        action = torch.as_tensor(action)
        context, outcomes = (
            {name: torch.as_tensor(x) for name, x in part.items()} for part in (context, outcomes or {})
        )
        if action.ndim != 2:
            raise InputError(f"action must have the shape [periods, actions], not {list(action.shape)}")
        self.batch = Batch(context, action, outcomes)
        self.periods = [str(number + 1) for number in range(len(action))] if periods is None else list(periods)
        self.rows, self.feature_columns, self.calendar = rows, feature_columns, calendar
        lengths = {name: len(values) for name, values in {**context, **outcomes}.items()}
        for name, length in (lengths | {"periods": len(self.periods)}).items():
            if length != len(action):
                raise InputError(f"'{name}' covers {length} periods, but action covers {len(action)}")

    def __len__(self) -> int:
        return len(self.periods)

    def __getitem__(self, index: int) -> Batch:
        return self.batch.take(index)

    def split(self, count: int) -> tuple[Observations, Observations]:
        """The first `count` periods, and the rest."""
        return self._part(slice(count)), self._part(slice(count, None))

    def label(self, period: int, action: int) -> str:
        """The period that a cell belongs to."""
        return (
            self.calendar.labels[int(self.calendar.period[period, action])] if self.calendar else self.periods[period]
        )

    def on_time(self) -> Observations:
        """With only the cells that belong to `periods`. The others' actions are absent: all zero, with no outcomes."""
        if self.calendar is None:
            return self
        (context, action, outcomes), numbers = self.batch, {label: n for n, label in enumerate(self.calendar.labels)}
        kept = self.calendar.period == torch.tensor([numbers[label] for label in self.periods])[:, None]

        def masked(values: Tensor, absent: float) -> Tensor:
            own = values.shape[:2] == kept.shape
            return (
                values.where(kept.view(*kept.shape, *[1] * (values.ndim - 2)).to(values.device), absent)
                if own
                else values
            )

        context = {name: masked(values, 0) for name, values in context.items()}
        outcomes = {name: masked(values, torch.nan) for name, values in outcomes.items()}
        rows, columns = kept.nonzero().T, self.feature_columns
        return Observations(
            context, masked(action, 0), outcomes, periods=self.periods, rows=rows, feature_columns=columns
        )

    def with_batch(self, batch: Batch) -> Observations:
        """The same periods, with other tensors."""
        return Observations(*batch, periods=self.periods, feature_columns=self.feature_columns, calendar=self.calendar)

    def _part(self, part: slice) -> Observations:
        calendar = self.calendar and self.calendar._replace(period=self.calendar.period[part])
        return Observations(
            *self.batch.take(part), periods=self.periods[part], feature_columns=self.feature_columns, calendar=calendar
        )


class ObservationStream(IterableDataset[Batch]):
    """An iterable dataset over chunks of periods, which may never end. A DataLoader gives each period once.

    Args:
        source: one `Observations`, on which a DataLoader's workers take turns. Or a function that returns an iterable
            of them, which only the first worker calls, once per pass: it may well shuffle differently in another.
    """

    def __init__(self, source: Observations | Callable[[], Iterable[Observations]]) -> None:
        self.source = source

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        own, workers = (0, 1) if worker is None else (worker.id, worker.num_workers)
        if isinstance(self.source, Observations):
            return map(self.source.__getitem__, range(own, len(self.source), workers))
        return (chunk[index] for chunk in (() if own else self.source()) for index in range(len(chunk)))


def as_batch(periods: Batch | Observations) -> Batch:
    """A whole dataset is one batch."""
    return periods.batch if isinstance(periods, Observations) else periods
