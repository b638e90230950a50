"""Games whose utilities are quadratic in vector actions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.errors import InputError
from torchgames.games.arguments import entry, interacting, shaped
from torchgames.games.base import Block, Game
from torchgames.games.layout import default_labels
from torchgames.games.moments import Moments, effects
from torchgames.games.reading import Given
from torchgames.solvers.aggregative import divide
from torchgames.solvers.feasible import Polyhedron
from torchgames.solvers.jacobian import sum_by

FLOOR = 0.1
JOINT_SHARE = 0.3  # of a player's curvature, taken to be joint until the data say otherwise


class Quadratic(Game):
    """Player i chooses a vector x_i and earns q_i(s) · x_i − x_i · Q_ii x_i / 2 − Σ_r x_i · Q_ir x_r.

    The coefficients are `intercept` and one block per signal, which make q; `interaction`, the entries of each Q_ir;
    and the positive `curvature` and `joint_curvature`, which keep utilities concave:

        Q_ii = diag(curvature) + Σ_k joint_curvature_k d_k d_kᵀ, over the player's `directions` d_k.

    The context holds:
        signal: [..., actions, signals], if the game has any.
        lower, upper: optional bounds that tighten the game's own, [..., actions].
        cost_shock: optional, taken off q, [..., actions].
        limit: optional, in place of the game's own, [..., constraints].

    Args:
        players: their names.
        sizes: how many actions each has.
        signals: the names of what shifts q.
        network: nonzero where the row responds to the column, [players, players] or [actions, actions]. By default
            everyone responds to everyone.
        directions: [k, actions], each row within one player. "pairs" takes the sum and the difference of every two
            actions of a player, which gives every diagonally dominant Q_ii.
        lower, upper, matrix, limit, equal: the feasible set, as for `Polyhedron`. A row of `matrix` that spans
            several players is a constraint that they share.
    """

    linear_in_coefficients: bool | None = True
    closed_forms = ("gains", "pseudo_gradient", "best_response")
    hidden_shocks: Mapping[str, float] = {"cost_shock": -1.0}
    pairs: Tensor
    directions: Tensor
    lower: Tensor
    upper: Tensor
    matrix: Tensor
    limit: Tensor
    equal: Tensor
    action_origin: Tensor
    signal_origin: Tensor

    def __init__(
        self,
        players: Sequence[str],
        sizes: int | Sequence[int] = 1,
        signals: Sequence[str] = ("signal",),
        *,
        network: ArrayLike | None = None,
        directions: ArrayLike | Literal["pairs"] | None = None,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = torch.inf,
        matrix: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        equal: ArrayLike = False,
    ) -> None:
        players, counts = list(map(str, players)), shaped("sizes", sizes, len(players)).long()
        if not players or len(set(players)) < len(players) or counts.min() < 1:
            raise InputError("a quadratic game needs players with distinct names, and at least one action each")
        owner = torch.arange(len(players)).repeat_interleave(counts)
        sets = _constraints(len(owner), lower, upper, matrix, limit, equal)
        pairs, joint = interacting(network, owner).nonzero().T, _directions(directions, owner)

        labels = default_labels(players, owner.tolist())
        own, rival = ({key: [names[at] for at in side] for key, names in labels.items()} for side in pairs.tolist())
        rival = {{"player": "rival", "component": "rival_component"}[key]: names for key, names in rival.items()}
        by_direction = {
            "player": [labels["player"][first] for first in joint.abs().argmax(1)],
            "direction": [str(number + 1) for number in range(len(joint))],
        }
        blocks = [
            *(Block(name, len(owner), labels=labels) for name in ("intercept", *signals)),
            Block("interaction", pairs.shape[1], labels=own | rival),
            Block("curvature", len(owner), positive=True, floor=FLOOR, labels=labels),
            Block("joint_curvature", len(joint), positive=True, labels=by_direction),
        ]
        super().__init__(players, owner.tolist(), [block for block in blocks if block.size], labels)
        self.signals = list(signals)
        self.given = {"lower": Given(default=-torch.inf), "upper": Given(default=torch.inf)}
        if signals:
            self.given = {"signal": Given(columns=self.signals), **self.given}
        for name, values in (sets | {"pairs": pairs, "directions": joint}).items():
            self.register_buffer(name, values, persistent=False)
        # The intercept is the marginal utility at these origins, which frees it from the other coefficients.
        self.register_buffer("action_origin", self.centre.new_zeros(len(owner)))
        self.register_buffer("signal_origin", self.centre.new_zeros(len(owner), len(signals)))
        self.methods = _methods(self.feasible_set({}))

    def coupling(self, coefficients: Tensor) -> Tensor:
        """H, the matrix whose blocks are the Q_ir, [..., actions, actions]. The pseudo-gradient is H x − q."""
        blocks, identity = (
            self.split(coefficients.unsqueeze(-2)),
            torch.eye(len(self.owner), dtype=coefficients.dtype, device=coefficients.device),
        )
        return (self._own(blocks, identity) + self._cross(blocks, identity)).mT

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        blocks = self.split(coefficients)
        return self.per_player(own * (self._margin(blocks, rivals, context) - self._own(blocks, own) / 2))

    def gains(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        blocks = self.split(coefficients)
        midway = self._margin(blocks, action, context) - self._own(blocks, deviation + action) / 2
        return self.per_player((deviation - action) * midway)

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        blocks = self.split(coefficients)
        return self._own(blocks, action) - self._margin(blocks, action, context)

    def feasible_set(self, context: Context) -> Polyhedron:
        lower = self.lower.maximum(context.get("lower", self.lower))
        upper = self.upper.minimum(context.get("upper", self.upper))
        if not len(self.matrix):
            return Polyhedron(lower, upper)
        return Polyhedron(lower, upper, self.matrix, context.get("limit", self.limit), self.equal)

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if len(self.matrix) or len(self.directions):
            return super().best_response(coefficients, action, context)
        blocks = self.split(coefficients)
        return self.feasible_set(context).project(divide(self._margin(blocks, action, context), blocks["curvature"]))

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """The unit of utility is what a player loses by missing their best response by one standard deviation."""
        context, action, _ = batch.like(self.centre).map(lambda tensor: tensor.flatten(0, batch.action.ndim - 2))
        signal = self._signal(context).expand(*action.shape, -1)
        play, signals = Moments.of(action), Moments.of(signal)
        swing, (row, column) = play.swing, self.pairs
        reach = self.directions.abs() @ swing
        overlap = (self.directions != 0).sum(0) * (self.directions != 0)
        centre = {"curvature": swing**-2, "joint_curvature": JOINT_SHARE / (reach / 2) ** 2 / overlap.amax(1)}
        spread = {name: torch.ones_like(values) for name, values in centre.items()}
        spread["intercept"] = play.size / swing**2
        centre["interaction"] = 0 * swing[row]
        spread["interaction"] = 0.5 / (swing[row] * swing[column] * row.bincount()[row].to(swing).sqrt())

        feasible, centred = self.feasible_set(context), "intercept" not in keep
        force = self._own(centre, action.where(~action.isnan(), play.mean))
        slopes = effects(force.where((action > feasible.lower) & (action < feasible.upper), torch.nan), signal)
        centre["intercept"] = (force.mean(0) - (slopes * signals.mean).sum(-1)) * (not centred)
        for name, slope, variation in zip(self.signals, slopes.T, signals.swing.T, strict=True):
            centre[name], spread[name] = slope, 1 / (swing * variation)

        reference = {"action_origin": play.mean * centred, "signal_origin": signals.mean * centred}
        for name, values in (("centre", centre), ("spread", spread)):
            reference[name] = self.join({block.name: values[block.name] for block in self.blocks})
        game = self._with_reference(batch, reference | {"action_scale": play.size})
        game.methods = _methods(feasible) if game.linear_in_coefficients else game.methods
        return game

    def reported(self, coefficients: Tensor) -> Tensor:
        """The intercept where all actions and signals are zero."""
        blocks, nothing = self.split(coefficients), torch.zeros_like(self.action_origin)
        return self.join(blocks | {"intercept": self._margin(blocks, nothing, {"signal": 0 * self.signal_origin})})

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        reason = (
            "Play reveals a player's coefficients only relative to their curvature, and interactions only through "
            "signals that move one player alone; fix the curvature with a restriction, or vary the signals more."
        )
        return [reason] * len(self.centre)

    def arguments(self) -> dict[str, Any]:
        network = self.equal.new_zeros(len(self.owner), len(self.owner))
        network[*self.pairs] = True
        names = ("players", "signals", "directions", "lower", "upper", "matrix", "limit", "equal")
        return {name: getattr(self, name) for name in names} | {"sizes": self.owner.bincount(), "network": network}

    def _own(self, blocks: dict[str, Tensor], action: Tensor) -> Tensor:
        """Q_ii x_i, side by side."""
        force = blocks["curvature"] * action
        if len(self.directions):
            force = force + (blocks["joint_curvature"] * (action @ self.directions.T)) @ self.directions
        return force

    def _cross(self, blocks: dict[str, Tensor], action: Tensor) -> Tensor:
        """Σ_r Q_ir x_r, side by side."""
        row, column = self.pairs
        return sum_by(blocks.get("interaction", 0.0) * action[..., column], row, len(self.owner))

    def _margin(self, blocks: dict[str, Tensor], rivals: Tensor, context: Context) -> Tensor:
        """Marginal utility where a player's own action is zero."""
        margin = blocks["intercept"] + self._own(blocks, self.action_origin) - context.get("cost_shock", 0.0)
        for name, signal in zip(self.signals, (self._signal(context) - self.signal_origin).unbind(-1), strict=True):
            margin = torch.addcmul(margin, blocks[name], signal)
        return margin - self._cross(blocks, rivals - self.action_origin)

    def _signal(self, context: Context) -> Tensor:
        return entry(context, "signal", self.centre, *self.signal_origin.shape)


def _methods(feasible: Polyhedron) -> tuple[str, ...]:
    """A linearised utility has no maximum on an unbounded box."""
    unbounded = feasible.matrix is None and (feasible.upper - feasible.lower).isinf().any()
    return ("likelihood", "sub") if unbounded else Game.methods


def _constraints(
    size: int, lower: ArrayLike, upper: ArrayLike, matrix: ArrayLike | None, limit: ArrayLike | None, equal: ArrayLike
) -> dict[str, Tensor]:
    if (matrix is None) != (limit is None):
        raise InputError("matrix and limit come together, as in matrix @ action <= limit")
    rows = shaped("matrix", torch.zeros(0, size) if matrix is None else matrix, -1, size)
    box = {"lower": shaped("lower", lower, size), "upper": shaped("upper", upper, size)}
    if (box["lower"] > box["upper"]).any():
        raise InputError(f"lower is above upper for action {int((box['lower'] > box['upper']).int().argmax()) + 1}")
    sides = shaped("limit", 0.0 if limit is None else limit, len(rows))
    return box | {"matrix": rows, "limit": sides, "equal": shaped("equal", equal, len(rows)).bool()}


def _directions(directions: ArrayLike | None, owner: Tensor) -> Tensor:
    if isinstance(directions, str) and directions == "pairs":
        first, second = torch.eye(len(owner), dtype=torch.float64)[(owner[:, None] == owner).triu(1).nonzero().T]
        return torch.stack([first + second, first - second], 1).flatten(0, 1)
    rows = shaped("directions", torch.zeros(0, len(owner)) if directions is None else directions, -1, len(owner))
    if not rows.isfinite().all() or any(len(owner[row != 0].unique()) != 1 for row in rows):
        raise InputError("each row of directions must be finite, and weigh the actions of exactly one player")
    return rows
