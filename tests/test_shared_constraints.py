"""Cournot with a capacity across a firm's markets, and with a cap that a market's firms share."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchgames as tg
from torchgames.losses import deviation_gains, linearised_gains

LINKS = [("a", "n"), ("a", "s"), ("b", "n"), ("b", "s"), ("c", "n")]
LIMITS = {"firm_capacity": (3, 0.2), "market_capacity": (2, 0.35)}  # how many, and their least value

pytestmark = pytest.mark.parametrize("limits", [["firm_capacity"], ["market_capacity"], list(LIMITS)], ids="+".join)


def draw(limits, periods, seed=0):
    torch.manual_seed(seed)
    simulator = tg.Simulator(seed, LINKS)
    context = dict(simulator.contexts(periods))
    for name in limits:
        count, least = LIMITS[name]
        context[name] = least * (1 + 2 * torch.rand(periods, count, dtype=torch.float64))
    return simulator.game, simulator.coefficients, context


def test_the_equilibrium_maximises_the_potential(limits):
    game, coefficients, context = draw(limits, 6)
    game.split(coefficients)["slope"].copy_(torch.tensor([0.25, 0.375])[game.market])
    action, _, unique = game.equilibrium(coefficients, context)
    free = game.equilibrium(coefficients, {name: context[name] for name in ("capacity", "signal")}).action
    assert unique and (free - action).abs().max() > 0.02
    demand, slope, cost, quadratic_cost = (term.numpy() for term in game.terms(coefficients, context))
    firms, markets = (torch.nn.functional.one_hot(group).T.numpy() for group in (game.owner, game.market))
    for period in range(len(action)):
        x = cp.Variable(len(LINKS), nonneg=True)
        totals = {"capacity": x, "firm_capacity": firms @ x, "market_capacity": markets @ x}
        curvature = (slope + quadratic_cost) @ x**2 + slope[:2] @ (markets @ x) ** 2
        constraints = [totals[name] <= context[name][period].numpy() for name in ("capacity", *limits)]
        problem = cp.Problem(cp.Maximize((demand[period] - cost) @ x - curvature / 2), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_close(action[period], torch.from_numpy(x.value), atol=1e-7, rtol=0)


def test_losses_vanish_at_equilibrium_and_are_ordered_elsewhere(limits):
    game, coefficients, context = draw(limits, 10)
    exact = game.equilibrium(coefficients, context).action
    noisy = game.feasible_set(context).project(exact + 0.1 * torch.randn_like(exact))
    sub, vi = (
        gains(game, coefficients, torch.stack([exact, noisy]), context) for gains in (deviation_gains, linearised_gains)
    )
    assert max(sub[0].abs().max(), vi[0].abs().max()) < 1e-8
    assert sub[1].min() > -1e-8 and sub[1].sum() > 0.01 and (sub <= vi + 1e-8).all()
    response = game.best_response(coefficients, noisy, context)
    for firm in range(3):
        alone = torch.where(game.owner == firm, response, noisy)
        assert_close(game.feasible_set(context).project(alone), alone, atol=1e-8, rtol=0)
    assert_close(response, tg.Game.best_response(game, coefficients, noisy, context), atol=1e-7, rtol=0)


def test_the_equilibrium_is_differentiable(limits):
    game, coefficients, context = draw(limits, 3)
    assert torch.autograd.gradcheck(
        lambda c: game.equilibrium(c, context).action, coefficients.requires_grad_(), fast_mode=True
    )


def test_fits_predict_new_periods(limits):
    game, coefficients, context = draw(limits, 100)
    context["capacity"] = 10 * context["capacity"]  # a link that is always full would hide its costs
    exact = game.equilibrium(coefficients, context).action
    past, future = tg.Observations(context, exact).split(80)  # enough to see each firm below its capacity
    fit = tg.fit(past, game, descent=tg.Descent(steps=10))
    assert fit.method == "likelihood"
    assert_close(fit.model(future.batch.context), future.batch.action, atol=1e-3, rtol=0)
