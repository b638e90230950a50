"""The core of a game: utilities, a feasible set, and the play that follows from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

import torch
from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.layout import Layout
from torchgames.solvers.eager import eager
from torchgames.solvers.feasible import FeasibleSet, Polyhedron
from torchgames.solvers.interior import Operator
from torchgames.solvers.monotone import differentiable, solve_monotone
from torchgames.solvers.result import Equilibrium


class Core(Layout, ABC):
    """Methods broadcast: coefficients are [..., coefficients], joint actions [..., actions], context [..., *]."""

    @abstractmethod
    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        """U_i(own_i, rivals_−i): each player plays their part of `own` against the rest of `rivals`. [..., players]."""

    @abstractmethod
    def feasible_set(self, context: Context) -> FeasibleSet:
        """The joint actions that are allowed, with any constraints that players share."""

    def outcomes(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """What play leads to, such as prices, by name. Each is [..., actions]."""
        return {}

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """F(x) = (−∇_{x_i} U_i(x))_i, [..., actions]. Differentiable in the coefficients and the action."""
        return self._marginal_loss(coefficients, action, action, context)

    def deviation_set(self, action: Tensor, context: Context) -> FeasibleSet:
        """Where each player can go alone, side by side: of a shared constraint, each has what rivals leave."""
        feasible = self.feasible_set(context)
        return feasible.unilateral(action, self.owner) if isinstance(feasible, Polyhedron) else feasible

    @eager
    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Each player's best reply to the others' part of `action`, from first-order conditions. Not differentiated."""
        operator = partial(self._marginal_loss, coefficients, rivals=action, context=context)
        return solve_monotone(operator, self.deviation_set(action, context), self.action_scale).action

    @eager
    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """The (variational) Nash equilibrium, differentiable in both arguments. Raises `SolverError` on failure."""
        found = solve_monotone(self._operator(coefficients, context), self.feasible_set(context), self.action_scale)
        return found._replace(action=self._differentiable(coefficients, found.action, context))

    def _differentiable(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """The equilibrium `action`, with the gradients that are asked for."""
        if not torch.is_grad_enabled() or not any(x.requires_grad for x in (coefficients, *context.values())):
            return action
        operator = self._operator(coefficients, context)
        return differentiable(operator, self.feasible_set(context), action, self.action_scale)

    def _operator(self, coefficients: Tensor, context: Context) -> Operator:
        return lambda action: self.pseudo_gradient(coefficients, action, context)

    @eager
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
