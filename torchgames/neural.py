"""A game whose coefficients, or signals, a neural network reads off each observation's raw features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.features import with_features
from torchgames.data.table import Source, read_table
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.games.membership import any_member, in_play, members
from torchgames.model import InverseGame

TILT = math.log(3)  # the most by which an output can raise or lower the log of a positive coefficient


class NeuralGame(InverseGame):
    """An `InverseGame` in which `network(context["features"])` moves some blocks, or supplies a context entry.

    For `blocks`, the output o is [..., their total size], in the order given. Zero leaves the shared value c:

        signed:    c + unit · o + offset, where the unit starts as the game's `spread` and the offset at zero
        positive:  c · exp(TILT · tanh(o / TILT)) / Z

    Z restores, in every observation, the mass that θ gives those positive coefficients. So the network can trade
    curvature among them, but cannot flatten the utilities.

    Args:
        game: the game, best calibrated first, as for `InverseGame`.
        network: any module. It is moved to the game's dtype and device.
        blocks: the names of the blocks that it moves.
        entry: instead, the context entry that its output is, such as "signal" [..., links, signals] in Cournot.
        source: the context entry that it reads.
        columns: the table columns behind "features", for `read`. By default all those named `feature_*`.
        start: the shared coefficients to start from.
    """

    moved: Tensor
    unit: Tensor
    offset: Tensor
    density: Tensor  # the mass per unit of each moved coefficient

    def __init__(
        self,
        game: Game,
        network: nn.Module,
        blocks: Sequence[str] = (),
        *,
        entry: str | None = None,
        source: str = "features",
        columns: Sequence[str] | None = None,
        start: Tensor | None = None,
    ) -> None:
        super().__init__(game, start=start)
        if bool(blocks) == (entry is not None):
            raise InputError("say what the network gives: either blocks of coefficients, or one context entry")
        self.network = network.to(game.centre)
        self.moved_blocks = [blocks] if isinstance(blocks, str) else list(blocks)
        self.entry, self.source, self.columns = entry, source, None if columns is None else list(columns)
        moved = positions(game, self.moved_blocks)
        self.tilts = bool(game.positive[moved].any())
        self.register_buffer("moved", moved, persistent=False)
        self.register_buffer("unit", game.spread[moved])
        self.register_buffer("offset", torch.zeros_like(self.unit))
        self.register_buffer("density", torch.where(game.weight > 0, game.weight / game.centre, 0.0)[moved])

    def simplex_parameters(self) -> list[nn.Parameter]:
        """θ, for `ExponentiatedGradient`. The rest are `network.parameters()`, for an ordinary optimizer."""
        return [self.curvature, self.signed]

    def resolve(self, context: Context) -> tuple[Tensor, Context]:
        """The coefficients, [..., coefficients] if the network moves any, and the context with what it supplies."""
        shared, context = super().resolve(context)
        if self.source not in context:
            raise InputError(
                f"the network reads '{self.source}', but the context has only {', '.join(context) or 'nothing'}; "
                "a table gives features as feature_* columns, through the model's `read`"
            )
        output = self.network(context[self.source])
        if self.entry is None:
            return self._move(shared, output), context
        context = {**context, self.entry: output}
        if any(getattr(part, "requires_grad", False) for part in vars(self.game.feasible_set(context)).values()):
            raise InputError(f"'{self.entry}' bounds the actions, so a network could fake any fit; give it a signal")
        return shared, context

    def read(self, table: Source) -> Observations:
        observations = self.game.read(table := read_table(table, action=self.game.action_name))
        return with_features(observations, table, self.columns) if self.source == "features" else observations

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that are plain data, for checkpoints."""
        return {"blocks": self.moved_blocks, "entry": self.entry, "source": self.source, "columns": self.columns}

    @torch.no_grad()
    def settled(self, batch: Batch) -> NeuralGame:
        """A model that predicts the same play, with shared values that suit these periods.

        Moved signed coefficients are centred on their mean, and all are in the units of any outcomes. It shares this
        model's game and network.
        """
        game, shared = self.game, self.coefficients()
        before, context = self.resolve(batch.context)
        after = game.anchor(before, batch._replace(context=context)) if batch.outcomes else before
        before, after = torch.atleast_2d(before, after)
        # Anchoring scales each coefficient and shifts the signed ones, whose factor is then a ratio of two ranges.
        old, new = (values.amax(0) - values.amin(0) for values in (before, after))
        factor = torch.where(old > 1e-10 * before[0].abs(), new / old, 1.0)
        factor = torch.where(game.positive & (before[0] > 0), after[0] / before[0], factor)
        counted = self._counted(before, context)
        before, after = (values.where(counted, torch.nan).nanmean(0) for values in (before, after))
        shift = factor * (shared - before)
        model = NeuralGame(game, self.network, **self.arguments(), start=after + shift * game.positive)
        factor, shift = factor[self.moved], shift[self.moved]
        model.unit, model.offset = factor * self.unit, factor * self.offset + shift
        model.density = self.density / factor
        return model.train(self.training)

    def describe(self) -> str:
        """What the network does, in a sentence for the user."""
        if self.entry is not None:
            return f"A network supplies the context's '{self.entry}', so its coefficients are in the network's units."
        return f"A network moves {', '.join(self.moved_blocks)} from period to period, around the values shown."

    def _counted(self, coefficients: Tensor, context: Context) -> Tensor:
        """Where each of [periods, coefficients] acts on play. Elsewhere the network's output is arbitrary."""
        counted = torch.ones_like(coefficients, dtype=torch.bool)
        if self.entry is None and not (playing := in_play(self.game, context)).all():
            acts = any_member(members(self.game, self.moved_blocks), playing, len(self.moved))
            counted[:, self.moved] = acts | ~acts.any(0)
        return counted

    def _move(self, shared: Tensor, output: Tensor) -> Tensor:
        if output.shape[-1:] != self.moved.shape:
            raise InputError(
                f"the network must return [..., {len(self.moved)}], one value for each coefficient of "
                f"{', '.join(self.moved_blocks)}, but it returned {list(output.shape)}"
            )
        values = shared[self.moved]
        moved = torch.where(self.game.positive[self.moved], values, values + self.offset + self.unit * output)
        if self.tilts:
            curved, mass, tilt = self.density > 0, self.density * values, (TILT * (output / TILT).tanh()).exp()
            moved = torch.where(curved, values * tilt * (mass.sum() / (tilt @ mass).clamp(min=1e-30))[..., None], moved)
        return shared.expand(*output.shape[:-1], -1).index_copy(-1, self.moved, moved)


def positions(game: Game, blocks: Sequence[str]) -> Tensor:
    """Where the coefficients of these blocks are, in order, if a network can move them."""
    known = game.split(torch.arange(len(game.centre), device=game.centre.device))
    if len(set(blocks) & known.keys()) < len(blocks):
        raise InputError(f"a network can move {', '.join(known)}, each named once, but not {', '.join(blocks)}")
    moved = torch.cat([game.owner[:0], *(known[name] for name in blocks)])
    if int(game.positive[moved].sum()) == 1:
        raise InputError(
            "a network cannot move one positive coefficient alone, as that would change the scale of utility; "
            "let it move the signed blocks, or another positive block too"
        )
    return moved
