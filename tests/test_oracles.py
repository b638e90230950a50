import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchgames as tg
from torchgames.games.cournot.layer import solve_firms
from torchgames.solvers import conic


@pytest.fixture(scope="module")
def simulator():
    return tg.Simulator(3)


@pytest.fixture(scope="module")
def batch(simulator):
    return simulator.sample(6, noise=0.3).batch


@pytest.fixture(scope="module")
def layered(simulator):
    return tg.Cournot(simulator.game.links, oracle="cvxpylayers")


@pytest.mark.parametrize(("money", "size"), [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e6), (1e-4, 1e-6)])
def test_the_oracles_agree_at_any_scale(simulator, batch, layered, money, size):
    coefficients = money * simulator.coefficients
    coefficients[layered.positive] /= size
    capacity = size * batch.context["capacity"]
    capacity[0], capacity[1, ::2] = torch.inf, 0
    arguments = (coefficients, size * batch.action, {**batch.context, "capacity": capacity})
    assert_close(layered.best_response(*arguments), simulator.game.best_response(*arguments), atol=1e-7 * size, rtol=0)


def test_leading_dimensions_and_single_precision(simulator, batch, layered):
    coefficients = torch.stack([simulator.coefficients, simulator.coefficients.sqrt()])[:, None].float()
    context, action, _ = batch.like(coefficients)
    closed, layer = (copy.deepcopy(game).float() for game in (simulator.game, layered))
    for arguments in (
        (coefficients, action, context),
        (coefficients[0, 0], action[0], {k: v[0] for k, v in context.items()}),
    ):
        assert_close(layer.best_response(*arguments), closed.best_response(*arguments))


def test_a_used_model_gives_the_same_loss_and_can_be_copied(simulator, batch, layered):
    results = []
    for game in (simulator.game, layered):
        model = tg.InverseGame(game.calibrated(batch))
        loss = tg.suboptimality_loss(model, batch)
        results.append((loss, torch.autograd.grad(loss, list(model.parameters()))))
    assert_close(*results, atol=1e-6, rtol=1e-6)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(tg.suboptimality_loss(twin, batch), loss)


def test_a_firm_capacity_equalises_marginal_profit():
    # Margins 3 and 2, unit curvature: a total of 2 splits as 1.5 and 0.5. The linear firm fills its better market.
    margin, curvature = torch.tensor([3.0, 2, 1, 2]), torch.tensor([1.0, 1, 0, 0])
    capacity = torch.tensor([[2.0, 1], [torch.inf, 0]])
    response = solve_firms(margin, curvature, torch.full((4,), torch.inf), capacity, torch.tensor([0, 0, 1, 1]), "ab")
    assert_close(response, torch.tensor([[1.5, 0.5, 0, 1], [3, 2, 0, 0]]))


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [(0, torch.nan, "not finite"), (1, -1, "not concave"), (1, 0, "unbounded"), (2, -1, "capacity is negative")],
)
def test_bad_data_name_their_period_and_firm(part, value, cause):
    data = [torch.ones(2, 4, 3), torch.ones(2, 4, 3), torch.full((2, 4, 3), torch.inf)]
    data[part][1, 2, 2] = value
    with pytest.raises(tg.SolverError, match=f"firm 'b' in period 3 .*{cause}"):
        solve_firms(*data, None, torch.tensor([0, 0, 1]), "ab")


def test_a_solver_that_stops_short_is_not_believed(monkeypatch):
    monkeypatch.setitem(conic.SETTINGS, "max_iters", 2)
    monkeypatch.setitem(conic.SECOND_TRY, "max_iters", 2)
    with pytest.raises(tg.SolverError, match=r"firm 'a' in period 1 .*not solved"):
        solve_firms(*torch.ones(3, 2, 3), None, torch.tensor([0, 0, 1]), "ab")
