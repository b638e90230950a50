"""Finite games in mixed strategies."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError
from torchgames.games.arguments import entry, interacting, shaped
from torchgames.games.base import Block, Game
from torchgames.games.moments import Moments, or_typical, unexplained
from torchgames.games.polymatrix import equilibria
from torchgames.games.reading import Given
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import sum_by
from torchgames.solvers.result import Equilibrium, require_converged
from torchgames.solvers.standard import times

REMEDY = "Payoffs and rewards must be finite, and not so nearly tied that rounding decides between them."
EXPLAINED = 0.01  # a reward of which signals leave less than this share of the variance is no anchor


class Polymatrix(Game):
    """Each player mixes over a few strategies, and earns a sum of payoffs from a two-player game with each rival.

    Play reveals only how much more a strategy pays than its player's first one. For strategy a that is

        reward · (r_a − r_first) + advantage_a + δ_a · s_a + Σ_b interaction_ab x_b,

    where b runs over the rivals' strategies after their first. In the game whose payoffs are all zero, any play is an
    equilibrium. The known rewards r rule that game out: their coefficient is positive and stays at one, so payoffs
    are in the rewards' unit. To do so, they must vary from period to period for every player.

    The context holds:
        reward: the known part of what each strategy pays, [..., strategies].
        signal: [..., strategies, signals], if the game has any. Those of first strategies are not used.

    Args:
        strategies: the names of each player's strategies, by player.
        signals: the names of what else shifts payoffs.
        network: nonzero where the row's payoff depends on the column, [players, players]. By default all do.
    """

    action_name = "probability"
    methods = ("vi", "sub")
    linear_in_coefficients: bool | None = True
    closed_forms = ("pseudo_gradient", "best_response", "linear_response", "equilibrium")
    members: Tensor
    first: Tensor
    later: Tensor
    pairs: Tensor
    typical_action: Tensor
    typical_signal: Tensor

    def __init__(
        self, strategies: Mapping[str, Sequence[str]], signals: Sequence[str] = (), network: ArrayLike | None = None
    ) -> None:
        named = {str(player): list(map(str, own)) for player, own in strategies.items()}
        if not named or any(len(set(own)) < max(len(own), 2) for own in named.values()):
            raise InputError("a finite game needs players, each with at least two strategies of distinct names")
        owner = torch.tensor([player for player, own in enumerate(named.values()) for _ in own])
        first = torch.searchsorted(owner, owner)
        is_later = first != torch.arange(len(owner))
        later = is_later.nonzero()[:, 0]
        pairs = (interacting(network, owner) & is_later & is_later[:, None]).nonzero().T
        names = [(player, strategy) for player, own in named.items() for strategy in own]

        def labels(positions: Tensor, keys: Sequence[str] = ("player", "strategy")) -> dict[str, list[str]]:
            return {key: [names[at][part] for at in positions] for part, key in enumerate(keys)}

        by_pair = labels(pairs[0]) | labels(pairs[1], ("rival", "rival_strategy"))
        blocks = [
            Block("reward", positive=True),
            *(Block(name, len(later), labels=labels(later)) for name in ("advantage", *signals)),
            *[Block("interaction", pairs.shape[1], labels=by_pair)] * bool(pairs.numel()),
        ]
        super().__init__(list(named), owner.tolist(), blocks, labels(torch.arange(len(owner))))
        self.strategies, self.signals = named, list(signals)
        self.network = None if network is None else interacting(network, owner)
        self.given = {"reward": Given()} | ({"signal": Given(columns=self.signals)} if signals else {})
        members = torch.nn.functional.one_hot(owner).T.double()
        for name, values in {"members": members, "first": first, "later": later, "pairs": pairs}.items():
            self.register_buffer(name, values, persistent=False)
        self.register_buffer("typical_action", self.centre.new_zeros(len(owner)))
        self.register_buffer("typical_signal", self.centre.new_zeros(len(later), len(signals)))

    def encode(self, payoffs: ArrayLike) -> Tensor:
        """The coefficients of a known game, in which signals do nothing.

        `payoffs` [strategies, strategies] holds what the row earns against the column. Its diagonal blocks are unused.
        """
        table = shaped("payoffs", payoffs, len(self.owner), len(self.owner)).to(self.centre)
        table = (table - table[self.first]) * interacting(self.network, self.owner.cpu()).to(table)
        blocks = dict.fromkeys(self.signals, 0.0) | {"reward": 1.0}
        known = {"advantage": table[:, self.first.unique()].sum(1)[self.later]}
        if self.pairs.numel():
            known["interaction"] = (table - table[:, self.first])[*self.pairs]
        return self.join({**blocks, **known})

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        return self.per_player(own * self._values(coefficients, rivals, context))

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        return -self._values(coefficients, action, context)

    def feasible_set(self, context: Context) -> Polyhedron:
        zero = torch.zeros_like(self._entry(context, "reward"))
        return Polyhedron(zero, zero + 1, self.members, zero.new_ones(len(self.players)), equal=True)

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        values = self._values(coefficients, action, context)
        owner = self.owner.expand_as(values)
        most = values.scatter_reduce(-1, owner, values, "amax", include_self=False).gather(-1, owner)
        best = (values == most).to(values)
        return best / self.per_player(best)[..., self.owner]

    def linear_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        return self.best_response(coefficients, action, context)

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """One Nash equilibrium. It is marked unique only if every other support has been ruled out."""
        with torch.no_grad():
            members, size = self.members.double(), len(self.owner)
            base = self._values(coefficients, torch.zeros_like(self.typical_action), context).double()
            weights = self.split(coefficients).get("interaction", coefficients[..., :0]).double()
            payoffs = sum_by(weights, self.pairs[0] * size + self.pairs[1], size**2).unflatten(-1, (size, size))
            game = (*equilibria.standardised(base, payoffs, members), members)
            found = equilibria.lemke(*game)
            values = game[0] + times(game[1], found)
            residual = (values - (values * found) @ members.T @ members).amax(-1) / (1 + values.abs().amax(-1))
            require_converged(residual, equilibria.SLACK, REMEDY)
            action, unique = found.to(coefficients), equilibria.is_only(found, *game)
        return Equilibrium(self._differentiable(coefficients, action, context), residual.to(action), unique)

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Unobserved strategies share what the observed ones leave, as they do in the model's equilibrium."""
        missing = action.isnan()
        if not missing.any():
            return action
        share = missing * (self.equilibrium(coefficients, context).action + torch.finfo(action.dtype).eps)
        spare = (1 - self.per_player(action.nan_to_num())).clamp(min=0) / self.per_player(share)
        filled = torch.where(missing, share * spare[..., self.owner], action)
        return filled / self.per_player(filled)[..., self.owner]

    def diagnosis(self, coefficients: Tensor, batch: Batch) -> tuple[dict[str, float], list[str]]:
        context, action, _ = batch.like(self.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
        (reward, signal), owner, players = self._incentives(context), self.owner[self.later], len(self.players)
        variance = sum_by(Moments.of(reward).deviation.square(), owner, players)
        adrift = sum_by(unexplained(reward, signal), owner, players) <= EXPLAINED * variance
        measures, doubts = super().diagnosis(coefficients, batch)
        if len(action) > 1 + len(self.signals) and adrift.any():
            doubts.append(
                f"The rewards of '{self.players[int(adrift.int().argmax())]}' never change on their own, so being "
                "indifferent explains any play of theirs, and the fit may say so. Add periods with other rewards."
            )
        return measures, doubts

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """Payoffs are about as large as the swings in reward that it takes to move play, or as its lasting gaps."""
        context, action, _ = batch.like(self.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
        reward, signal = self._incentives(context)
        play, rewards, signals = Moments.of(action), Moments.of(reward), Moments.of(signal)
        owner, players = self.owner[self.later], len(self.players)
        variance = sum_by(rewards.deviation.square(), owner, players)
        unit = or_typical((variance / owner.bincount()).sqrt())[self.owner]
        gap = (sum_by(rewards.mean.square(), owner, players) / owner.bincount()).sqrt()[self.owner]

        spread: dict[str, Tensor | float] = {"reward": 1.0, "advantage": unit.maximum(gap)[self.later]}
        for name, swing in zip(self.signals, signals.swing.T, strict=True):
            spread[name] = unit[self.later] / swing
        if self.pairs.numel():
            spread["interaction"] = (unit[self.pairs[0]] / 2 / play.swing[self.pairs[1]]).maximum(gap[self.pairs[0]])
        centre = self.join({**dict.fromkeys(spread, 0.0), "reward": 1.0, "advantage": -rewards.mean})
        typical = {"typical_action": play.mean, "typical_signal": signals.mean}
        return self._with_reference(batch, {"centre": centre, "spread": self.join(spread), **typical})

    def compensated(self, change: Tensor) -> Tensor:
        blocks = self.split(change)
        drift = self._cross(blocks, self.typical_action)[..., self.later] + self._shift(blocks, self.typical_signal)
        return self.join(blocks | {"advantage": blocks["advantage"] - drift})

    def arguments(self) -> dict[str, Any]:
        return {"strategies": self.strategies, "signals": self.signals, "network": self.network}

    def _values(self, coefficients: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """What each pure strategy pays against `rivals`, [..., strategies]."""
        blocks, signal = self.split(coefficients), self._entry(context, "signal", len(self.signals))
        own = sum_by(blocks["advantage"] + self._shift(blocks, signal[..., self.later, :]), self.later, len(self.owner))
        return blocks["reward"] * self._entry(context, "reward") + own + self._cross(blocks, rivals)

    def _cross(self, blocks: dict[str, Tensor], action: Tensor) -> Tensor:
        return sum_by(blocks.get("interaction", 0.0) * action[..., self.pairs[1]], self.pairs[0], len(self.owner))

    def _shift(self, blocks: dict[str, Tensor], signal: Tensor) -> Tensor | int:
        return sum(blocks[name] * values for name, values in zip(self.signals, signal.unbind(-1), strict=True))

    def _incentives(self, context: Context) -> tuple[Tensor, Tensor]:
        """The `later` strategies' rewards over their player's first, [periods, later], and their signals."""
        reward = self._entry(context, "reward")
        reward = (reward - reward[:, self.first])[:, self.later]
        return reward, self._entry(context, "signal", len(self.signals))[..., self.later, :].expand(*reward.shape, -1)

    def _entry(self, context: Context, name: str, *columns: int) -> Tensor:
        return entry(context, name, self.centre, len(self.owner), *columns)
