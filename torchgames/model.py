"""The learnable model: θ on the simplex, and its linear map to a game's coefficients."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from torchgames.data.batch import Context, Observations
from torchgames.data.table import Source
from torchgames.errors import InputError
from torchgames.games.base import Game
from torchgames.solvers.eager import eager
from torchgames.solvers.jacobian import sum_by

Normalisation = Literal["curvature", "simplex"]

CURVATURE_SHARE = 0.5
REACH = 10.0  # how many spreads a signed coefficient can move from its centre
SCALE_REACH = 100.0  # the factor by which a nonlinear game's positive coefficients can grow or shrink together
STRAY = 1e-3  # of θ's mass: far more than rounding or a finite difference moves it


class InverseGame(nn.Module):
    """A game with unknown coefficients, held as θ on the simplex. Calling it on a context predicts play.

    Under the default normalisation θ is a product of simplices with fixed masses, so no training can flatten the
    utilities. One, the parameter `curvature`, spreads half of the mass over the game's positive coefficients. Each
    signed coefficient is a row (θ⁺, θ⁻) of the parameter `signed`, and moves from its centre with θ⁺ − θ⁻.
    In a game that is not linear in its coefficients, their scale changes play, so a last row scales the positive ones.

    Args:
        game: the game. Its reference values set the units, so calibrate it first, as `from_table` does.
        normalisation: "simplex" is the paper's: coefficients = total · θ, held in `curvature`. It can collapse.
        total: the sum of the coefficients under "simplex"; one for all copies, or one each.
        start: the coefficients to start from, in place of the game's centre or the uniform point.
        copies: hold this many independent θ, to fit as many datasets [copies, periods, ...] at once.
    """

    base: Tensor
    origin: Tensor
    gain: Tensor
    learned: Tensor

    def __init__(
        self,
        game: Game,
        normalisation: Normalisation = "curvature",
        *,
        total: float | Tensor = 1.0,
        start: Tensor | None = None,
        copies: int | None = None,
    ) -> None:
        super().__init__()
        if normalisation not in get_args(Normalisation):
            raise InputError(f"unknown normalisation '{normalisation}'; choose from {get_args(Normalisation)}")
        self.game, self.normalisation = game, normalisation
        leading, size = () if copies is None else (copies,), len(game.centre)
        if normalisation == "simplex":
            base, learned = torch.zeros_like(game.centre), torch.arange(size, device=game.centre.device)
            uniform = torch.as_tensor(total, dtype=base.dtype, device=base.device)[..., None] / size + base
            curvature, signed = uniform if start is None else start.to(base), base.new_zeros(0, 2)
            origin, gain = torch.zeros_like(base), torch.ones_like(base)
        else:
            base = (game.centre if start is None else start.to(game.centre)).detach().clone()
            curved, free = (game.positive & (game.weight > 0)).nonzero()[:, 0], (~game.positive).nonzero()[:, 0]
            rows = len(free) + (game.linear_in_coefficients is False and "likelihood" in game.methods)
            share = CURVATURE_SHARE if rows else 1.0
            curvature = share * game.weight[curved] / game.weight[curved].sum()
            signed = base.new_full((rows, 2), (1 - share) / max(2 * rows, 1))
            floor = game.per_coefficient([block.floor for block in game.blocks]).to(base)[curved]
            learned, origin = torch.cat([curved, free]), torch.cat([curvature, base.new_zeros(len(free))])
            reach = (REACH * game.spread[free] / signed[: len(free)].sum(-1)).expand(*base.shape[:-1], -1)
            gain = torch.cat([(1 - floor) * base[..., curved] / curvature, reach], -1)
        # A plain model may be given any coefficients, and no optimizer is to blame for those.
        self._began_off_simplex = normalisation == "simplex" and start is not None and bool((start < 0).any())
        self.curvature = nn.Parameter(curvature.detach().expand(*leading, -1).clone())
        self.signed = nn.Parameter(signed.expand(*leading, -1, -1).clone())
        for name, buffer in (("base", base), ("learned", learned), ("origin", origin), ("gain", gain)):
            self.register_buffer(name, buffer)

    @property
    def theta(self) -> Tensor:
        """All weights side by side: nonnegative, with a sum of one. [weights] or [copies, weights]."""
        weights = torch.cat([self.curvature, self.signed.flatten(-2)], -1)
        return weights / weights.detach().sum(-1, keepdim=True)

    def coefficients(self) -> Tensor:
        """The game's coefficients, linear in θ on the simplex. [coefficients] or [copies, coefficients]."""
        if self.normalisation == "simplex":
            return self.curvature.clone()
        plus, minus = self.signed.unbind(-1)
        weights, count = torch.cat([self.curvature, plus - minus], -1), len(self.learned)
        moves = self.gain * (weights[..., :count] - self.origin)
        coefficients = self.base + self.game.compensated(sum_by(moves, self.learned, self.base.shape[-1]))
        if weights.shape[-1] == count:
            return coefficients
        factor = SCALE_REACH ** (weights[..., count:] / (plus + minus)[..., -1:].detach())
        return torch.where(self.game.positive, factor * coefficients, coefficients)

    def blocks(self) -> dict[str, Tensor]:
        """The coefficients by block name, as users read them."""
        return self.game.split(self.game.reported(self.coefficients()))

    def read(self, table: Source) -> Observations:
        """A table's rows, with all that this model needs in their context."""
        return self.game.read(table)

    def resolve(self, context: Context) -> tuple[Tensor, Context]:
        """The coefficients and context that the game is played with. Every loss and prediction starts here."""
        if not isinstance(context, Mapping):
            raise InputError(
                f"a model is called on a context, such as `batch.context` or `model.read(table).batch.context`, "
                f"not on a {type(context).__name__}"
            )
        if not self._began_off_simplex:
            _require_simplex(self, self.curvature, self.signed)
        coefficients = self.coefficients()
        context = {name: x.to(coefficients) if x.is_floating_point() else x for name, x in context.items()}
        return coefficients if coefficients.ndim == 1 else coefficients.unsqueeze(-2), context

    def forward(self, context: Context) -> Tensor:
        """The equilibrium, [..., actions], differentiable in θ."""
        return _play(self.game, *self.resolve(context))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "layout"] = _fingerprint(self.game)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Calibration decides how many coefficients are learned, and it arrives with the state."""
        own = _fingerprint(self.game)
        if not torch.equal(state.pop(prefix + "layout", own).cpu().double().round(), own.double()):
            raise InputError(
                "this state is of a game with other players, markets or coefficients, or with the same in another "
                "order. Build the game from the table that it was trained on, or keep the names with the weights: "
                "tg.as_fit(model, data).save(path)"
            )
        for name in ("curvature", "learned", "origin", "gain"):
            if prefix + name in state:
                values = getattr(self, name)
                if (size := state[prefix + name].shape[-1]) != values.shape[-1]:
                    values.data = values.new_zeros(*values.shape[:-1], size)
        super()._load_from_state_dict(state, prefix, *rest)


@eager
def _play(game: Game, coefficients: Tensor, context: Context) -> Tensor:
    return game.equilibrium(coefficients, context).action


@eager
def _require_simplex(model: InverseGame, curvature: Tensor, signed: Tensor) -> None:
    curvature, signed = curvature.detach(), signed.detach()
    stray = curvature.clamp(max=0).sum(-1).neg() + signed.clamp(max=0).sum((-2, -1)).neg()
    if model.normalisation == "simplex":
        stray = stray / curvature.abs().sum(-1)
    else:
        stray = stray + (curvature.sum(-1) - model.origin[..., : curvature.shape[-1]].sum(-1)).abs()
    if (stray > STRAY).any():
        raise InputError(
            "θ has left the simplex, as an ordinary optimizer such as Adam or SGD makes it, and so a loss could fall "
            "just by flattening the utilities. Give θ to tg.optim.ExponentiatedGradient: it is `model.parameters()`, "
            "or in a NeuralGame `model.simplex_parameters()`. An ordinary optimizer is for the network alone."
        )


def _fingerprint(game: Game) -> Tensor:
    """Of the names behind the positions. It is a tensor, as tools that store or average a state expect."""
    labels: list[Mapping[str, Sequence[object]]] = [game.action_labels]
    labels += [{block.name: [block.size], **block.labels} for block in game.blocks]
    names = repr([[(key, list(map(str, values))) for key, values in part.items()] for part in labels])
    return torch.tensor(list(hashlib.sha256(names.encode()).digest()[:8]), device="cpu")
