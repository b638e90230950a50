"""The game interface: a core, and capabilities whose general defaults a game overrides where it knows better."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.table import Source, Table, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.games import concavity, reading, units
from torchgames.games.core import Core
from torchgames.games.layout import Block
from torchgames.games.reading import Given, Per
from torchgames.kernels import descent
from torchgames.solvers.jacobian import DenseJacobian, Jacobian

__all__ = ["Block", "Game"]


class Deviations(Core):
    """What the losses SUB and VI need. Both hold only for utilities U_i = coefficients · φ_i(x, s) + a known part.

    Attributes:
        methods: the estimators that work with this game; the first is the default.
        linear_in_coefficients: whether its utilities have that form. None until data have shown it.
    """

    methods: tuple[str, ...] = ("likelihood", "sub", "vi")
    linear_in_coefficients: bool | None = None

    def require_linear(self, batch: Batch | None = None) -> None:
        """Refuse SUB and VI if the utilities are not linear in the coefficients, as the batch may show."""
        if self.linear_in_coefficients is None and batch is not None:
            self.linear_in_coefficients = units.is_linear(self, batch)
        if self.linear_in_coefficients is False:
            raise InputError(
                f"'sub' and 'vi' need utilities that are linear in the coefficients, and those of "
                f"{type(self).__name__} are not; use the method 'likelihood', or the predictability loss"
            )

    def screened(self, batch: Batch) -> Self:
        """This game, without the `methods` that need linearity if the batch shows that it lacks it."""
        if self.linear_in_coefficients:
            return self
        game = copy.copy(self)
        game.linear_in_coefficients = self.linear_in_coefficients is None and units.is_linear(self, batch)
        game.methods = self.methods if game.linear_in_coefficients else ("likelihood",)
        return game

    def features(self, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """Σ_i φ_i(own_i, rivals_−i), [..., coefficients]."""
        with torch.enable_grad():
            coefficients = self.centre.expand(*own.shape[:-1], -1).clone().requires_grad_()
            return torch.autograd.grad(self.utilities(coefficients, own, rivals, context).sum(), coefficients)[0]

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

    def compiled_deviations(self, action: Tensor, context: Context) -> descent.Deviations | None:
        """`subgradient` for play [periods, actions] as a kernel takes it, if the game has that form."""
        return None

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """`action` with what was not observed (NaN) filled in from the model."""
        missing = action.isnan()
        if not missing.any():
            return action
        filled = torch.where(missing, self.equilibrium(coefficients, context).action, action)
        return self.feasible_set(context).project(filled)


class Sensitivities(Core):
    """What the likelihood needs: derivatives of the equilibrium, and its latent excess where a bound censors it."""

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        """How the equilibrium `action` [periods, actions] and the named outcomes move with the coefficients."""
        with torch.enable_grad():
            copies = coefficients.detach().expand(len(action), -1).clone().requires_grad_()
            moved = self._differentiable(copies, action, context)
            measured = self.outcomes(copies, moved, context) if outcomes else {}
            columns = torch.cat([moved, *(measured[name] for name in outcomes)], -1).sum(0)
            basis = torch.eye(len(columns), dtype=columns.dtype, device=columns.device)
            rows = torch.autograd.grad(columns, copies, basis, is_grads_batched=True)[0]
        return DenseJacobian(rows.transpose(0, 1).contiguous())

    def overshoot(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """The latent excess: how far each part of the equilibrium `action` would pass the bound. Zero says nothing."""
        return torch.zeros_like(action)

    def leaky_jacobian(
        self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str], leak: Tensor
    ) -> Jacobian:
        """`jacobian` for action + leak · overshoot, where `leak` weighs the censoring. Override it with `overshoot`."""
        return self.jacobian(coefficients, action, context, outcomes)


class Carried(Protocol):
    """The context holds `carry` times the shocks that the `previous` periods imply, and cost shocks only where play was
    `telling`. Outcomes are those of the play a share `reliability` of the way from the equilibrium to `played`.
    Tensors are [periods, actions]."""

    @property
    def previous(self) -> Batch: ...
    @property
    def carry(self) -> Tensor: ...
    @property
    def telling(self) -> Tensor: ...
    @property
    def played(self) -> Tensor: ...
    @property
    def reliability(self) -> float: ...


class CompiledPlay(Protocol):
    """What the likelihood asks of a game again and again on the same periods. Tensors are [periods, responses]."""

    def predict(self, coefficients: Tensor) -> tuple[Tensor, Tensor] | None:
        """The equilibrium and its outcomes, and the latent excess of each. None leaves it to the game's methods."""

    def jacobian(self, coefficients: Tensor, values: Tensor, excess: Tensor, leak: Tensor) -> Jacobian:
        """Of values + leak · excess."""


class HiddenShocks(Deviations):
    """What the players see and we do not, and what may last from period to period.

    Attributes:
        hidden_shocks: the optional entries of the context, [..., actions], through which shocks enter, each with its
            effect on marginal utility per unit. "cost_shock" is one. A "demand_shock" also adds to the one outcome
            that the data hold. A game that names none has none.
    """

    hidden_shocks: Mapping[str, float] = {}

    def implied_shocks(self, coefficients: Tensor, batch: Batch) -> dict[str, Tensor]:
        """The least `hidden_shocks` under which the batch's play and outcomes are the equilibrium and its outcomes."""
        context, effects = batch.context, self.hidden_shocks
        action, feasible = self.complete(coefficients, batch.action, context), self.feasible_set(context)
        push = self.pseudo_gradient(coefficients, action, context)
        demand = torch.zeros_like(push)
        if "demand_shock" in effects and len(batch.outcomes) == 1:
            ((name, observed),) = batch.outcomes.items()
            demand = (observed - self.outcomes(coefficients, action, context)[name]).nan_to_num()
        push = push - effects.get("demand_shock", 0.0) * demand
        push = push.where(action > feasible.lower, push.clamp(max=0)).where(action < feasible.upper, push.clamp(min=0))
        cost = push * (feasible.lower < feasible.upper) / effects["cost_shock"]
        return {name: {"cost_shock": cost, "demand_shock": demand}[name] for name in effects}

    def attributed(
        self, coefficients: Tensor, shocks: Mapping[str, Tensor], seen: Tensor, outcomes: bool
    ) -> Mapping[str, Tensor]:
        """Implied shocks as users read them, given which actions were `seen`, and whether any `outcomes` were."""
        return shocks

    def carries_shocks(self, context: Context) -> bool:
        """Whether `carried_jacobian` exists, so that the likelihood can couple periods."""
        return False

    def carried_jacobian(
        self,
        coefficients: Tensor,
        action: Tensor,
        context: Context,
        outcomes: Sequence[str],
        leak: Tensor,
        carried: Carried,
    ) -> Jacobian:
        """`leaky_jacobian`, where the context's shocks and the play behind the outcomes are as `carried` says."""
        raise NotImplementedError

    def compiled(self, context: Context, outcomes: Sequence[str], carried: Carried | None) -> CompiledPlay | None:
        """The same play and Jacobians by kernels, if the game has any for this context [periods, ...]."""
        return None


class Calibration(Deviations):
    """Where a fit starts, and in which coordinates it moves.

    Attributes:
        sparse: whether its coefficients are all positive and mostly zero, as a polynomial's are.
        stable: whether its equilibrium stays well behaved however far the signed coefficients move.
        may_vanish: the positive blocks that it can do without, as Cournot can without a quadratic cost.
    """

    sparse = False
    stable = False
    may_vanish: tuple[str, ...] = ()

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """This game with its reference values in the data's units. The blocks in `keep` retain their meaning."""
        game = self.screened(batch)
        reference = units.reference if game.linear_in_coefficients else units.nonlinear_reference
        game = game._with_reference(batch, reference(game, batch))
        for message in concavity.warnings_of(game, game.centre, batch) if game.linear_in_coefficients else ():
            warnings.warn(message, FitWarning, stacklevel=2)  # now, as solvers may well fail on such a game
        return game

    def compensated(self, change: Tensor) -> Tensor:
        """A preconditioner: the change, plus what keeps typical play in place as curvature changes. Linear.

        Mirror descent moves along these directions, which it finds far less entangled.
        """
        return change

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        """Normalise: among the coefficients that predict the same play, those that suit the observed outcomes best."""
        return coefficients

    def _with_reference(self, batch: Batch, buffers: Mapping[str, Tensor]) -> Self:
        """A copy with these buffers replaced, and the methods that the batch allows."""
        game = copy.copy(self)
        game._buffers = {**self._buffers, **buffers}
        return game.screened(batch)


class Reporting(Core):
    """How coefficients are shown, explained and stored."""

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

    def diagnosis(self, coefficients: Tensor, batch: Batch) -> tuple[dict[str, float], list[str]]:
        """Statistics and warnings for a finished fit. By default, it warns of a utility that is not concave."""
        return {}, concavity.warnings_of(self, coefficients, batch)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data and tensors, for checkpoints."""
        raise NotImplementedError(f"{type(self).__name__} is rebuilt by its own code, not from a checkpoint")


class Game(Calibration, Sensitivities, HiddenShocks, Reporting):
    """The base class of every game: utilities with unknown coefficients, and the actions that are allowed.

    A subclass passes the constructor the names of the `players`, the number of each action's `owner`, and its `blocks`
    of coefficients. It writes `utilities` and `feasible_set`. Every other method has a general default; a closed form
    for `best_response` saves the most time.

    Attributes:
        action_name: the column of a table that holds the action.
        given: the context's entries, for `read`: each is a column with a value per "period", "player" or "action",
            or a `Given` that says more.
        closed_forms: the methods that hold only for this class's own `utilities`. A subclass with other utilities
            gets the general ones in their place, unless it writes its own.
        utilities_replaced: whether this is such a subclass.
    """

    action_name = "action"
    given: Mapping[str, Per | Given] = {}
    closed_forms: tuple[str, ...] = ()
    utilities_replaced = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        author = next(base for base in cls.__mro__ if issubclass(base, Game) and "closed_forms" in vars(base))
        cls.utilities_replaced = author is not Game and cls.utilities is not author.utilities
        if cls.utilities_replaced:
            cls.linear_in_coefficients = None
            cls.hidden_shocks = {} if cls.hidden_shocks is author.hidden_shocks else cls.hidden_shocks
            for name in author.closed_forms:
                if getattr(cls, name) is getattr(author, name):
                    setattr(cls, name, getattr(Game, name))

    def compact(self, table: Table) -> Table:
        """The table in the form whose grid is smallest, for answers that do not compare markets within a period."""
        return table

    def read(self, table: Source) -> Observations:
        """A table's rows as observations. By default its columns are `period`, `action_labels`, `action_name`
        and `given`."""
        return reading.read(self, read_table(table, action=self.action_name))
