import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg

COUPLING = np.array([[2.5, -0.3, 0.4], [-0.3, 1.5, -0.2], [0.1, 0.6, 1.0]])


def known_game(**sets):
    game = tg.Quadratic(["a", "b"], [2, 1], directions="pairs", **sets)
    blocks = {"intercept": [3, 2, 2], "signal": 1, "interaction": [0.4, -0.2, 0.1, 0.6], "curvature": [2, 1, 1]}
    return game, game.join(blocks | {"joint_curvature": [0.1, 0.4]})


def test_an_interior_equilibrium_solves_the_linear_system():
    game, truth = known_game(lower=-torch.inf)
    signal = np.random.default_rng(0).normal(size=(5, 3))
    assert np.allclose(game.coupling(truth), COUPLING)
    found = game.equilibrium(truth, {"signal": torch.from_numpy(signal)[..., None]})
    assert np.allclose(found.action, np.linalg.solve(COUPLING, (signal + np.array([3, 2, 2])).T).T)
    assert found.unique


def test_a_shared_equality_has_one_shadow_price():
    game, truth = known_game(matrix=[[1, 1, 1]], limit=2, equal=True)
    system = np.block([[COUPLING, np.ones((3, 1))], [np.ones(3), 0]])
    found = game.equilibrium(truth, {"signal": torch.zeros(3, 1).double()}).action
    assert np.allclose(found, np.linalg.solve(system, [3, 2, 2, 2])[:3])


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e5, 2000), (1e-4, -50)])
def test_a_table_in_any_units_gives_the_true_game(unit, origin):
    game, _ = known_game()
    signal = np.random.default_rng(1).uniform(-0.5, 0.5, (20, 3))
    play = np.linalg.solve(COUPLING, (signal + np.array([3, 2, 2])).T).T
    table = pd.DataFrame({"period": np.arange(60) // 3, "player": list("aab") * 20, "component": [1, 2, 1] * 20})
    table = table.assign(signal=signal.ravel() + origin, action=unit * play.ravel(), upper=10 * unit)
    fit = tg.fit(table, game, method="vi")
    assert np.allclose(fit.predict(table)["predicted"], table["action"], rtol=1e-4)
    blocks, coupling = fit.model.blocks(), fit.game.coupling(fit.coefficients)
    assert np.allclose(coupling / blocks["signal"].detach()[:, None] * unit, COUPLING, atol=1e-3)
    assert np.allclose((blocks["intercept"] / blocks["signal"]).detach() + origin, [3, 2, 2], atol=1e-3)


def test_a_network_limits_who_responds_to_whom():
    game = tg.Quadratic("abc", signals=[], network=[[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    truth = game.join({"intercept": 1, "interaction": 0.5, "curvature": 1})
    assert game.equilibrium(truth, {}).action.tolist() == pytest.approx([0.75, 0.5, 1])


def test_vi_is_refused_on_an_unbounded_box():
    data = tg.Observations({"signal": torch.rand(5, 2, 1)}, torch.rand(5, 2))
    with pytest.raises(tg.InputError, match="'vi' does not work with Quadratic"):
        tg.fit(data, tg.Quadratic("ab"), method="vi")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": [1, 0]}, "at least one action"),
        ({"upper": [1, 2, 3]}, r"upper must be numbers of shape \[2\]"),
        ({"lower": 2, "upper": 1}, "lower is above upper"),
        ({"matrix": [[1, 1]]}, "come together"),
        ({"directions": [[1, 1]]}, "exactly one player"),
        ({"network": np.eye(3)}, "network must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Quadratic("ab", **arguments)


def test_the_public_goods_example_finds_the_spillover():
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "public_goods.py"))
    assert found["spillover"]["estimate"] == pytest.approx(0.35, abs=0.02)
    assert torch.allclose(found["learned"], found["actual"], atol=0.03)
