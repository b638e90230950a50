"""A fit as plain data and tensors. Changing this layout needs a new checkpoint version, and a migration."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

import torchgames
from torchgames.errors import InputError
from torchgames.forecasting.history import History
from torchgames.forecasting.lags.model import LagModel
from torchgames.games.base import Game
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.model import InverseGame
from torchgames.network import FeatureNetwork
from torchgames.neural import NeuralGame

BUILT_IN = (
    "Bertrand",
    "Cournot",
    "Logit",
    "Polymatrix",
    "Quadratic",
    "Routing",
)  # the only classes that a checkpoint can name
_PLAIN_FIELDS = ("method", "statistics", "warnings", "in_money", "unidentified", "memory")
_NEURAL_BUFFERS = ("unit", "offset", "density")


def pack(fit: Any) -> dict[str, Any]:
    """The public fields of a `Fit`, under the keys of the format."""
    return {name: getattr(fit, name) for name in _PLAIN_FIELDS} | {
        **pack_model(fit.model),
        "history": fit.history and fit.history.stored(),
        "errors": fit.uncertainty and fit.uncertainty.errors,
        "lags": fit.lags and fit.lags.stored(),
    }


def unpack(packed: Mapping[str, Any], game: Game | None = None, network: nn.Module | None = None) -> dict[str, Any]:
    """The fields of a `Fit`."""
    return {name: packed[name] for name in _PLAIN_FIELDS} | {
        "model": unpack_model(packed, game, network),
        "history": History.restored(packed["history"]) if packed.get("history") else None,  # version 1 has none
        "uncertainty": None if packed["errors"] is None else Uncertainty(packed["errors"]),
        "lags": LagModel.restored(packed["lags"]) if packed.get("lags") else None,
    }


def pack_model(model: InverseGame) -> dict[str, Any]:
    return {
        "game": pack_game(model.game),
        "normalisation": model.normalisation,
        "coefficients": model.coefficients().detach(),
        "neural": _pack_neural(model) if isinstance(model, NeuralGame) else None,
    }


def unpack_model(packed: Mapping[str, Any], game: Game | None, network: nn.Module | None) -> InverseGame:
    game = unpack_game(packed["game"], game)
    model = InverseGame(game, packed["normalisation"], start=packed["coefficients"].view_as(game.centre))
    if packed.get("neural") is not None:
        return _unpack_neural(packed["neural"], model, network)
    if network is not None:
        raise InputError("a network was passed, but the stored fit has none")
    return model


def pack_game(game: Game) -> dict[str, Any]:
    kind = type(game).__name__
    built_in = kind in BUILT_IN and type(game) is getattr(torchgames, kind)
    arguments = game.arguments() if built_in else None
    found = {"layout": _layout(game), "nonlinear": game.linear_in_coefficients is False}
    return {"kind": kind, "arguments": arguments, **found, "state": dict(game.state_dict())}


def unpack_game(packed: Mapping[str, Any], game: Game | None = None) -> Game:
    """Rebuild a built-in game, or give a copy of the user's own `game` the stored calibration."""
    if game is not None:
        if _layout(game) != packed["layout"]:
            raise InputError(f"the game passed has other players or coefficients than the stored {packed['kind']}")
        game = copy.deepcopy(game)
    elif packed["kind"] in BUILT_IN and packed["arguments"] is not None:
        game = getattr(torchgames, packed["kind"])(**packed["arguments"])
    else:
        raise InputError(
            "this fit is of a game of your own, and a checkpoint holds no code; name the game again, with "
            "--game MODULE:NAME or Fit.load(path, game)"
        )
    if packed.get("nonlinear") and game.linear_in_coefficients is None:  # as its data had shown
        game.linear_in_coefficients, game.methods = False, ("likelihood",)
    game.load_state_dict(packed["state"])
    return game


def _pack_neural(model: NeuralGame) -> dict[str, Any]:
    network = model.network
    return {
        "arguments": model.arguments(),
        **{name: getattr(model, name) for name in _NEURAL_BUFFERS},
        "network": network.arguments() if type(network) is FeatureNetwork else None,
        "state": dict(network.state_dict()),
    }


def _unpack_neural(packed: Mapping[str, Any], shared: InverseGame, network: nn.Module | None) -> NeuralGame:
    """Rebuild the built-in network, or give a copy of the user's own `network` the stored weights."""
    if network is None and packed["network"] is None:
        raise InputError(
            "this fit has a network of your own, and a checkpoint holds no code; open it in Python, and pass the "
            "module again with Fit.load(path, network=...)"
        )
    with torch.random.fork_rng(devices=[]):  # new layers draw their first weights
        own = FeatureNetwork(**packed["network"]) if network is None else copy.deepcopy(network)
    model = NeuralGame(shared.game, own, **packed["arguments"], start=shared.base)
    for name in _NEURAL_BUFFERS:
        getattr(model, name).copy_(packed[name])
    try:
        own.load_state_dict(packed["state"])
    except RuntimeError as error:
        if network is None:
            raise
        raise InputError(f"the network passed has other layers than the stored one: {error}") from error
    return model.eval()


def _layout(game: Game) -> dict[str, Any]:
    return {"players": list(map(str, game.players)), "blocks": {block.name: int(block.size) for block in game.blocks}}
