"""What must hold of every game."""

import copy
import pickle
import warnings
from pathlib import Path

import pytest
import torch

import torchgames as tg
from tests.game_cases import CASES
from torchgames.losses import deviation_gains

METHODS = ("likelihood", "sub", "vi")

pytestmark = pytest.mark.filterwarnings("error::torchgames.errors.FitWarning")


@pytest.fixture(scope="module", params=CASES)
def case(request):
    torch.manual_seed(0)
    return CASES[request.param]()


def true_model(case):
    return tg.InverseGame(case.game, start=case.truth)


def test_best_responses_are_feasible_and_optimal(case):
    game, (context, action, _) = case.game, case.mistaken
    options, response = game.deviation_set(action, context), game.best_response(case.truth, action, context)
    assert torch.allclose(options.project(response), response, atol=1e-5)

    best = game.utilities(case.truth, response, action, context)
    assert torch.allclose(
        game.gains(case.truth, response, action, context), best - game.utilities(case.truth, action, action, context)
    )
    torch.manual_seed(0)
    others = options.project(response + action.std() * torch.randn(3, *action.shape, dtype=action.dtype))
    for share in (1e-3, 0.03, 0.9):  # utilities are concave, so any better reply would show close by too
        assert (game.utilities(case.truth, response.lerp(others, share), action, context) <= best + 1e-6).all()


def test_the_losses_are_ordered(case):
    sub, vi = (
        loss(true_model(case), case.mistaken, "none", per_player=True) for loss in (tg.suboptimality_loss, tg.vi_loss)
    )
    assert sub.max() > 1e-4
    assert (sub >= -1e-8).all()
    assert (sub <= vi + 1e-8).all()


@pytest.mark.parametrize("loss", [tg.suboptimality_loss, tg.vi_loss])
def test_equilibria_have_no_loss(case, loss):
    context, action, _ = case.future
    assert loss(true_model(case), case.future, "none").abs().max() < 1e-6
    assert torch.allclose(case.game.feasible_set(context).project(action), action, atol=1e-5)


def test_the_subgradient_matches_finite_differences(case):
    game, (context, action, _) = case.game, case.mistaken
    torch.manual_seed(0)
    moves = 1e-5 * case.truth * torch.randn(3, len(case.truth), dtype=action.dtype)
    points = (case.truth + torch.stack([moves, -moves])).unsqueeze(-2)
    above, below = deviation_gains(game, points, action, context).sum(-1).mean(-1)
    subgradient = game.subgradient(action, context)(case.truth)
    assert torch.allclose(moves @ subgradient, (above - below) / 2, rtol=1e-3, atol=1e-10)

    coefficients = case.truth.clone().requires_grad_()
    deviation_gains(game, coefficients, action, context).sum(-1).mean().backward()
    assert torch.allclose(coefficients.grad, subgradient, atol=1e-7)


def test_the_equilibrium_is_differentiable(case):
    game, context = case.game, case.mistaken.context
    torch.manual_seed(0)
    move, weight = 1e-5 * case.truth * torch.randn_like(case.truth), torch.randn_like(case.mistaken.action)
    coefficients = case.truth.clone().requires_grad_()
    (weight * game.equilibrium(coefficients, context).action).sum().backward()
    above, below = (game.equilibrium(case.truth + sign * move, context).action for sign in (1, -1))
    assert float(coefficients.grad @ move) == pytest.approx(float((weight * (above - below)).sum() / 2), rel=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_clean_play_is_fitted_and_predicted_or_the_method_is_refused(case, method):
    if method not in case.game.methods:
        with pytest.raises(tg.InputError, match=f"'{method}' does not work with .*choose from {case.game.methods[0]}"):
            case.fit(method)
        return
    fit = case.fit(method)
    assert fit.method == method
    assert case.error(fit.model) < (case.descent_error if method == "sub" else 0.01)


def test_it_is_learned_online(case):
    learner = tg.OnlineLearner(case.game if case.cold else case.fit(case.game.methods[0]))
    earlier, periods = learner.periods, case.past if case.cold else case.sample(2, seed=4)
    learner.learn_many(periods)
    assert learner.periods == earlier + len(periods.action)
    fit = learner.to_fit()
    assert case.error(fit.model) < {"likelihood": 0.05, "sub": 0.5}[learner.method]
    assert torch.allclose(learner.predict_one(case.future.take(0)), fit.model(case.future.context)[0], atol=0.2)


def test_a_network_can_move_its_coefficients(case):
    def with_features(context):
        return {**context, "features": torch.randn(len(next(iter(context.values()))), 2, dtype=torch.float64)}

    torch.manual_seed(0)
    blocks = ["power_1", "power_2"] if isinstance(case.game, tg.Routing) else []
    data = tg.Observations(with_features(case.past.context), case.past.action)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The network does not help")  # the features are noise
        fit = tg.fit_neural(data, case.game, blocks=blocks, hidden=[4], steps=max(case.steps // 25, 4))
    assert case.error(lambda context: fit.model(with_features(context))) < 0.6


def test_the_docs_say_which_methods_work(case):
    page = (Path(__file__).parents[1] / "docs" / "how-to" / "choose.md").read_text(encoding="utf-8")
    table = page.partition("## Which estimator")[2].partition("\n## ")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table if line.startswith("|"))
    (row,) = (dict(zip(header, row, strict=True)) for row in rows if row[0] == type(case.game).__name__)
    assert {method for method in METHODS if row[method] != "no"} == set(case.game.methods)
    assert row[case.game.methods[0]].startswith("default")
    assert row["online"] == tg.OnlineLearner(case.game).method
    assert row["neural"] != "no"


def test_a_fit_saves_and_loads(case, tmp_path):
    fit, future = case.fit(case.game.methods[0]), tg.Observations(*case.future)
    fit.save(tmp_path / "fit.pt")
    loaded = tg.Fit.load(tmp_path / "fit.pt", case.game if isinstance(case.game, tg.ConvexGame) else None)
    assert loaded.parameters().equals(fit.parameters())
    assert torch.allclose(loaded.model(future.batch.context), fit.model(future.batch.context), atol=1e-7)


def restored(model, case):
    fresh = tg.InverseGame(copy.deepcopy(case.game))
    fresh.load_state_dict(model.state_dict())
    return fresh


COPIES = {
    "deepcopy": lambda model, case: copy.deepcopy(model),
    "pickle": lambda model, case: pickle.loads(pickle.dumps(model)),
    "state_dict": restored,
    "float32": lambda model, case: copy.deepcopy(model).float(),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_of_the_model_agrees_with_it(case, how):
    model, batch = case.fit(case.game.methods[0]).model, case.mistaken
    other, tolerance = COPIES[how](model, case), 1e-3 if how == "float32" else 1e-7
    predicted, loss = other(batch.context), tg.suboptimality_loss(other, batch)
    assert predicted.dtype == loss.dtype == (torch.float32 if how == "float32" else torch.float64)
    assert torch.allclose(predicted.double(), model(batch.context), rtol=tolerance, atol=tolerance)
    assert loss.item() == pytest.approx(tg.suboptimality_loss(model, batch).item(), rel=10 * tolerance)
