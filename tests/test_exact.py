"""The exact VI estimator, against other solvers and against the loss that it claims to minimise."""

import cvxpy as cp
import pytest
import torch

import torchgames as tg
from tests.exact_cournot import least_loss, small_market
from tests.game_cases import CASES
from torchgames.estimators import exact
from torchgames.estimators.cutting_planes import minimise_by_cuts
from torchgames.estimators.exact import solve_vi


def loss(model, batch):
    return tg.vi_loss(model, batch).item()


def error(model, simulator):
    context, action, _ = simulator.sample(30).batch
    return (model(context) - action).norm(dim=-1).median().item()


@pytest.mark.parametrize("unbounded", [False, True])
@pytest.mark.parametrize(("normalisation", "ridge"), [("curvature", 0.0), ("curvature", 30.0), ("simplex", 0.1)])
def test_the_minimum_is_that_of_a_program_written_for_cournot(normalisation, ridge, unbounded):
    simulator, batch = small_market(1, 25, 0.3)
    if unbounded:
        batch = batch._replace(context=batch.context | {"capacity": batch.context["capacity"] * torch.inf})
    game = simulator.game.calibrated(batch) if normalisation == "curvature" else simulator.game
    model = tg.InverseGame(game, normalisation, total=5.0)
    expected, masses = least_loss(model, batch, "vi", ridge)[0], [part.sum(-1) for part in model.parameters()]
    solve_vi(model, batch, ridge)
    penalty = ridge / 2 * sum(part.square().sum().item() for part in model.parameters())
    assert loss(model, batch) + penalty == pytest.approx(expected, rel=1e-5)
    for part, mass in zip(model.parameters(), masses, strict=True):
        assert (part >= 0).all() and torch.allclose(part.sum(-1), mass)


def test_under_a_shared_constraint_it_agrees_with_cutting_planes():
    simulator = tg.Simulator(2, [("a", "x"), ("b", "x")])
    context, action, _ = simulator.sample(12, 0.3).batch
    context = context | {"market_capacity": torch.full((12, 1), 0.9).double()}
    batch = tg.Batch(context, simulator.game.feasible_set(context).project(action))
    ours, theirs = (tg.InverseGame(simulator.game.calibrated(batch)) for _ in range(2))
    solve_vi(ours, batch)
    minimise_by_cuts(theirs, batch)
    assert loss(ours, batch) == pytest.approx(loss(theirs, batch), rel=1e-5)


@pytest.mark.parametrize("name", ["quadratic-polyhedral", "polymatrix", "bertrand"])
def test_no_nearby_theta_does_better_on_other_polyhedra(name):
    torch.manual_seed(0)
    case = CASES[name]()
    context, action, _ = case.sample(10, seed=1)
    noisy = case.game.feasible_set(context).project(action * (1 + 0.2 * torch.randn_like(action)))
    batch = tg.Batch(context, noisy)
    model = tg.InverseGame(case.game.calibrated(batch))
    solve_vi(model, batch)
    least, found = loss(model, batch), [part.detach().clone() for part in model.parameters()]
    for _ in range(15):
        for part, best in zip(model.parameters(), found, strict=True):
            corner = torch.randn_like(best).softmax(-1) * best.sum(-1, keepdim=True)
            part.detach().copy_(best.lerp(corner, 1e-4))
        assert loss(model, batch) > least


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    table = small_market(3, 1, 0)[0].table(30, 0.2)
    scaled = table.assign(quantity=table.quantity * unit, capacity=table.capacity * unit, signal=table.signal / unit)
    plain, other = (tg.fit(data, method="vi").predict(data).predicted for data in (table, scaled))
    assert (other / unit).to_numpy() == pytest.approx(plain.to_numpy(), abs=1e-5)


def test_unobserved_actions_are_filled_in():
    simulator, batch = small_market(4, 60, 0.0)
    hidden = torch.rand(batch.action.shape, generator=torch.Generator().manual_seed(0)) < 0.25
    batch = batch._replace(action=batch.action.masked_fill(hidden, torch.nan))
    model = tg.InverseGame(simulator.game.calibrated(batch))
    before = error(model, simulator)
    solve_vi(model, batch)
    assert error(model, simulator) < before / 100


def test_it_collapses_on_the_plain_simplex_only():
    simulator = tg.Simulator(5)
    data = simulator.sample(20, 0.1)
    with pytest.warns(tg.FitWarning, match="collapsed"):
        tg.fit(data, simulator.game, method="vi", normalisation="simplex", total=40.0, ridge=0.001)
    assert error(tg.fit(data, simulator.game, method="vi").model, simulator) < 0.25


def test_it_predicts_the_electricity_market(shared_data):
    with pytest.warns(tg.FitWarning, match="outside their bounds"):
        game = tg.Cournot.from_table(table := tg.read_table(shared_data / "nem" / "dispatch.csv"))
        early, late = game.read(table).split(240)
    predicted, actual = tg.fit(early, game, method="vi").model(late.batch.context), late.batch.action
    assert (predicted - actual).norm() < 0.9 * (early.batch.action.mean(0) - actual).norm()


def test_too_much_data_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "MAX_ENTRIES", 100)
    simulator, batch = small_market(0, 20, 0.1)
    with pytest.raises(tg.InputError, match="20 periods of 6 actions are too many"):
        solve_vi(tg.InverseGame(simulator.game), batch)


@pytest.mark.parametrize("ridge", [-1.0, float("nan")])
def test_a_bad_ridge_is_refused(ridge):
    simulator, batch = small_market(0, 5, 0.1)
    with pytest.raises(tg.InputError, match="ridge"):
        solve_vi(tg.InverseGame(simulator.game), batch, ridge)


def test_a_solver_that_gives_up_raises_and_changes_nothing(monkeypatch):
    solve = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda *given, **options: solve(*given, **options, max_iter=1))
    simulator, batch = small_market(0, 10, 0.1)
    model = tg.InverseGame(simulator.game)
    before = model.theta.clone()
    with pytest.raises(tg.SolverError):
        solve_vi(model, batch)
    assert torch.equal(model.theta, before)
