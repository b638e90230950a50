"""The game interface: all that losses, optimizers and estimators know about a game."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.table import Source, read_table
from torchgames.errors import InputError
from torchgames.games import reading, units
from torchgames.games.reading import Given, Per
from torchgames.solvers.feasible import FeasibleSet, Polyhedron
from torchgames.solvers.jacobian import DenseJacobian, Jacobian, sum_by
from torchgames.solvers.monotone import response_matrix, solve_monotone
from torchgames.solvers.result import Equilibrium
from torchgames.solvers.standard import broadcast


@dataclass(frozen=True)
class Block:
    """A named run of coefficients.

    Attributes:
        name, size: what it is called, and how many it holds.
        positive: whether they must be positive, as whatever makes a utility concave must. The positive blocks
            together keep a fixed mass, which sets the scale of utility; a game needs at least one.
        floor: the fraction of its reference value that a positive coefficient keeps under mirror descent.
        labels: what each coefficient belongs to, such as {"firm": [...], "market": [...]}.
    """

    name: str
    size: int = 1
    positive: bool = False
    floor: float = 0.0
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)


class Game(nn.Module, ABC):
    """A convex game whose utilities are linear in unknown coefficients: U_i = coefficients · φ_i(x, s).

    A subclass writes `utilities` and `feasible_set`. All else has a general default, to override where the game
    knows better; `best_response` repays that most. Methods broadcast over leading dimensions: coefficients are
    [..., coefficients], joint actions [..., actions], and context tensors [..., *].

    Args:
        players: their names.
        owner: the player who chooses each coordinate of the joint action, [actions].
        blocks: the layout of the coefficients.
        action_labels: what each coordinate of the joint action is, as columns of a table. By default `player`, and
            `component` (1, 2, ...) if a player has several.

    Attributes:
        action_name: the column of a table that holds the action.
        given: the context's entries, for `read`: each is a column with a value per "period", "player" or "action",
            or a `Given` that says more.
        methods: the estimators that work with this game; the first is the default.
        sparse: whether its coefficients are all positive and mostly zero, as a polynomial's are.
        stable: whether its equilibrium stays well behaved however far the signed coefficients move.
        centre: plausible coefficients, where fits start and toward which they shrink, [coefficients].
        spread: a plausible distance from `centre`; relative for positive coefficients, [coefficients].
        weight: how much of the fixed mass each positive coefficient starts with. Zero holds it at `centre`.
        action_scale: the typical size of each action, [actions].
    """

    action_name = "action"
    given: Mapping[str, Per | Given] = {}
    methods: tuple[str, ...] = ("likelihood", "sub", "vi")
    sparse = False
    stable = False
    owner: Tensor
    positive: Tensor
    centre: Tensor
    spread: Tensor
    weight: Tensor
    action_scale: Tensor

    def __init__(
        self,
        players: Sequence[str],
        owner: Sequence[int],
        blocks: Sequence[Block],
        action_labels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        super().__init__()
        if not len(owner) or not 0 <= min(owner) <= max(owner) < len(players):
            raise InputError(f"owner must give each action a player, by number from 0 to {len(players) - 1}")
        self.players, self.blocks = list(players), tuple(blocks)
        self.action_labels = dict(action_labels or _default_labels(players, owner))
        if len({block.name for block in blocks}) < len(blocks):
            raise InputError(f"two blocks of coefficients share a name: {[block.name for block in blocks]}")
        positive = self.per_coefficient([block.positive for block in blocks], torch.bool)
        if not positive.any():
            raise InputError("a game needs a positive block of coefficients, or zero utility explains any play")
        self.register_buffer("owner", torch.tensor(owner), persistent=False)
        self.register_buffer("positive", positive, persistent=False)
        self.register_buffer("centre", positive.double())
        self.register_buffer("spread", torch.ones_like(self.centre))
        self.register_buffer("weight", positive.double())
        self.register_buffer("action_scale", torch.ones(len(owner), dtype=torch.float64))

    # What defines a game

    @abstractmethod
    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """U_i(own_i, rivals_−i): each player plays their part of `own` against the rest of `rivals`. [..., players]."""

    @abstractmethod
    def feasible_set(self, context: Context) -> FeasibleSet:
        """The joint actions that are allowed, with any constraints that players share."""

    # What follows from it

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Each player's best reply to the others' part of `action`, side by side. Not differentiated.

        By default it solves the first-order conditions, which needs smooth concave utilities.
        """

        def operator(own: Tensor) -> Tensor:
            return self._marginal_loss(coefficients, own, action, context)

        return solve_monotone(operator, self.deviation_set(action, context), self.action_scale).action

    def deviation_set(self, action: Tensor, context: Context) -> FeasibleSet:
        """Where each player can go alone, side by side: of a shared constraint, each has what rivals leave."""
        feasible = self.feasible_set(context)
        return feasible.unilateral(action, self.owner) if isinstance(feasible, Polyhedron) else feasible

    def features(self, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """Σ_i φ_i(own_i, rivals_−i), [..., coefficients]."""
        with torch.enable_grad():
            coefficients = self.centre.expand(*own.shape[:-1], -1).clone().requires_grad_()
            return torch.autograd.grad(self.utilities(coefficients, own, rivals, context).sum(), coefficients)[0]

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """F(x) = (−∇_{x_i} U_i(x))_i, [..., actions]. Differentiable in the coefficients and the action."""
        return self._marginal_loss(coefficients, action, action, context)

    def linear_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """`best_response` with each utility linearised at `action`."""
        return self.deviation_set(action, context).maximise(-self.pseudo_gradient(coefficients, action, context))

    def gains(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        """U_i(deviation_i, action_−i) − U_i(action), [..., players]."""
        before = self.utilities(coefficients, action, action, context)
        return self.utilities(coefficients, deviation, action, context) - before

    def subgradient(self, action: Tensor, context: Context) -> Callable[[Tensor], Tensor]:
        """For fixed play [..., periods, actions], the map from coefficients [..., coefficients] to the subgradient
        of the mean suboptimality loss: mean of φ(best response) − φ(action)."""
        observed = self.features(action, action, context)

        def at(coefficients: Tensor) -> Tensor:
            response = self.best_response(coefficients.unsqueeze(-2), action, context)
            return (self.features(response, action, context) - observed).mean(-2)

        return at

    def has_quick_subgradient(self, context: Context) -> bool:
        """Whether `subgradient` is a closed form, and so quicker than differentiating `gains`."""
        return False

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """The (variational) Nash equilibrium, differentiable in the coefficients. Raises `SolverError` on failure."""
        feasible = self.feasible_set(context)

        def operator(action: Tensor) -> Tensor:
            return self.pseudo_gradient(coefficients, action, context)

        with torch.no_grad():
            solution = solve_monotone(operator, feasible, self.action_scale)
        if not torch.is_grad_enabled() or not any(x.requires_grad for x in (coefficients, *context.values())):
            return solution
        # The implicit function theorem, as a term whose value is zero.
        force = operator(solution.action)
        response = response_matrix(operator, feasible, solution.action, self.action_scale).detach()
        return solution._replace(action=solution.action - (response @ (force - force.detach())[..., None])[..., 0])

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """What play leads to, such as prices, by name. Each is [..., actions]."""
        return {}

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        """How the equilibrium `action` [periods, actions] and the named outcomes move with the coefficients."""
        feasible = self.feasible_set(context)
        response = response_matrix(
            lambda point: self.pseudo_gradient(coefficients, point, context), feasible, action, self.action_scale
        )
        with torch.enable_grad():
            copies = coefficients.detach().expand(len(action), -1).clone().requires_grad_()
            force = self.pseudo_gradient(copies, action, context)
            moved = action - (response.detach() @ (force - force.detach())[..., None])[..., 0]
            measured = self.outcomes(copies, moved, context) if outcomes else {}
            columns = torch.cat([moved, *(measured[name] for name in outcomes)], -1).sum(0)
            basis = torch.eye(len(columns), dtype=columns.dtype, device=columns.device)
            rows = torch.autograd.grad(columns, copies, basis, is_grads_batched=True)[0]
        return DenseJacobian(rows.transpose(0, 1).contiguous())

    def overshoot(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """How far each part of the equilibrium `action` would pass the bound that holds it. Zero says nothing."""
        return torch.zeros_like(action)

    def leaky_jacobian(
        self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str], leak: Tensor
    ) -> Jacobian:
        """`jacobian`, for action + leak · overshoot. A game overrides this and `overshoot` together, or neither."""
        return self.jacobian(coefficients, action, context, outcomes)

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """`action` with what was not observed (NaN) filled in from the model."""
        missing = action.isnan()
        if not missing.any():
            return action
        filled = torch.where(missing, self.equilibrium(coefficients, context).action, action)
        return self.feasible_set(context).project(filled)

    # How it meets data

    def read(self, table: Source) -> Observations:
        """A table's rows as observations. By default its columns are `period`, `action_labels`, `action_name`
        and `given`."""
        return reading.read(self, read_table(table, action=self.action_name))

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """This game with its reference values in the data's units. The blocks in `keep` retain their meaning."""
        game = copy.copy(self)
        game._buffers = {**self._buffers, **units.reference(self, batch)}
        return game

    def compensated(self, change: Tensor) -> Tensor:
        """A change of coefficients, plus what keeps typical play in place as curvature changes. Linear.

        Mirror descent moves along these directions, which it finds far less entangled.
        """
        return change

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """Among the coefficients that predict the same play, those that suit the observed outcomes best."""
        return coefficients

    def reported(self, coefficients: Tensor) -> Tensor:
        """The coefficients as users read them: without any centring by `calibrated`."""
        return coefficients

    def derived(self, coefficients: Tensor) -> dict[str, tuple[str, Tensor]]:
        """More parameters to report, by name: the block whose labels and notes each shares, and its values."""
        return {}

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        """For each coefficient, why these data might fail to pin it, and what data would."""
        reason = "The observed play hardly depends on it alone; more varied contexts would pin it."
        return [reason] * len(self.centre)

    def only_bounded(self, coefficients: Tensor, batch: Batch) -> dict[int, str]:
        """By position, the coefficients that these data can bound but not pin, however sure they look, and why."""
        return {}

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data and tensors, for checkpoints."""
        raise NotImplementedError(f"{type(self).__name__} is rebuilt by its own code, not from a checkpoint")

    # Layout

    def split(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Views of [..., coefficients] by block name."""
        parts = coefficients.split([block.size for block in self.blocks], -1)
        return {block.name: part for block, part in zip(self.blocks, parts, strict=True)}

    def join(self, blocks: Mapping[str, Tensor | Sequence[float] | float]) -> Tensor:
        """The inverse of `split`. A single number fills its block."""
        if set(blocks) != (names := {block.name for block in self.blocks}):
            raise InputError(f"expected the blocks {sorted(names)}, but got {sorted(blocks)}")
        like = self.centre
        parts = [torch.as_tensor(blocks[block.name], dtype=like.dtype, device=like.device) for block in self.blocks]
        leading = broadcast(*(part.shape[:-1] for part in parts))
        return torch.cat(
            [part.expand(*leading, block.size) for block, part in zip(self.blocks, parts, strict=True)], -1
        )

    def per_coefficient(self, values: Sequence[float], dtype: torch.dtype = torch.float64) -> Tensor:
        """Repeat one value per block, to [coefficients]."""
        return torch.tensor(values, dtype=dtype).repeat_interleave(torch.tensor([block.size for block in self.blocks]))

    def per_player(self, values: Tensor) -> Tensor:
        """Sum [..., actions] to [..., players]."""
        return sum_by(values, self.owner, len(self.players))

    def _marginal_loss(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """−∇ U_i(own_i, rivals_−i) with respect to `own` alone, even if it is the same tensor as `rivals`."""
        keep_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            own = own + own.new_zeros(*coefficients.shape[:-1], 1)
            own = own if own.requires_grad else own.requires_grad_()
            utilities = self.utilities(coefficients, own, rivals, context)
            if utilities.shape[:-1] != own.shape[:-1]:  # the context has more leading dimensions than the action
                own = own.expand(*utilities.shape[:-1], -1)
                utilities = self.utilities(coefficients, own, rivals, context)
            return -torch.autograd.grad(utilities.sum(), own, create_graph=keep_graph)[0]


def _default_labels(players: Sequence[str], owner: Sequence[int]) -> dict[str, list[str]]:
    labels = {"player": [players[player] for player in owner]}
    if len(owner) > len(players):
        counters = [count(1) for _ in players]
        labels["component"] = [str(next(counters[player])) for player in owner]
    return labels
