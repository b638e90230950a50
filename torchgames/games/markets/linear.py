"""Markets with linear demand, in which everything follows from linear first-order conditions."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Context
from torchgames.data.stacking import stacked_if_sparse
from torchgames.data.table import Table
from torchgames.errors import InputError
from torchgames.games.base import Block, Carried, CompiledPlay
from torchgames.games.markets.compiled import Affine, CompiledMarket, deviations
from torchgames.games.markets.coupled import ByMarket, MarketJacobian, colours
from torchgames.games.markets.links import Links
from torchgames.games.markets.market import Conduct, Market
from torchgames.kernels.compiling import kernels_suit
from torchgames.kernels.descent import Deviations
from torchgames.solvers.aggregative import Conditions, clear, divide, is_concave, pooled
from torchgames.solvers.jacobian import AggregativeJacobian, Jacobian, Markets
from torchgames.solvers.pivoting import held
from torchgames.solvers.result import Equilibrium

MAX_FIRMS_PER_MARKET = 1_000
DIFFERENCE = 3e-8  # of a coefficient's size; marginal utility is all but linear in it
CONDUCT_SPREAD = 0.1  # the likelihood lets a block move by 30 spreads, so its prior hardly binds


class LinearMarket(Market):
    """A market given by its `conditions`.

    Conduct to estimate is held in the last block, `scaled_conduct`, multiplied by the first link's slope. Rescaling all
    coefficients then still leaves play as it is.

    Attributes:
        remedy: what to do if there is no equilibrium.
        joint_limits: the entries of the context that bound several links at once, and so need the general solvers.
    """

    remedy: str
    joint_limits: tuple[str, ...] = ()
    linear_in_coefficients: bool | None = True
    closed_forms: tuple[str, ...] = ("gains", "pseudo_gradient", "best_response", "equilibrium", "complete")
    closed_forms += ("overshoot", "jacobian", "leaky_jacobian", "carries_shocks")

    def __init__(
        self,
        links: Links,
        blocks: Sequence[Block],
        signals: Sequence[str],
        cost_shifters: Sequence[str],
        cost: str,
        conduct: Conduct,
    ) -> None:
        estimated = [links.block("scaled_conduct", ())] * (conduct == "estimate")
        super().__init__(links, [*blocks, *estimated], signals, cost_shifters, cost, conduct)
        self.slots = self.slots[: len(blocks)]
        if estimated:
            self.methods, self.stable = ("likelihood",), False

    @abstractmethod
    def conditions(self, coefficients: Tensor, context: Context) -> Conditions:
        """Each link's first-order condition, with any taxes and shocks."""

    @abstractmethod
    def _marginal_by_slot(self, action: Tensor, excess: Tensor, context: Context) -> Sequence[Tensor]:
        """The derivative of marginal utility by each of `slots`, if a link alone went `excess` past its action."""

    @abstractmethod
    def _outcome_rows(
        self, coefficients: Tensor, action: Tensor, context: Context, direct: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`direct` and `pull` of `AggregativeJacobian` for the outcome, given those for the action."""

    def forms(self, context: Context) -> tuple[Affine, Affine]:
        """Marginal utility and the outcome where no links are joint, for kernels. A subclass does not inherit them."""
        raise NotImplementedError

    def has_forms(self, context: Context) -> bool:
        """Whether kernels may stand in for this game's methods, any of which a subclass might have changed."""
        own = (
            "forms" in vars(type(self)) and not self.is_joint(context) and context.keys().isdisjoint(self.joint_limits)
        )
        return own and kernels_suit(self.centre, *context.values())

    def compact(self, table: Table) -> Table:
        return stacked_if_sparse(table, len(self.links)) if "forms" in vars(type(self)) else table

    def compiled(self, context: Context, outcomes: Sequence[str], carried: Carried | None) -> CompiledPlay | None:
        if not self.has_forms(context) or set(outcomes) - {self.outcome_name}:
            return None
        return CompiledMarket(self, self._sparsity, self.forms, context, bool(outcomes), carried)

    def compiled_deviations(self, action: Tensor, context: Context) -> Deviations | None:
        if not self.has_forms(context) or action.shape[-1] != len(self.links):
            return None
        return deviations(self, self.forms(context)[0], action, context[self.bound_name])

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, rivals, context)
        if self.multiproduct:  # a firm's links deviate together
            crowding = self.conditions(coefficients, context).crowding
            margin = margin + self._among_siblings(crowding, rivals - own / 2)
        return self.per_player(own * (margin - curvature / 2 * own))

    def gains(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        return self.per_player(self.gains_by_link(coefficients, deviation, action, context))

    def gains_by_link(self, coefficients: Tensor, deviation: Tensor, action: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, action, context)
        if self.multiproduct:
            crowding = self.conditions(coefficients, context).crowding
            margin = margin - self._among_siblings(crowding, deviation - action) / 2
        return (deviation - action) * (margin - curvature / 2 * (deviation + action))

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        margin, curvature = self._own_problem(coefficients, action, context)
        return curvature * action - margin

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if not self.multiproduct:
            return self.feasible_set(context).project(divide(*self._own_problem(coefficients, action, context)))
        if context.keys() & self.joint_limits:
            return super().best_response(coefficients, action, context)
        # Against fixed rivals, each firm's links in a market are a market of their own.
        (_, stiffness, crowding), seller, box = (
            self.conditions(coefficients, context),
            self.sellers({}),
            self.feasible_set(context),
        )
        margin = self._own_problem(coefficients, action, context)[0] + self._among_siblings(crowding, action)
        return clear(Conditions(margin, stiffness, crowding), box.lower, box.upper, seller, seller, self.remedy).action

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """Exact, and differentiable in the coefficients and in the context: shifters, shocks, taxes and bounds."""
        if context.keys() & self.joint_limits:
            return super().equilibrium(coefficients, context)
        box = self.feasible_set(context)
        return self._clear(coefficients, self.conditions(coefficients, context), box.lower, box.upper, context)

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Unobserved links play the equilibrium among themselves, given the observed ones."""
        if not math.isnan(action.detach().sum()):  # one pass, for the usual case
            return action
        if context.keys() & self.joint_limits:
            return super().complete(coefficients, action, context)
        upper = torch.where(action.isnan(), context[self.bound_name], action)
        return self._clear(
            coefficients, self.conditions(coefficients, context), action.nan_to_num(), upper, context
        ).action

    def concave(self, coefficients: Tensor, context: Context) -> Tensor:
        return is_concave(self.conditions(coefficients, context), self.present(context), self.sellers(context))

    def diagnosis(self, coefficients: Tensor, batch: Batch) -> tuple[dict[str, float], list[str]]:
        if self.has_forms(batch.context) and coefficients[self.positive].min() >= 0:  # which makes the forms concave
            return {}, []
        return super().diagnosis(coefficients, batch)

    def overshoot(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        if context.keys() & self.joint_limits:
            return torch.zeros_like(action)
        if self.is_joint(context):
            wanted = divide(*self._own_problem(coefficients, action, context))
        else:
            margin, stiffness, crowding = self.conditions(coefficients, context)
            wanted = divide(margin - crowding * self.supply(action), stiffness)
        return (wanted - action) * ((action == 0) ^ (action == context[self.bound_name]))

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        return LinearMarket.leaky_jacobian(self, coefficients, action, context, outcomes, torch.zeros_like(action))

    def leaky_jacobian(
        self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str], leak: Tensor
    ) -> Jacobian:
        if context.keys() & self.joint_limits or set(outcomes) - {self.outcome_name}:
            return super().jacobian(coefficients, action, context, outcomes)
        if self.is_joint(context):
            return self._joint_jacobian(coefficients, action, context, outcomes, leak)
        conditions = self.conditions(coefficients, context)
        free = ((action > 0) & (action < context[self.bound_name])).to(action)
        excess = self.overshoot(coefficients, action, context) if leak.any() else torch.zeros_like(action)
        response = free.lerp(torch.ones_like(free), leak) / conditions.stiffness
        by_slot = torch.stack(torch.broadcast_tensors(*self._marginal_by_slot(action, excess, context)), 1)
        rows = [(by_slot * response.unsqueeze(1), conditions.crowding * response)]
        if outcomes:
            rows.append(self._outcome_rows(coefficients, action, context, *rows[0]))
        direct, pull = (torch.stack(part, 1) for part in zip(*rows, strict=True))
        return AggregativeJacobian(self._sparsity, direct, pull, free)

    def carries_shocks(self, context: Context) -> bool:
        own = all(getattr(type(self), name) is getattr(LinearMarket, name) for name in ("jacobian", "leaky_jacobian"))
        return own and context.keys().isdisjoint(self.joint_limits)

    def carried_jacobian(
        self,
        coefficients: Tensor,
        action: Tensor,
        context: Context,
        outcomes: Sequence[str],
        leak: Tensor,
        carried: Carried,
    ) -> Jacobian:
        if self.is_joint(context):
            return self._joint_jacobian(coefficients, action, context, outcomes, leak, carried)
        plain = self.leaky_jacobian(coefficients, action, context, (), leak)
        assert isinstance(plain, AggregativeJacobian)
        (earlier, before, observed), pull, nothing = carried.previous, plain.pull[:, 0], torch.zeros_like(action)
        # A shock makes up for what the coefficients leave unexplained, so it moves against them.
        marginal = torch.stack(torch.broadcast_tensors(*self._marginal_by_slot(before, nothing, earlier)), 1)
        demand = 0 * marginal
        if outcomes:
            seen = ~observed[self.outcome_name].isnan()
            demand = self._outcome_rows(coefficients, before, earlier, demand, nothing)[0] * seen.unsqueeze(1)
        response = torch.as_tensor(plain.counted).lerp(nothing + 1, leak) / self.conditions(coefficients, context)[1]
        held = (before == 0) | (before == earlier[self.bound_name])
        idle = held & (self.implied_shocks(coefficients, carried.previous)["cost_shock"] == 0)
        lasting = marginal.where((carried.telling & ~idle).unsqueeze(1), demand)
        direct = plain.direct[:, 0] - (carried.carry * response).unsqueeze(1) * lasting
        rows = [(direct, pull)]
        if outcomes:
            outcome, through_market = self._outcome_rows(coefficients, action, context, direct, pull)
            played = self._outcome_rows(coefficients, carried.played, context, 0 * direct, nothing)[0]
            outcome = outcome.lerp(played, carried.reliability) - carried.carry.unsqueeze(1) * demand
            rows.append((outcome, (1 - carried.reliability) * through_market))
        direct, pull = (torch.stack(part, 1) for part in zip(*rows, strict=True))
        return replace(plain, direct=direct, pull=pull)

    def conduct_weight(self, coefficients: Tensor) -> Tensor:
        if self.conduct != "estimate":
            return super().conduct_weight(coefficients)
        return coefficients[..., -1:] / self.split(coefficients)["slope"][..., :1]

    def derived(self, coefficients: Tensor) -> dict[str, tuple[str, Tensor]]:
        return {"conduct": ("scaled_conduct", self.conduct_weight(coefficients))} if self.conduct == "estimate" else {}

    @cached_property
    def _by_market(self) -> ByMarket:
        return ByMarket(self.market)

    @cached_property
    def _colours(self) -> Tensor:
        shared = [int(self.slot("slope")[0]), len(self.centre) - 1] * (self.conduct == "estimate")
        everywhere = self.slots.new_tensor(shared)[:, None].expand(-1, len(self.links))
        return colours(torch.cat([self.slots, everywhere]), self.market, len(self.centre))

    @torch.no_grad()
    def _joint_jacobian(
        self,
        coefficients: Tensor,
        action: Tensor,
        context: Context,
        outcomes: Sequence[str],
        leak: Tensor,
        carried: Carried | None = None,
    ) -> Jacobian:
        """By the implicit function theorem in each market, with one finite difference for each colour."""
        layout, columns, size = self._by_market, self._colours, len(self.centre)
        step = DIFFERENCE * torch.where(self.positive, coefficients.maximum(1e-3 * self.centre), self.spread)
        step = torch.cat([step, step.new_ones(1)])
        chosen = step.new_zeros(columns.shape[1], size + 1).scatter_(1, columns.T, 1.0)
        moved, shocked = coefficients + (chosen * step)[:, None, :size], dict(context)
        if carried is not None and carried.carry.any():
            old, new = (self.implied_shocks(point, carried.previous) for point in (coefficients, moved))
            shocked |= {name: context[name] + carried.carry * (new[name] - old[name]) for name in old}
        free = (action > 0) & (action < context[self.bound_name])
        force = self.pseudo_gradient(coefficients, action, context) - self.pseudo_gradient(moved, action, shocked)
        matrix = held(self._matrix(coefficients, self.conditions(coefficients, context), context), layout.spread(free))
        change = layout.collect(torch.linalg.solve(matrix, layout.spread(force * free).movedim(0, -1)).movedim(-1, 0))

        def responses(coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
            latent = action + leak * self.overshoot(coefficients, action, context) if leak.any() else action
            played = action if carried is None else action.lerp(carried.played, carried.reliability)
            found = self.outcomes(coefficients, played, context) if outcomes else {}
            return torch.stack([latent, *(found[name] for name in outcomes)], -2)

        differences = responses(moved, action + change, shocked) - responses(coefficients, action, context)
        blocks = layout.spread(differences) / step[columns].T[:, None, None, :, None]
        return MarketJacobian(layout, columns, blocks, size)

    @cached_property
    def _sparsity(self) -> Markets:
        if (firms := int(self.market.bincount().max())) > MAX_FIRMS_PER_MARKET:
            raise InputError(
                f"a market has {firms:,} firms, above the likelihood's limit of {MAX_FIRMS_PER_MARKET:,}; "
                "use the method 'sub', or pool the smallest firms"
            )
        return Markets(self.market, self.slots, len(self.centre))

    def _own_problem(self, coefficients: Tensor, rivals: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """(m, h) such that a link earns its owner m x − h x² / 2 against the others."""
        margin, stiffness, crowding = self.conditions(coefficients, context)
        if self.is_joint(context):
            margin = margin - self.of_partners(crowding * rivals, context, self.conduct_weight(coefficients))
        return margin - crowding * self.of_rivals(rivals), stiffness + crowding

    def _among_siblings(self, crowding: Tensor, action: Tensor) -> Tensor:
        """How much the play of a firm's other links in the market takes off a link's marginal utility."""
        seller = self.sellers({})
        return crowding * (pooled(action, seller) - 2 * action) + pooled(crowding * action, seller)

    def _matrix(self, coefficients: Tensor, conditions: Conditions, context: Context) -> Tensor:
        return self._by_market.matrix(conditions, self.sellers(context), self.conduct_weight(coefficients))

    def _clear(
        self, coefficients: Tensor, conditions: Conditions, lower: Tensor, upper: Tensor, context: Context
    ) -> Equilibrium:
        if self.conduct != 0:
            matrix = self._matrix(coefficients, conditions, context)
            return self._by_market.clear(matrix, conditions.margin, lower, upper, self.remedy)
        seller = self.sellers(context) if self.is_joint(context) else None
        return clear(conditions, lower, upper, self.market, seller, self.remedy)


def conduct_reference(game: Market, slope: Tensor, spreads: float) -> dict[str, Tensor]:
    """The block `scaled_conduct`, if the game has it, at so many spreads from Nash play."""
    return {"scaled_conduct": spreads * CONDUCT_SPREAD * slope[..., :1]} if game.conduct == "estimate" else {}


def shifted(level: Tensor, effects: Sequence[Tensor], shifters: Sequence[Tensor], *added: Tensor | None) -> Tensor:
    """level + Σ effect · shifter + whatever is `added`, all [..., links]."""
    for effect, shifter in zip(effects, shifters, strict=True):
        level = torch.addcmul(level, effect, shifter)
    return sum((term for term in added if term is not None), level)
