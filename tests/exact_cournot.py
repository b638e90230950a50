"""The exact minima of both losses for a Cournot game, written out in cvxpy apart from the library's own program."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torchgames as tg


def least_loss(model, batch, loss, ridge=0.0):
    """The least mean "sub" or "vi" loss over the model's simplices, and the coefficients that reach it."""
    game, (context, action, _) = model.game, batch
    start = torch.cat([model.curvature, model.signed.flatten()]).detach().numpy()
    weights, curved = cp.Variable(len(start), nonneg=True), len(model.curvature)
    constraints = [cp.sum(weights[:curved]) == start[:curved].sum()]
    if len(model.signed):
        constraints.append(weights[curved::2] + weights[curved + 1 :: 2] == start[curved : curved + 2].sum())
    slopes = torch.stack([_gradient(model, entry) for entry in model.coefficients()]).numpy()
    coefficients = model.coefficients().detach().numpy() + slopes @ (weights - start)

    terms = game.terms(torch.eye(len(game.centre)).double()[:, None], context)
    demand, slope, cost, quadratic_cost = (term.expand(-1, *action.shape) for term in terms)
    stiffness = (2 * slope + quadratic_cost).flatten(1).T.numpy() @ coefficients
    margin = (demand - cost - slope * (game.supply(action) - action)).flatten(1).T.numpy() @ coefficients
    x, capacity, supply = (values.flatten().numpy() for values in (action, context["capacity"], game.supply(action)))
    if loss == "sub":
        # max over 0 ≤ y ≤ capacity of m y − h y² / 2 is min over p ≥ 0 of capacity · p + (m − p)₊² / 2h.
        price = cp.Variable(len(x), nonneg=True)
        best = cp.multiply(capacity, price) + _square_over(margin - price, stiffness, constraints) / 2
        gains = best - cp.multiply(x, margin) + cp.multiply(x**2 / 2, stiffness)
    else:
        gradient = margin - cp.multiply(x, stiffness)
        reach = np.where(np.isinf(capacity), 2 * supply, capacity) - x
        gains = cp.maximum(cp.multiply(-x, gradient), cp.multiply(reach, gradient))
        if np.isinf(capacity).all():
            gains = cp.maximum(gains, _square_over(gradient, stiffness, constraints))
    problem = cp.Problem(cp.Minimize(cp.sum(gains) / len(action) + ridge / 2 * cp.sum_squares(weights)), constraints)
    for fraction in (0.99, 0.9, 0.7):  # rounding decides whether the longest steps stall just short of the tolerance
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7, max_step_fraction=fraction)
        if problem.status == cp.OPTIMAL:
            break
    assert problem.status == cp.OPTIMAL
    return problem.value, torch.from_numpy(coefficients.value)


def small_market(seed, periods, noise):
    simulator = tg.Simulator(seed, [("a", "x"), ("a", "y"), ("b", "x"), ("b", "y"), ("c", "x"), ("d", "z")])
    return simulator, simulator.sample(periods, noise).batch


def _gradient(model, value):
    parts = torch.autograd.grad(value, list(model.parameters()), retain_graph=True, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def _square_over(numerator, denominator, constraints):
    """An upper bound on max(numerator, 0)² / denominator that minimising makes tight."""
    bound, positive = cp.Variable(numerator.size), cp.Variable(numerator.size)
    constraints += [positive >= numerator, cp.SOC(bound + denominator, cp.vstack([2 * positive, bound - denominator]))]
    return bound
