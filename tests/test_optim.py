"""The optimizers, and the model that they train."""

import copy
import io
import pickle
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader

import torchgames as tg

both = pytest.mark.parametrize("kind", [tg.optim.ExponentiatedGradient, tg.optim.ProjectedGradient])


def simplex(*values, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(values, dtype=dtype))


def step(optimizer, weights, *gradient):
    weights.grad = weights.new_tensor(gradient)
    optimizer.step()


def train(model, optimizer, batches, scheduler=None):
    for batch in batches:
        optimizer.zero_grad()
        tg.suboptimality_loss(model, batch).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()


def test_plain_steps_match_their_formulas():
    weights = simplex(0.2, 0.3, 0.5)
    step(tg.optim.ExponentiatedGradient([weights], 0.1, adaptive=False), weights, 1, -2, 3)
    expected = weights.new_tensor([0.2, 0.3, 0.5]) * weights.new_tensor([-0.1, 0.2, -0.3]).exp()
    torch.testing.assert_close(weights.data, expected / expected.sum())
    weights = simplex(0.2, 0.3, 0.5)
    step(tg.optim.ProjectedGradient([weights], 1.0, adaptive=False), weights, 1, 0, 0)
    torch.testing.assert_close(weights.data, weights.new_tensor([0, 0.4, 0.6]))


@both
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_stay_on_the_simplex_under_any_gradient(kind, adaptive, dtype):
    generator = torch.Generator().manual_seed(0)
    weights = simplex(1e-30, 0.25, 0.75, 1e-20, dtype=dtype)
    optimizer = kind([weights], adaptive=adaptive)
    for power in (0, -30, 10, 37, -5, 37, 0):
        step(optimizer, weights, *(10.0**power * torch.randn(4, generator=generator)).tolist())
        assert (weights >= 0).all()
        assert weights.sum().item() == pytest.approx(1, abs=1e-5)


@both
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_adaptive_step_needs_no_tuning(kind, scale):
    weights, target = simplex(0.25, 0.25, 0.25, 0.25), torch.tensor([0.05, 0.15, 0.3, 0.5], dtype=torch.float64)
    optimizer = kind([weights])
    for _ in range(200):
        step(optimizer, weights, *(scale * (weights - target)).tolist())
    last = weights.detach().clone()
    with optimizer.averaged():
        torch.testing.assert_close(weights.data, target, atol=5e-3, rtol=0)
    assert torch.equal(weights, last)


@both
def test_a_gradient_that_is_not_finite_changes_nothing(kind):
    weights = simplex(0.5, 0.5)
    with pytest.raises(tg.SolverError, match="not finite"):
        step(kind([weights]), weights, 1, torch.nan)
    assert weights.tolist() == [0.5, 0.5]


@both
def test_groups_and_schedulers_resume_exactly(kind):
    observations = tg.Simulator(3).sample(40, 0.1)
    game, batches = tg.Simulator(3).game.calibrated(observations.batch), list(DataLoader(observations, batch_size=4))

    def start():
        model = tg.InverseGame(game)
        optimizer = kind([{"params": [model.curvature], "lr": 0.5}, {"params": [model.signed]}])
        return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)

    first, second, file = start(), start(), io.BytesIO()
    train(*first[:2], batches[:5], first[2])
    torch.save([part.state_dict() for part in first], file)
    file.seek(0)
    for part, state in zip(second, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    for model, optimizer, scheduler in (first, second):
        train(model, optimizer, batches[5:], scheduler)
    assert torch.equal(first[0].theta, second[0].theta)
    with first[1].averaged(), second[1].averaged():
        assert torch.equal(first[0].theta, second[0].theta)


def test_an_ordinary_loop_learns_from_a_stream():
    simulator = tg.Simulator(4)
    test = simulator.sample(50).batch
    model = tg.InverseGame(simulator.game.calibrated(simulator.sample(20, 0.1).batch))
    optimizer, before = tg.optim.ExponentiatedGradient(model.parameters()), tg.predictability_loss(model, test)
    train(model, optimizer, islice(DataLoader(tg.ObservationStream(lambda: simulator.stream(0.1)), batch_size=16), 150))
    with optimizer.averaged():
        assert tg.predictability_loss(model, test) < before / 3
    assert (model.theta >= 0).all()
    assert model.theta.sum().item() == pytest.approx(1)
    assert model.curvature.sum().item() == pytest.approx(0.5)


def test_the_model_survives_copying():
    simulator = tg.Simulator(5)
    batch = simulator.sample(10, 0.1).batch
    model = tg.InverseGame(simulator.game.calibrated(batch))
    train(model, tg.optim.ExponentiatedGradient(model.parameters()), [batch] * 3)
    restored = tg.InverseGame(tg.Cournot(simulator.game.links))
    restored.load_state_dict(model.state_dict())
    for other in (restored, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(batch.context), model(batch.context))
    torch.testing.assert_close(copy.deepcopy(model).to(torch.float32)(batch.context), model(batch.context).float())


def test_state_loads_into_a_fresh_model_when_a_firm_never_produces():
    table = tg.Simulator(5).table(10, 0.1)
    table.loc[table["firm"] == "3", "quantity"] = 0.0
    model = tg.InverseGame(tg.Cournot.from_table(table))
    restored = tg.InverseGame(tg.Cournot(model.game.links))
    restored.load_state_dict(model.state_dict())
    assert torch.equal(restored.coefficients(), model.coefficients())
