"""The likelihood as a loss in the user's own loop, and the fit that comes of it."""

import json
import math
import warnings

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchgames as tg
from tests.product_cases import logit_market
from training import cli

LINKS = [("A", "north"), ("B", "north"), ("B", "south"), ("C", "south")]


def problem(periods=256, noise=0.3, prices=False):
    simulator = tg.Simulator(2, LINKS)
    data = simulator.sample(periods, noise, prices=prices)
    return simulator, data, tg.InverseGame(simulator.game.calibrated(data.batch))


def train(loss, data, epochs, lr=1.0):
    optimizer, generator = tg.optim.ExponentiatedGradient(loss.parameters(), lr), torch.Generator().manual_seed(0)
    for _ in range(epochs):
        for drawn in torch.randperm(len(data), generator=generator).split(64):
            optimizer.zero_grad()
            loss(data.batch.take(drawn)).backward()
            optimizer.step()


def error(model, truth):
    return float((model(truth.context).detach() - truth.action).norm(dim=-1).mean())


@pytest.mark.parametrize(("lr", "allowed"), [(1, 1.25), (3, 2)])
def test_the_last_iterate_of_a_plain_loop_comes_near_the_fit(lr, allowed):
    simulator, data, model = problem()
    train(tg.LikelihoodLoss(model), data, 40, lr)
    truth = simulator.sample(200).batch
    assert error(model, truth) < allowed * error(tg.fit(data, simulator.game).model, truth)


def test_it_is_the_gaussian_loss_inside_the_bounds_and_the_tobit_loss_on_them():
    _, data, model = problem(40)
    loss, (context, _, _) = tg.LikelihoodLoss(model).eval(), data.batch
    loss(data.batch)
    context = {**context, "capacity": torch.full_like(context["capacity"], 0.3)}
    mean, scale = model(context).detach(), loss.scale
    action = (mean + scale * torch.linspace(-2, 2, 160).view(40, 4)).clamp(min=0).minimum(context["capacity"])
    action[0, 0] = torch.nan
    z, normal = (action - mean) / scale, torch.distributions.Normal(0, 1)
    expected = z.square() / 2 + (scale / model.game.action_scale).log()
    expected = expected.where(action != 0, -normal.cdf(z.nan_to_num()).log())
    expected = expected.where(action != context["capacity"], -normal.cdf(-z.nan_to_num()).log())
    assert (action == 0.3).any() and ((action > 0) & (action < 0.3)).any()
    assert loss(tg.Batch(context, action)).item() == pytest.approx(expected.nansum().item() / 40)


def test_the_gradient_matches_finite_differences_after_eval():
    _, data, model = problem(12, prices=True)
    loss = tg.LikelihoodLoss(model)
    loss(data.batch)
    loss.eval()
    assert torch.autograd.gradcheck(
        lambda signed: torch.func.functional_call(loss, {"model.signed": signed}, (data.batch,)),
        model.signed.detach().clone().requires_grad_(),
        fast_mode=True,
    )


def test_it_tracks_the_noise_only_in_training_mode():
    simulator, data, _ = problem(512, noise=0.0)
    context, exact, _ = data.batch
    context = {**context, "capacity": context["capacity"] + 9}
    exact = simulator.game.equilibrium(simulator.coefficients, context).action
    levels, generator = torch.tensor([0.002, 0.004, 0.004, 0.008]).double(), torch.Generator().manual_seed(0)
    noise = levels * torch.randn(exact.shape, generator=generator) * (exact > 0)
    loss = tg.LikelihoodLoss(tg.InverseGame(simulator.game, "simplex", start=simulator.coefficients))
    for _ in range(3):
        loss(tg.Batch(context, exact + noise))
    torch.testing.assert_close(loss.scale, levels, rtol=0.2, atol=0)
    before = loss.scale
    loss.eval()(tg.Batch(context, exact + 3 * noise))
    assert torch.equal(loss.scale, before)
    loss.train()(tg.Batch(context, exact + 3 * noise))
    assert (loss.scale > 1.2 * before).all()


def test_an_action_that_starts_stuck_on_its_bound_is_pulled_off_it():
    _, data, model = problem()
    blocks = model.game.split(model.game.centre.clone())
    blocks["cost"][0] += 7 * model.game.split(model.game.spread)["cost"][0]
    model = tg.InverseGame(model.game, start=model.game.join(blocks))
    assert not model(data.batch.context)[:, 0].any()
    train(tg.LikelihoodLoss(model), data, 25)
    assert model(data.batch.context)[:, 0].mean().item() == pytest.approx(
        data.batch.action[:, 0].mean().item(), rel=0.2
    )


def test_its_state_resumes_and_any_leading_dimensions_do():
    _, data, model = problem(12, prices=True)
    loss, other = tg.LikelihoodLoss(model), tg.LikelihoodLoss(tg.InverseGame(model.game))
    train(loss, data, 3)
    other.load_state_dict(loss.state_dict())
    assert loss(data.batch) == other(data.batch)
    whole = loss.eval()(data.batch)
    torch.testing.assert_close(loss(data.batch.map(lambda values: values.unflatten(0, (3, 4)))), whole)
    torch.testing.assert_close(sum(loss(period) for period in map(data.__getitem__, range(12))) / 12, whole)
    assert loss(data.batch._replace(outcomes={})) != whole


@pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
def test_a_model_trained_by_hand_becomes_a_fit_in_money(tmp_path):
    simulator = tg.Simulator(2, LINKS)
    table = simulator.table(256, 0.05, prices=True)
    model = tg.InverseGame(tg.Cournot.from_table(table)).float()
    train(loss := tg.LikelihoodLoss(model, 256), data := model.read(table), 40)
    tg.as_fit(loss, table).save(tmp_path / "fit.pt")
    fit, exact = tg.Fit.load(tmp_path / "fit.pt"), simulator.table(20, prices=True)
    torch.testing.assert_close(fit.model(data.batch.context).float(), model(data.batch.context))
    assert fit.in_money and (fit.predict(exact)["predicted_price"] - exact["price"]).abs().mean() < 0.02
    truth = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "truth", in_money=True)
    found, expected = (each.counterfactual(exact, exit="A").by_row["predicted"] for each in (fit, truth))
    assert (found - expected).abs().mean() < 0.02


def test_a_whole_dataset_is_a_batch_and_a_compiled_loss_becomes_a_fit():
    _, data, model = problem(16)
    likelihood = tg.LikelihoodLoss(model).eval()
    assert likelihood(data) == likelihood(data.batch)
    for loss in (tg.suboptimality_loss, tg.vi_loss, tg.predictability_loss):
        assert loss(model, data) == loss(model, data.batch)
    with warnings.catch_warnings(action="ignore", category=tg.FitWarning):
        assert tg.as_fit(torch.compile(likelihood, backend="eager"), data).method == "likelihood_loss"


def test_a_logit_model_keeps_the_slope_that_it_starts_with_and_says_so():
    table = logit_market(periods=30)
    plain = tg.fit(table, tg.Logit)
    loss = tg.LikelihoodLoss(tg.InverseGame(plain.game, start=plain.coefficients))
    train(loss, plain.game.read(table), 2)
    with pytest.warns(tg.FitWarning, match="does not learn the slope"):
        fit = tg.as_fit(loss, table)
    torch.testing.assert_close(*(each.game.split(each.coefficients)["slope"] for each in (fit, plain)))


def test_the_trainer_descends_for_epochs_and_logs_sub_and_vi(tmp_path, no_report):
    flags = ["--config", "configs/likelihood-descent.yaml", "--epochs", "25", "--periods", "128", "--holdout", "0"]
    assert cli.main(["train", *flags, "--out", str(tmp_path / "descent")]) == 0
    assert cli.main(["train", *flags[4:], "--method", "sub", "--out", str(tmp_path / "sub")]) == 0
    descent, sub = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("descent", "sub"))
    assert descent["method"] == "likelihood_loss" and descent["distance_to_truth"] < sub["distance_to_truth"]
    assert {"loss/sub", "loss/vi"} <= set(EventAccumulator(str(tmp_path / "descent")).Reload().Tags()["scalars"])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda data, model: tg.LikelihoodLoss(model.game), "takes a model"),
        (lambda data, model: tg.LikelihoodLoss(model, math.nan), "size of the training set"),
        (lambda data, model: tg.LikelihoodLoss(model)(data.batch.take(slice(0))), "no periods"),
        (lambda data, model: model(data.batch), "called on a context"),
        (lambda data, model: tg.as_fit(nn.Linear(1, 1), data), "takes one InverseGame"),
        (lambda data, model: tg.fit(data, model.game, method="sub", descent=tg.Descent(epochs=1)), "epochs are for"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(tg.InputError, match=message):
        action(*problem(8)[1:])


def test_a_loop_that_has_gone_astray_says_so():
    _, data, model = problem()
    loss = tg.LikelihoodLoss(model)
    assert not any("Training ended further" in message for message in tg.as_fit(loss, data).warnings)
    optimizer = tg.optim.ExponentiatedGradient(model.parameters(), momentum=0)
    for _ in range(10):
        optimizer.zero_grad()
        (-loss(data)).backward()
        optimizer.step()
    with pytest.warns(tg.FitWarning, match="Training ended further from the observed play"):
        tg.as_fit(loss, data)


def test_it_nears_the_default_fit_on_real_generators(shared_data):
    table = pd.read_csv(shared_data / "nem" / "dispatch.csv").query("period < '2017-06-24'")
    fits = (tg.fit(table, descent=tg.Descent(epochs=epochs), shocks="none") for epochs in (40, None))
    own, best = ((fit.predict(table).eval("predicted - quantity") ** 2).mean() ** 0.5 for fit in fits)
    assert own < 1.1 * best
