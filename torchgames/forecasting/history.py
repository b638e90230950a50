"""The last periods of a fit, from which it forecasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

from torchgames.data.batch import Batch
from torchgames.errors import InputError

Shocks = Literal["auto", "none"]

MAX_PERIODS, MIN_PERIODS, MAX_CELLS = 1024, 16, 1_000_000
MAX_LABELS = 20_000


def wants_shocks(shocks: Shocks) -> bool:
    if shocks not in get_args(Shocks):
        raise InputError(f"unknown shocks '{shocks}'; choose from {', '.join(get_args(Shocks))}")
    return shocks == "auto"


class History(NamedTuple):
    """Observed periods [periods, ...], in order.

    Attributes:
        labels: end with those of `batch`. Earlier ones stay longer, to tell a fitted period from a later one.
        shocks: whether to look for hidden shocks.
    """

    batch: Batch
    labels: list[str]
    shocks: bool

    @classmethod
    def of(cls, batch: Batch, labels: Sequence[str], shocks: bool) -> History:
        """A copy of as many of the last periods as a history holds."""
        count = max(min(MAX_PERIODS, MAX_CELLS // batch.action.shape[-1]), MIN_PERIODS)
        return cls(batch.map(lambda values: values[-count:].clone()), list(labels[-MAX_LABELS:]), shocks)

    @property
    def periods(self) -> list[str]:
        """The labels of `batch`."""
        return self.labels[len(self.labels) - len(self.batch.action) :]

    def stored(self) -> dict[str, Any]:
        """These keys are part of the checkpoint format."""
        context, action, outcomes = self.batch
        tensors = {"context": dict(context), "action": action, "outcomes": dict(outcomes)}
        return tensors | {"labels": list(map(str, self.labels)), "shocks": self.shocks}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> History:
        return cls(Batch(stored["context"], stored["action"], stored["outcomes"]), stored["labels"], stored["shocks"])
