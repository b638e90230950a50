"""The paper's theorems on seeded random games, and the certificate that rests on them."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import torch

import torchgames as tg
from tests.exact_cournot import least_loss, small_market
from tests.game_cases import CASES, uniform
from torchgames.estimators.descent import descend
from torchgames.results import certificate
from torchgames.results.certificate import has_collapsed
from torchgames.solvers import spectrum

SLACK = 1e-8


class Curved(tg.Game):
    """U_i = s_i x_i − x_i Σ_r B_ir x_r − a x_i² / 2 − b x_i⁴ / 12 on [0, 1]. B's diagonal is a crowd's own effect."""

    def __init__(self, coupling):
        blocks = [tg.Block(name, positive=True) for name in ("unit", "a", "b")]
        super().__init__(list(map(str, range(len(coupling)))), range(len(coupling)), blocks)
        self.coupling = coupling

    def utilities(self, coefficients, own, rivals, context):
        unit, a, b = coefficients.split(1, -1)
        return unit * own * (context["signal"] - rivals @ self.coupling.T) - a * own**2 / 2 - b * own**4 / 12

    def feasible_set(self, context):
        return tg.Polyhedron(torch.zeros_like(context["signal"]), torch.ones_like(context["signal"]))


def known(game, coefficients):
    return tg.InverseGame(game, start=torch.as_tensor(coefficients, dtype=torch.float64))


def imperfect_play(model, context):
    """From almost at the equilibrium to far from it."""
    exact = model(context).detach()
    noise = torch.logspace(-3, 0, len(exact), dtype=exact.dtype)[:, None] * torch.randn_like(exact)
    return tg.Batch(context, model.game.feasible_set(context).project(exact + noise))


def three_losses(model, batch):
    return (loss(model, batch, "none").detach() for loss in (tg.predictability_loss, tg.suboptimality_loss, tg.vi_loss))


def least(matrix):
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]


def constants(jacobian, owner):
    own = jacobian * (owner[:, None] == owner)
    return least(jacobian), -least(-own), least(jacobian - own / 2)


def found(result):
    return result.monotonicity, result.smoothness, result.calibration


def cournot_constants(game, coefficients):
    blocks = game.split(coefficients)
    slope, same_market = blocks["slope"], game.market[:, None] == game.market
    return constants(slope[:, None] * same_market + (slope + blocks["quadratic_cost"][game.owner]).diag(), game.owner)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_1_beyond_quadratic_utilities(seed):
    torch.manual_seed(seed)
    coupling, (a, b) = uniform(-0.3, 0.3, 4, 4).fill_diagonal_(0), (2.0, 0.1 * (seed + 1))
    model = known(Curved(coupling), [1, a, b])
    batch = imperfect_play(model, {"signal": uniform(-0.5, 3, 20, 4)})
    prediction, sub, vi = three_losses(model, batch)
    factor = a + least(coupling) - (a + b) / 2  # own curvature is a + b x², which lies between a and a + b
    assert factor > 0 and (factor * prediction <= sub + SLACK).all() and (sub <= vi + SLACK).all()
    assert "not quadratic" in tg.certify(model, batch).statement


@pytest.mark.parametrize("seed", range(4))
def test_corollary_1_for_affine_utilities(seed):
    torch.manual_seed(seed)
    coupling = uniform(-0.3, 0.3, 4, 4) + torch.eye(4)
    game, context = Curved(coupling), {"signal": uniform(-0.5, 1.5, 20, 4)}
    model = known(game, [1, 0, 0])
    batch = imperfect_play(model, context)
    prediction, sub, vi = three_losses(model, batch)
    assert (least(coupling) * prediction <= sub + SLACK).all() and torch.allclose(sub, vi, atol=SLACK)
    assert found(tg.certify(model, batch)) == pytest.approx((least(coupling), 0, least(coupling)))


@pytest.mark.parametrize("seed", range(6))
def test_corollary_2_for_quadratic_games(seed):
    torch.manual_seed(seed)
    budgets = {"matrix": torch.eye(2).repeat_interleave(2, 1), "limit": 1.3} if seed % 2 else {}
    game = tg.Quadratic(["a", "b"], 2, directions="pairs", upper=1.2, **budgets)
    truth = uniform(0.5, 1.5, len(game.centre))
    game.split(truth)["interaction"].uniform_(-0.4, 0.4)
    model = known(game, truth)
    batch = imperfect_play(model, {"signal": uniform(-1, 3, 20, 4, 1)})
    prediction, sub, vi = three_losses(model, batch)
    mu, smoothness, calibration = expected = constants(game.coupling(truth), game.owner)
    assert calibration > max(mu - smoothness / 2, 0)
    assert (calibration * prediction <= sub + SLACK).all() and (sub <= vi + SLACK).all()
    result = tg.certify(model, batch)
    assert found(result) == pytest.approx(expected) and result.bound == pytest.approx(sub.mean() / calibration)


def test_the_bound_is_attained_by_a_monopolist():
    game = tg.Cournot([("a", "x")], signals=[])
    model = known(game, game.join({"intercept": 3, "slope": 1, "cost": 1, "quadratic_cost": 2}))
    result = tg.certify(model, tg.Batch({"capacity": torch.ones(1, 1)}, torch.tensor([[0.75]])))
    assert (*found(result), result.bound) == pytest.approx((4, 4, 2, 0.25**2))
    assert "at most 0.25" in result.statement and json.dumps(asdict(result))


@pytest.mark.parametrize("seed", range(3))
def test_cournot_is_certified_by_blocks_and_matrix_free(seed, monkeypatch):
    simulator = tg.Simulator(seed, [(f"f{link // 2}", f"m{link * link % 41}") for link in range(0, 600, 3)])
    model, batch = known(simulator.game, simulator.coefficients), simulator.sample(5, 0.2).batch
    expected, result = cournot_constants(simulator.game, simulator.coefficients), tg.certify(model, batch)
    assert found(result) == pytest.approx(expected) and tg.predictability_loss(model, batch) < result.bound
    monkeypatch.setattr(spectrum, "MAX_BLOCK_WORK", 0)
    estimate = tg.certify(model, batch)
    assert found(estimate) == pytest.approx(expected, rel=0.02) and estimate.bound >= result.bound * (1 - SLACK)


def test_coefficients_that_change_by_period_give_the_worst_constants(monkeypatch):
    torch.manual_seed(0)
    simulator, batch = small_market(0, 8, 0.1)
    batch = batch._replace(context=batch.context | {"features": torch.randn(8, 2).double()})
    model = tg.NeuralGame(simulator.game, torch.nn.Linear(2, 4), ["quadratic_cost"], start=simulator.coefficients)
    each = np.array([cournot_constants(model.game, row) for row in model.resolve(batch.context)[0].detach()])
    assert found(tg.certify(model, batch)) == pytest.approx((each[:, 0].min(), each[:, 1].max(), each[:, 2].min()))
    monkeypatch.setattr(certificate, "MAX_ENTRIES", 30)
    assert "one period in 2" in tg.certify(model, batch).statement


def test_each_obstacle_to_a_certificate_is_named():
    simulator, batch = small_market(0, 5, 0.1)
    game, truth = simulator.game, simulator.coefficients
    capped = batch.context | {"market_capacity": torch.full((5, 3), 9.0)}
    pair = tg.Batch({"signal": torch.ones(1, 2)}, torch.ones(1, 2))
    for model, data, reason in [
        (known(game, truth), batch._replace(context=capped), "share a constraint"),
        (known(game, truth), batch._replace(action=batch.action + 1), "not feasible"),
        (tg.InverseGame(game, "simplex", start=truth * (1e-9 + ~game.positive)), batch, "collapsed"),
        (known(Curved(1 - torch.eye(2).double()), [1, 0.9, 0]), pair, "not strongly monotone"),
        (known(Curved(1 - torch.eye(2).double()), [1, 1.5, 0]), pair, "outweigh"),
    ]:
        result = tg.certify(model, data)
        assert result.bound is None and "certifies nothing" in result.statement and reason in result.statement


@pytest.mark.parametrize("name", CASES)
def test_any_game_gets_a_true_statement(name):
    torch.manual_seed(0)
    case = CASES[name]()
    model = known(case.game, case.truth)
    result = tg.certify(model, case.mistaken)
    assert (result.bound is None) == (name in ("cournot-shared", "polymatrix", "log-utility", "routing"))
    assert result.bound is None or tg.predictability_loss(model, case.mistaken) <= result.bound


@pytest.mark.parametrize(("seed", "mirror"), [(0, "entropic"), (1, "entropic"), (2, "euclidean")])
def test_averaged_mirror_descent_closes_the_gap_at_least_as_one_over_root_t(seed, mirror):
    simulator, batch = small_market(seed, 20, 0.3)
    game, gaps, counts = simulator.game.calibrated(batch), [], np.array([4, 16, 64, 256, 1024])
    minimum, _ = least_loss(tg.InverseGame(game), batch, "sub")
    for steps in counts:
        descend(model := tg.InverseGame(game), batch, tg.Descent(steps, mirror))
        gaps.append(tg.suboptimality_loss(model, batch).item() - minimum)
    assert min(gaps) > 0 and (gaps * np.sqrt(counts) <= gaps[0] * np.sqrt(counts[0])).all()
    assert np.polyfit(np.log(counts), np.log(gaps), 1)[0] < -0.5


def test_the_exact_sub_minimum_collapses_on_the_plain_simplex_only():
    simulator, batch = small_market(0, 20, 0.3)
    plain, flat = least_loss(tg.InverseGame(simulator.game, "simplex"), batch, "sub")
    assert plain < 1e-6 and has_collapsed(simulator.game, flat)
    game = simulator.game.calibrated(batch)
    context, action, _ = simulator.sample(30).batch
    model = known(game, least_loss(tg.InverseGame(game), batch, "sub")[1])
    assert (model(context) - action).norm() < 0.2 * action.norm()


@pytest.mark.parametrize("name", ["cournot", "cournot-shared", "bertrand", "quadratic-polyhedral"])
def test_the_predictability_gradient_matches_finite_differences(name):
    torch.manual_seed(0)
    case = CASES[name]()
    model, batch, step = known(case.game, case.truth), case.mistaken, 1e-7
    tg.predictability_loss(model, batch).backward()
    for weights in (*model.parameters(), *model.parameters()):
        direction, values = torch.randn_like(weights), []
        for move in (step, -2 * step, step):
            weights.detach().add_(direction, alpha=move)
            with torch.no_grad():
                values.append(tg.predictability_loss(model, batch).item())
        assert (values[0] - values[1]) / (2 * step) == pytest.approx((weights.grad * direction).sum().item(), rel=1e-3)
