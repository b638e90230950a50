"""Seeded properties of Cournot games and their losses."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgames as tg
from torchgames.losses import deviation_gains, linearised_gains

SEEDS = range(6)


def random_game(seed, periods=7):
    """A random graph with two signals, a cost shifter, changing capacities and absent links; and feasible play."""
    random = np.random.default_rng(seed)
    links = [(f"f{i}", f"m{k}") for i in range(5) for k in range(3) if random.random() < 0.6 or i == k]
    game = tg.Cournot(links, ["signal", "signal_b"], ["cost_fuel"])

    def uniform(low, high, *shape):
        return torch.from_numpy(random.uniform(low, high, shape))

    def coefficients():
        ranges = {"intercept": (1, 3), "slope": (0.1, 1), "quadratic_cost": (0.1, 1)}
        return game.join({b.name: uniform(*ranges.get(b.name, (-0.4, 0.4)), b.size) for b in game.blocks})

    context = {
        "capacity": uniform(0.2, 1.5, periods, len(links)) * (uniform(0, 1, periods, len(links)) > 0.1),
        "signal": uniform(-2, 2, periods, 3, 2)[:, game.market],
        "cost": uniform(-2, 2, periods, len(links), 1),
    }
    return game, coefficients, tg.Batch(context, context["capacity"] * uniform(0, 1, periods, len(links)))


def sub(game, coefficients, batch):
    return deviation_gains(game, coefficients, batch.action, batch.context).sum(-1)


@pytest.mark.parametrize("seed", SEEDS)
def test_subgradient_matches_finite_differences(seed):
    game, draw, batch = random_game(seed)
    point = draw().requires_grad_()
    steps = 1e-6 * torch.eye(len(point), dtype=torch.float64)[:, None]
    with torch.no_grad():
        numeric = (sub(game, point + steps, batch) - sub(game, point - steps, batch)).mean(-1) / 2e-6
    sub(game, point, batch).mean().backward()
    torch.testing.assert_close(point.grad, numeric, atol=1e-7, rtol=0)
    torch.testing.assert_close(game.subgradient(batch.action, batch.context)(point.detach()), point.grad)


@pytest.mark.parametrize("seed", SEEDS)
def test_suboptimality_is_convex_homogeneous_and_between_zero_and_vi(seed):
    game, draw, batch = random_game(seed)
    first, second = draw(), draw()
    loss = sub(game, first, batch)
    assert (loss > 0).all()
    assert (loss <= linearised_gains(game, first, batch.action, batch.context).sum(-1) + 1e-12).all()
    torch.testing.assert_close(sub(game, 37 * first, batch), 37 * loss)
    for share in (0.1, 0.5, 0.8):
        chord = share * loss + (1 - share) * sub(game, second, batch)
        assert (sub(game, share * first + (1 - share) * second, batch) <= chord + 1e-12).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_suboptimality_is_zero_exactly_at_equilibria(seed):
    game, draw, batch = random_game(seed)
    coefficients = draw()
    equilibrium = game.equilibrium(coefficients, batch.context)
    assert equilibrium.residual.max() < 1e-12
    assert sub(game, coefficients, batch._replace(action=equilibrium.action)).abs().max() < 1e-14
    assert (sub(game, coefficients, batch._replace(action=equilibrium.action.lerp(batch.action, 1e-3))) > 1e-10).all()


@pytest.mark.parametrize("seed", SEEDS[:3])
def test_equilibrium_maximises_the_potential(seed):
    """With one slope per market, Cournot has the potential Σ m x − (β + γ) x² / 2 − Σ_k β_k Q_k² / 2."""
    game, draw, batch = random_game(seed, periods=2)
    blocks = {name: values.numpy() for name, values in game.split(draw()).items()}
    market, slope = game.market.numpy(), np.array([0.3, 0.6, 0.9])
    found = game.equilibrium(game.join(blocks | {"slope": slope[market]}), batch.context).action
    for period in range(2):
        capacity, signal, fuel = (values[period].numpy() for values in batch.context.values())
        demand = (blocks["intercept"][market] + blocks["signal"][market] * signal[:, 0]) + blocks["signal_b"][
            market
        ] * signal[:, 1]
        margin = demand - blocks["cost"] - blocks["cost_fuel"] * fuel[:, 0]
        x = cp.Variable(len(market))
        own = (slope[market] + blocks["quadratic_cost"][game.owner]) @ cp.square(x)
        potential = margin @ x - own / 2 - slope @ cp.square(np.eye(3)[:, market] @ x) / 2
        cp.Problem(cp.Maximize(potential), [x >= 0, x <= capacity]).solve(
            "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        np.testing.assert_allclose(found[period], x.value, atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS[:3])
@pytest.mark.parametrize("leak", [0.0, 0.4])
def test_structured_jacobian_matches_finite_differences(seed, leak):
    game, draw, (context, _, _) = random_game(seed)
    point = draw()

    def responses(coefficients):
        action = game.equilibrium(coefficients, context).action
        leaked = action + leak * game.overshoot(coefficients, action, context)
        return torch.cat([leaked, game.outcomes(coefficients, action, context)["price"]], -1)

    steps = 1e-6 * torch.eye(len(point), dtype=torch.float64)[:, None]
    numeric = ((responses(point + steps) - responses(point - steps)) / 2e-6).permute(1, 2, 0)
    action = game.equilibrium(point, context).action
    jacobian = game.leaky_jacobian(point, action, context, ["price"], torch.full_like(action, leak))
    weight = torch.rand(numeric.shape[:2], generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    weight *= (context["capacity"] > 0).repeat(1, 2)
    torch.testing.assert_close(jacobian.scores(weight), torch.einsum("tr,trc->tc", weight, numeric), atol=1e-6, rtol=0)
    expected = torch.einsum("tr,trc,trd->cd", weight, numeric, numeric)
    torch.testing.assert_close(jacobian.gram(weight), expected, atol=1e-5, rtol=0)


def test_an_equilibrium_that_does_not_exist_is_refused():
    game, draw, batch = random_game(0)
    with pytest.raises(tg.SolverError, match="period 1"):
        game.equilibrium(draw() * torch.nan, batch.context)


@pytest.mark.parametrize("loss", [tg.suboptimality_loss, tg.vi_loss, tg.predictability_loss])
def test_reductions_agree(loss):
    game, _, batch = random_game(0)
    model = tg.InverseGame(game)
    each = loss(model, batch, "none", per_player=True)
    assert each.shape == (7, len(game.players))
    torch.testing.assert_close(loss(model, batch, "sum"), each.sum())
    torch.testing.assert_close(loss(model, batch), each.sum(-1).mean())
    assert loss(model.float(), batch).dtype == torch.float32
    with pytest.raises(tg.InputError, match="median"):
        loss(model, batch, "median")


def test_an_unobserved_firm_is_taken_to_best_respond():
    game, _, batch = random_game(1)
    hidden = batch._replace(action=batch.action.masked_fill(game.owner == 0, torch.nan))
    gains = tg.suboptimality_loss(tg.InverseGame(game), hidden, per_player=True)
    assert gains[0].abs() < 1e-14 < gains[1:].min()
