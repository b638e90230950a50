"""Each piece of the likelihood alone, against SciPy or finite differences."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchgames as tg
from torchgames.likelihood.censored import Responses
from torchgames.likelihood.noise import Noise
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.prior import Point, Prior
from torchgames.likelihood.restrictions import Constraints
from torchgames.solvers.active_set import within_bounds
from torchgames.solvers.levenberg_marquardt import LevenbergMarquardt

LINKS = [(firm, market) for firm in "ABC" for market in ("north", "south")]


@pytest.fixture(scope="module")
def market():
    simulator = tg.Simulator(0, LINKS)
    batch = simulator.sample(40, 0.2, prices=True).batch
    return simulator.game, simulator.coefficients, batch, Noise.of_scale(torch.full((12,), 0.1, dtype=torch.float64))


def approximation(game, coefficients, batch, noise):
    likelihood = Likelihood(game, batch)
    prediction = likelihood.predict(coefficients)
    return likelihood.approximate(prediction, noise, likelihood.terms(prediction, noise))[0]


def test_near_the_mean_the_loss_is_that_of_a_tobit_model():
    values, mean = torch.tensor([[[0.0, 0.4, 1.0]], [[0.3, 0.1, 0.8]]], dtype=torch.float64)
    loss = Responses(values, 0 * values, 1 + 0 * values).terms(mean, torch.tensor(0.5)).loss
    expected = [-stats.norm.logcdf(0, 0.3, 0.5), 0.6**2 / 2, -stats.norm.logsf(1, 0.8, 0.5)]
    np.testing.assert_allclose(loss[0], expected)


def test_the_score_is_the_gradient_by_autograd_and_by_differences(market):
    game, coefficients, batch, noise = market
    likelihood, point = Likelihood(game, batch), coefficients.clone().requires_grad_()

    def loss(at):
        return likelihood.loss(likelihood.terms(likelihood.predict(at), noise))

    score = approximation(*market).score
    torch.testing.assert_close(-torch.autograd.grad(loss(point), point)[0], score)
    differences = optimize.approx_fprime(coefficients.numpy(), lambda at: float(loss(torch.from_numpy(at))))
    np.testing.assert_allclose(-differences, score, atol=1e-3)


def test_approximations_of_parts_add_up_to_that_of_the_whole(market):
    game, coefficients, batch, noise = market
    first, rest = (approximation(game, coefficients, batch.take(part), noise) for part in (slice(15), slice(15, None)))
    torch.testing.assert_close(first.plus(rest), approximation(*market))


def test_the_noise_scale_is_recovered():
    simulator = tg.Simulator(1, LINKS)
    context, exact, _ = simulator.sample(2000).batch
    noise = torch.randn(exact.shape, generator=torch.Generator().manual_seed(0)) * torch.linspace(0.02, 0.06, 6)
    batch = tg.Batch(context, simulator.game.feasible_set(context).project(exact + noise))
    likelihood = Likelihood(simulator.game, batch)
    found = likelihood.noise_around(likelihood.predict(simulator.coefficients))[0]
    np.testing.assert_allclose(found.scale, np.linspace(0.02, 0.06, 6), rtol=0.08)


def test_the_linearised_prior_has_the_gradient_of_the_penalty(market):
    game, coefficients, *_ = market
    point = Prior(game, Constraints.of(game), "outcomes").locate(coefficients)
    near, free = Prior(game, Constraints.of(game), "outcomes").linearised(point), coefficients.clone().requires_grad_()
    gradient = torch.autograd.grad(near.prior.penalty(Point(free, point.shared)), free)[0]
    torch.testing.assert_close(near.precision * near.deviation * near.own, gradient)


def test_levenberg_marquardt_finds_the_bottom_of_rosenbrocks_valley():
    def residual(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def propose(damping):
        jacobian = np.array([[-20 * point[0], 10], [-1, 0]])
        information, score = jacobian.T @ jacobian, -jacobian.T @ residual(point)
        step = np.linalg.solve(information + damping * np.diag(information.diagonal()), score)
        return step, score @ step

    def take(step):
        return point + step, residual(point + step) @ residual(point + step) / 2

    point, method = np.array([-1.2, 1.0]), LevenbergMarquardt(1e-20)
    while (better := method.step(take(0)[1], propose, take)[0]) is not None:
        point = better
    np.testing.assert_allclose(point, 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_active_set_agrees_with_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    design, target = torch.from_numpy(random.normal(size=(12, 6))), torch.from_numpy(3 * random.normal(size=12))
    bound, latest = torch.full((6,), 0.5, dtype=torch.float64), []

    def minimise(start, held):
        latest.append(start.clone())
        latest[-1][~held] = torch.linalg.pinv(design[:, ~held]) @ (target - design[:, held] @ start[held])
        return latest[-1]

    found = within_bounds(minimise, lambda: (target - design @ latest[-1]) @ design, bound, bound > 0, -bound, bound)
    np.testing.assert_allclose(found, optimize.lsq_linear(design, target, (-0.5, 0.5), "bvls").x, atol=1e-9)
