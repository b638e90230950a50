"""Kernels against the torch code that they stand in for, on random markets with everything that a market can have."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchgames as tg
from torchgames.estimators.descent import compiled_descent, descend
from torchgames.games.moments import Moments
from torchgames.kernels.compiling import use_kernels
from torchgames.likelihood.continuation import stuck, with_variance_floor, wrongly_stuck
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.covariance import score_rows
from torchgames.likelihood.normal_equations import NormalEquations, descent_direction
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.outliers import winsorised
from torchgames.likelihood.persistence import autocorrelation
from torchgames.likelihood.posterior import Estimate
from torchgames.likelihood.prior import Point, Prior, scale_source
from torchgames.likelihood.restrictions import Constraints
from torchgames.solvers import sparse
from torchgames.solvers.aggregative import Conditions, clear

seeds, flags = st.integers(0, 10_000), st.booleans()
kinds = st.sampled_from([tg.Cournot, tg.Bertrand])
RESTRICTIONS = [[], [tg.Restriction("slope", tie="market")], [tg.Restriction("slope", {"firm": "f0"}, value=1.2)]]


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate])


def agree(work, tolerance=1e-9):
    """What `work` gives with kernels is what it gives without."""
    found = work()
    with use_kernels(False):
        expected = work()
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def random_market(kind, seed, outcomes=False, periods=9, firms=5, markets=3):
    """A game, coefficients near those that made its play, and a batch with bounds, exits, gaps and a typo."""
    random = np.random.default_rng(seed)

    def uniform(low, high, *shape):
        return torch.from_numpy(random.uniform(low, high, shape))

    links = [(f"f{i}", f"m{k}") for i in range(firms) for k in range(markets) if not i or random.random() < 2 / markets]
    game = kind(links, ["signal", "signal_b"][: random.integers(3)], ["cost_a"][: random.integers(2)])
    ranges = {"intercept": (1, 3), "slope": (1, 2), "quadratic_cost": (0.2, 1), "cost": (0, 2), "cross": (-0.1, 0.3)}
    truth = game.join({block.name: uniform(*ranges.get(block.name, (-0.5, 0.5)), block.size) for block in game.blocks})
    game.signal_origin += 0.3
    shape = (periods, len(links))
    bound = (
        uniform(0.1, 2, *shape).where(uniform(0, 1, *shape) < 0.7, torch.inf).where(uniform(0, 1, *shape) < 0.85, 0.0)
    )
    context = {game.bound_name: bound, "signal": uniform(-2, 2, *shape, len(game.signals))}
    context["cost"] = uniform(-1, 1, *shape, len(game.cost_shifters))
    if seed % 2:
        context |= {name: uniform(-0.2, 0.2, *shape) for name in ("tax", "demand_shock", "cost_shock")}
        getattr(game, "usual_capacity" if kind is tg.Cournot else "usual_price")[::2] = 0.8
    with use_kernels(False):
        exact = game.equilibrium(truth, context).action
    action = game.feasible_set(context).project(exact + uniform(-0.05, 0.05, *shape))
    action[1, 0] = min(30.0, bound[1, 0])
    measured = {game.outcome_name: game.outcomes(truth, exact, context)[game.outcome_name] + uniform(-0.1, 0.1, *shape)}
    measured = {name: x.where(uniform(0, 1, *shape) < 0.9, torch.nan) for name, x in measured.items() if outcomes}
    batch = tg.Batch(context, action.where(uniform(0, 1, *shape) < 0.95, torch.nan), measured)
    return game, truth * uniform(0.95, 1.05, len(truth)), batch


@given(seeds)
@examples(40)
def test_markets_clear_alike(seed):
    random = np.random.default_rng(seed)
    margin, stiffness, crowding, lower, width = torch.from_numpy(random.random((5, 2, 3, 12)))
    market, scale = torch.from_numpy(random.permutation(12) % random.integers(1, 6)), 10.0 ** random.integers(-6, 7)
    crowding = crowding * 10 ** random.uniform(-1, 3) if seed % 2 else -0.08 * crowding * stiffness
    conditions = Conditions(scale * (4 * margin - 1), stiffness, crowding[0])
    lower = scale * lower * (lower < 0.2)
    upper = lower + scale * (width * (width > 0.2)).where(width < 0.8, torch.inf)
    conditions = conditions if seed % 2 else conditions._replace(crowding=crowding)
    agree(lambda: clear(conditions, lower, upper, market, None, "").action / scale)


@pytest.mark.parametrize(("block", "value"), [("slope", torch.nan), ("intercept", torch.nan), ("cross", 50.0)])
def test_a_market_without_an_equilibrium_gets_the_same_error(block, value):
    game, coefficients, batch = random_market(tg.Bertrand, 0)
    game.split(coefficients)[block].fill_(value)
    messages = []
    for enabled in (True, False):
        with use_kernels(enabled), pytest.raises(tg.SolverError) as caught:
            Likelihood(game, batch).predict(coefficients)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@given(kinds, seeds, flags, st.sampled_from([0.0, 0.8]), st.sampled_from([0.0, 0.9]), st.sampled_from(RESTRICTIONS))
@examples(50)
def test_every_part_of_a_step_is_alike(kind, seed, outcomes, persistence, reliability, restrictions):
    game, coefficients, batch = random_market(kind, seed, outcomes, periods=40 if seed % 5 == 0 else 9)
    gaps = 1 + torch.arange(len(batch.action) - 1) % 2
    coupling = Coupling.of(Dependence(persistence, reliability), game, coefficients, batch, gaps)
    constraints = Constraints.of(game, restrictions)
    censoring = torch.from_numpy(np.random.default_rng(seed).random((2, (1 + outcomes) * len(game.links))))

    def step():
        likelihood, prior = (
            Likelihood(game, batch, coupling=coupling),
            Prior(game, constraints, scale_source(batch, constraints)),
        )
        first = Estimate.at(likelihood, prior, prior.locate(coefficients)).rescaled()
        estimate = Estimate(
            likelihood,
            prior,
            None,
            first.point,
            first.prediction,
            first.noise._replace(censoring=censoring),
            first.residuals,
        )
        loss, near, prediction = estimate.linearised[0], prior.linearised(estimate.point), estimate.prediction
        move = NormalEquations(loss.information, near, 1e-3).solve(descent_direction(loss.score, near))
        return {
            "prediction": prediction[2:],
            "noise": [
                first.noise,
                likelihood.recensored(first.noise, prediction),
                with_variance_floor(likelihood, first.noise),
            ],
            "stuck": [stuck(likelihood, prediction), wrongly_stuck(likelihood, prediction)],
            "terms": estimate.terms,
            "loss": [estimate.loss(), loss, score_rows(estimate)],
            "prior": [near[2:], near.prior.width],
            "step": [move, prior.advance(estimate.point, Point(-0.7 * coefficients, move.shared))],
        }

    assert Likelihood(game, batch).predict(coefficients).context is None  # the kernels are in use
    agree(step, 1e-7)


@pytest.mark.parametrize("restrictions", RESTRICTIONS)
def test_a_sparse_step_is_alike(restrictions):
    game, coefficients, batch = random_market(tg.Cournot, 3, True, firms=300, markets=200)

    def step():
        prior = Prior(game, Constraints.of(game, restrictions), "outcomes")
        estimate = Estimate.at(Likelihood(game, batch), prior, prior.locate(coefficients))
        loss, near = estimate.linearised[0], prior.linearised(estimate.point)
        assert loss.information.is_sparse
        return loss.information.to_dense(), NormalEquations(loss.information, near).solve(
            descent_direction(loss.score, near)
        )

    agree(step, 1e-7)


@pytest.mark.parametrize("shocks", [0.0, 0.2])
def test_whole_fits_are_alike(shocks):
    table = tg.Simulator(0, shocks=shocks, outages=0.05).table(40, 0.05, prices=bool(shocks))

    def fitted():
        with warnings.catch_warnings(action="ignore"):
            fit = tg.fit(table)
        return fit.coefficients, fit.uncertainty.errors, fit.statistics["iterations"], list(map(len, fit.unidentified))

    agree(fitted, 1e-5)


@pytest.mark.parametrize("method", ["utilities", "terms", "outcomes"])
def test_a_subclass_does_not_inherit_the_kernels(method):
    game, _, batch = random_market(tg.Cournot, 0)
    own = type("Own", (tg.Cournot,), {method: lambda self, *arguments: getattr(tg.Cournot, method)(self, *arguments)})
    assert game.compiled(batch.context, [], None)
    assert own(**game.arguments()).compiled(batch.context, [], None) is None


@given(kinds, seeds, st.sampled_from(["entropic", "euclidean"]), st.sampled_from([None, 0.003, 1e6]), flags, flags)
@examples(30)
def test_mirror_descent_is_alike(kind, seed, mirror, lr, average, plain):
    game, coefficients, (context, action, _) = random_market(kind, seed)
    getattr(game, "usual_capacity", torch.zeros(1)).zero_()
    context[game.bound_name].clamp_(max=40)
    getattr(game, "typical_action", torch.zeros(1)).fill_(0.3)
    batch, settings = tg.Batch(context, action.nan_to_num()), tg.Descent(1 if lr == 1e6 else 8, mirror, lr, average)

    def model():
        return tg.InverseGame(game, "simplex", total=50.0) if plain else tg.InverseGame(game, start=coefficients)

    def descended():
        descend(moved := model(), batch, settings)
        return moved.theta

    assert compiled_descent(model(), batch, settings)
    agree(descended, 1e-7)


@given(seeds, st.sampled_from([1, 2, 3, 10, 11, 12, 20, 257, 600]), st.sampled_from([0, 3.0]), flags)
@examples(40)
def test_columns_are_winsorised_alike(seed, periods, widths, any_origin):
    random = np.random.default_rng(seed)
    values = (random.standard_cauchy((periods, 8, 2)) * random.random((8, 2))).round() + 5 * (seed % 2)
    values[random.random(values.shape) < np.array([0, 0, 0, 0.1, 0.5, 0.9, 1, 0])[:, None]] = np.nan
    agree(lambda: winsorised(torch.from_numpy(values), widths, any_origin))


@pytest.mark.parametrize(("density", "iterations"), [(0.002, 500), (0.02, 500), (0.02, 2)])
def test_sparse_systems_are_solved_by_elimination_and_iteration_or_else_directly(density, iterations, monkeypatch):
    monkeypatch.setattr(sparse, "SMALL_CORE", 10)
    monkeypatch.setattr(sparse, "MAX_ITERATIONS", iterations)
    random = np.random.default_rng(0)
    rows = (random.random((300, 300)) < density).repeat(random.integers(1, 3, 300), 1)
    rows = rows * random.normal(size=rows.shape)
    matrix, diagonal = rows.T @ rows, random.uniform(0.1, 1, rows.shape[1])
    targets = random.normal(size=(3, len(matrix))) * np.arange(3)[:, None]
    plan = sparse.Plan(*matrix.nonzero(), len(matrix))
    factor = sparse.Factor(plan, matrix[matrix.nonzero()], diagonal, 1.0)
    assert factor.solve(targets, 1e-11) == pytest.approx(targets @ np.linalg.inv(matrix + np.diag(diagonal)), abs=1e-8)
    assert (plan.count < len(matrix)) == (density > 0.01) and ("_direct" in vars(factor)) == (iterations == 2)
    with pytest.raises(tg.SolverError, match="not positive definite"):
        sparse.Factor(plan, matrix[matrix.nonzero()], -diagonal, 1.0)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr("torchgames.kernels.compiling.MANY_CELLS", 0)
    game, coefficients, batch = random_market(tg.Cournot, 1, True)

    def loss(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        prior = Prior(game, Constraints.of(game), "outcomes")
        return Estimate.at(Likelihood(game, batch), prior, prior.locate(coefficients)).linearised[0]

    assert all(map(torch.equal, loss(1), loss(3)))


@given(seeds, st.sampled_from([1, 2, 5, 60]), st.sampled_from([1, 3]), st.sampled_from([0.0, 0.7]))
@examples(40)
def test_moments_and_autocorrelations_are_alike(seed, periods, lag, persistence):
    random = np.random.default_rng(seed)
    values = random.standard_t(3, (periods, 8)) * (np.arange(8) > 0)
    values = torch.from_numpy(values + persistence * values.cumsum(0))
    values[random.random(values.shape) < np.array([0, 0, 0, 0.1, 0.5, 0.9, 1, 0])] = np.nan
    agree(lambda: [Moments.of(values.view(-1, 4, 2)), Moments.of(values[:, 1]), autocorrelation(values, lag)])
