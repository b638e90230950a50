"""Which actions each coefficient belongs to, and in which periods those are played."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.base import Game
from torchgames.solvers.jacobian import sum_by


def members(game: Game, blocks: Sequence[str]) -> Tensor:
    """Pairs each coefficient of these blocks with the actions that have its labels, [2, pairs]."""
    actions = pd.DataFrame({**game.action_labels, "all": ""}).rename_axis("action").reset_index()
    by_name, first, pairs = {block.name: block for block in game.blocks}, 0, []
    for block in (by_name[name] for name in blocks):
        own = pd.DataFrame({**block.labels, "all": "", "output": range(first, first + block.size)})
        pairs.append(own.merge(actions)[["output", "action"]])
        first += block.size
    return torch.tensor(pd.concat(pairs).to_numpy().T)


def in_play(game: Game, context: Context) -> Tensor:
    """Whether each action has any room to move, as one that is out of its market has not, [..., actions]."""
    feasible = game.feasible_set(context)
    return feasible.lower < feasible.upper


def any_member(members: Tensor, marked: Tensor, outputs: int) -> Tensor:
    """Whether each output has an action that is `marked` [..., actions], [..., outputs]."""
    output, action = members.to(marked.device)
    return sum_by(marked[..., action].long(), output, outputs) > 0
