"""What users pass to a game, as tensors of a known shape."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.errors import InputError


def shaped(name: str, values: ArrayLike, *shape: int) -> Tensor:
    """`values` in float64, broadcast to `shape`, in which −1 takes any length."""
    try:
        tensor = values.detach().cpu() if isinstance(values, Tensor) else torch.tensor(np.array(values, dtype=float))
        if not tensor.isnan().any():
            return tensor.double().expand(shape).clone()
    except (RuntimeError, TypeError, ValueError):
        pass
    raise InputError(f"{name} must be numbers of shape {str(list(shape)).replace('-1', 'any')}")


def interacting(network: ArrayLike | None, owner: Tensor) -> Tensor:
    """Whether the row's action responds to the column's, [actions, actions], from a network of players or actions."""
    rivals = owner[:, None] != owner
    if network is None:
        return rivals
    by_action = np.shape(network) == rivals.shape
    linked = shaped("network", network, *[len(owner) if by_action else int(owner.max()) + 1] * 2) != 0
    return rivals & (linked if by_action else linked[owner][:, owner])


def entry(context: Context, name: str, like: Tensor, *shape: int) -> Tensor:
    """The context's entry of shape [..., *shape]. One that would be empty may be left out."""
    if 0 in shape:
        return like.new_zeros(shape)
    if name not in context or context[name].shape[-len(shape) :] != shape:
        raise InputError(f"the context needs '{name}' of shape [..., {', '.join(map(str, shape))}]")
    return context[name]
