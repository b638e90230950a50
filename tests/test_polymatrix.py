import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg

NO_REWARD = {"reward": torch.zeros(1, 4, dtype=torch.float64)}
MATCH = np.array([[1, -1], [-1, 1]])


def bimatrix(rows, columns):
    """Each player's payoffs have their own strategies as rows."""
    names = list("xyz")[: len(rows)]
    game = tg.Polymatrix({"a": names, "b": names})
    return game, game.encode(np.block([[0 * np.array(rows), np.array(rows)], [np.array(columns), 0 * np.array(rows)]]))


def rewards(periods, size):
    return {"reward": torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (periods, size)))}


@pytest.mark.parametrize(
    ("rows", "columns", "expected"),
    [
        (MATCH, -MATCH, [0.5] * 4),
        ([[3, -1], [-1, 1]], -MATCH, [1 / 2, 1 / 2, 1 / 3, 2 / 3]),  # a's own payoffs move only b's mix
        ([[3, 0], [5, 1]], [[3, 0], [5, 1]], [0, 1, 0, 1]),  # the prisoner's dilemma
        (np.roll(np.eye(3), 1, 1), np.roll(np.eye(3), 1, 1), [1 / 3] * 6),  # Shapley's game, where learning cycles
    ],
)
def test_a_unique_equilibrium_is_found_and_called_unique(rows, columns, expected):
    game, truth = bimatrix(rows, columns)
    found = game.equilibrium(truth, {"reward": torch.zeros(len(expected)).double()})
    assert found.action.tolist() == pytest.approx(expected)
    assert found.unique


@pytest.mark.parametrize("payoffs", [MATCH, 0 * MATCH, [[1, 0], [0, 0]]])
def test_prediction_warns_of_other_equilibria(payoffs):
    game, truth = bimatrix(payoffs, payoffs)
    assert not game.equilibrium(truth, NO_REWARD).unique
    with pytest.warns(tg.FitWarning, match="may not be unique"):
        tg.Fit(tg.InverseGame(game, start=truth), "vi").predict(tg.Observations(NO_REWARD, torch.zeros(1, 4)))


def test_uniqueness_is_judged_for_every_game_in_a_batch():
    game, coordination = bimatrix(MATCH, MATCH)
    pennies, bribe = bimatrix(MATCH, -MATCH)[1], {"reward": torch.tensor([[5.0, 0, 0, 0]]).double()}
    both = torch.stack([pennies, coordination])[:, None]
    assert game.equilibrium(both, bribe).unique
    assert not game.equilibrium(both, NO_REWARD).unique


@pytest.mark.parametrize("seed", range(8))
def test_nobody_gains_by_leaving_the_equilibrium_of_a_general_sum_game(seed):
    random = np.random.default_rng(seed)
    game = tg.Polymatrix({player: range(random.integers(2, 7)) for player in range(2 + seed)})
    owner = game.owner.numpy()
    payoffs = random.normal(size=(len(owner),) * 2) * (owner[:, None] != owner)
    reward = rewards(10, len(owner))["reward"]
    if seed % 2:  # ties everywhere
        payoffs, reward = payoffs.round(), reward.round()
    mix = game.equilibrium(game.encode(payoffs), {"reward": reward}).action
    values = reward + mix @ torch.from_numpy(payoffs).T
    assert (mix >= 0).all() and np.allclose(game.per_player(mix), 1)
    assert (values <= game.per_player(mix * values)[:, owner] + 1e-8).all()


def test_sub_equals_vi():
    game, truth = bimatrix([[3, -1], [-1, 1]], [[0, 2], [1, -1]])
    context, model = rewards(20, 4), tg.InverseGame(game, start=truth)
    batch = tg.Batch(context, context["reward"].flip(0).view(20, 2, 2).softmax(-1).flatten(1))
    sub = tg.suboptimality_loss(model, batch, "none")
    force = game.pseudo_gradient(truth, batch.action, context)
    by_linear_program = (force * (batch.action - game.feasible_set(context).maximise(-force))).sum(-1)
    assert sub.min() > 0.01
    assert torch.allclose(sub, tg.vi_loss(model, batch, "none"))
    assert torch.allclose(sub, by_linear_program)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_payoffs_are_learned_from_a_table_in_the_unit_of_the_rewards(unit):
    game = tg.Polymatrix({"a": ["x", "y"], "b": ["x", "y"]}, signals=["rain"])
    truth = game.join({"reward": 1, "advantage": [-2, 1], "rain": [0.3, -0.2], "interaction": [4, -3]})
    context = rewards(30, 4) | {"signal": torch.arange(30.0).double().sin().view(30, 1, 1).expand(-1, 4, -1)}
    columns = {"probability": game.equilibrium(truth, context).action, "reward": unit * context["reward"]}
    table = pd.DataFrame({"period": np.arange(120) // 4, "player": list("aabb") * 30, "strategy": list("xy") * 60})
    table = table.assign(**{name: x.flatten().numpy() for name, x in (columns | {"rain": context["signal"]}).items()})
    table.loc[table["strategy"] == "x", "probability"] = np.nan  # it is what the other leaves
    table.loc[::8, "probability"] = 1 - table["probability"].to_numpy()[1::8]
    fit = tg.fit(table, game)
    assert np.allclose(fit.coefficients[1:] / unit, truth[1:], atol=1e-3)


def test_rewards_that_never_change_get_a_warning_with_the_player():
    game, truth = bimatrix(MATCH, -MATCH)
    context = {"reward": rewards(10, 4)["reward"] * torch.tensor([1, 1, 0, 0])}
    with pytest.warns(tg.FitWarning, match="rewards of 'b' never change"):
        tg.fit(tg.Observations(context, game.equilibrium(truth, context).action), game)


def test_bad_input_is_named():
    with pytest.raises(tg.InputError, match="at least two strategies"):
        tg.Polymatrix({"a": ["x", "x"]})
    game, truth = bimatrix(MATCH, MATCH)
    with pytest.raises(tg.InputError, match=r"needs 'reward' of shape \[\.\.\., 4\]"):
        game.equilibrium(truth, {})
    with pytest.raises(tg.SolverError, match="must be finite"):
        game.equilibrium(truth * torch.nan, NO_REWARD)
