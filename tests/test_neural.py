import copy
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchgames as tg
from tests.game_cases import CASES
from torchgames.neural import TILT
from training import cli

LINKS = [("A", "north"), ("B", "north"), ("B", "south"), ("C", "south")]
QUICK = {"steps": 60, "hidden": [32]}

pytestmark = pytest.mark.filterwarnings("error:The network does not help")


def table(periods=60, noise=0.05, prices=False, features=3, seed=1):
    """Demand follows |feature_0|. The other features are noise, and the signal itself is hidden."""
    frame = tg.Simulator(seed, LINKS).table(periods, noise, prices=prices)
    random = np.random.default_rng(seed)
    drawn = random.normal(size=(periods, 2, features)).repeat(2, 1).reshape(-1, features)
    drawn[:, 0] = np.sign(drawn[:, 0]) * (frame.pop("signal") + 3)
    return frame.join(pd.DataFrame(drawn).add_prefix("feature_"))


def problem(blocks, game=None):
    """A model with a random linear network on features [periods, 3], and its data."""
    torch.manual_seed(0)
    simulator = tg.Simulator(0, LINKS)
    context, action, _ = simulator.sample(8, 0.2).batch
    batch = tg.Batch({**context, "features": torch.randn(8, 3, dtype=torch.float64)}, action)
    game = (game or simulator.game).calibrated(batch)
    size = sum(block.size for block in game.blocks if block.name in blocks)
    return tg.NeuralGame(game, nn.Linear(3, size), blocks), batch


def predicted(fit, frame):
    return fit.predict(frame)["predicted"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return tg.fit_neural(table(prices=True), steps=200, hidden=[32])


def test_only_the_chosen_blocks_vary_and_zero_output_is_the_shared_model():
    model, batch = problem(["slope", "intercept"])
    varying = {
        name: bool(part.std(0).any()) for name, part in model.game.split(model.resolve(batch.context)[0]).items()
    }
    assert varying == {"intercept": True, "signal": False, "slope": True, "cost": False, "quadratic_cost": False}
    for weights in model.network.parameters():
        nn.init.zeros_(weights)
    torch.testing.assert_close(model(batch.context), tg.InverseGame(model.game)(batch.context))


@pytest.mark.parametrize("name", CASES)
def test_every_game_takes_coefficients_that_vary_by_period(name):
    torch.manual_seed(0)
    case = CASES[name]()
    game, (context, action, _) = case.game, case.sample(3, seed=0)
    blocks = [block for block in game.blocks if game.positive.sum() > 1 or not block.positive]
    network = nn.Linear(2, sum(block.size for block in blocks), bias=False)
    model = tg.NeuralGame(game, network, [block.name for block in blocks], start=case.truth)
    batch = tg.Batch({**context, "features": 0.05 * torch.randn(3, 2)}, action)
    last = tg.InverseGame(game, start=model.resolve(batch.context)[0][-1])
    loss = tg.suboptimality_loss(model, batch, "none")
    torch.testing.assert_close(loss[-1:], tg.suboptimality_loss(last, batch.take(slice(2, 3)), "none"))
    assert torch.autograd.grad(loss.sum(), network.weight)[0].any()


def test_an_adversary_cannot_flatten_the_utilities():
    model, batch = problem(["slope", "quadratic_cost"])
    game, shared = model.game, model.coefficients().detach()
    density = game.weight / game.centre.where(game.positive, 1.0)
    optimizer = torch.optim.Adam(model.network.parameters(), lr=5.0)
    for _ in range(40):  # it goes straight for the smallest curvature that it can get
        optimizer.zero_grad()
        (coefficients := model.resolve(batch.context)[0])[:, game.positive].log().sum().backward()
        optimizer.step()
        torch.testing.assert_close(coefficients @ density, (shared @ density).expand(8))
        assert (coefficients / shared)[:, game.positive].min() >= np.exp(-2 * TILT) - 1e-12
    model.network.weight.data.zero_()
    model.network.bias.data.fill_(-1e30)
    torch.testing.assert_close(model.resolve(batch.context)[0], shared.expand(8, -1))


@pytest.mark.parametrize("shared_cap", [False, True])
def test_gradcheck_of_the_equilibrium_layer(shared_cap):
    model, batch = problem(["intercept", "slope"])
    context = dict(batch.take(slice(2)).context)
    if shared_cap:  # takes the general solver
        context["market_capacity"] = 0.8 * model.game.per_market(model(context)).detach() + 0.01
    inputs = {name: weights.detach().clone().requires_grad_() for name, weights in model.named_parameters()}
    features = context["features"].clone().requires_grad_()

    def layer(features, *weights):
        return torch.func.functional_call(
            model, dict(zip(inputs, weights, strict=True)), context | {"features": features}
        )

    assert layer(features, *inputs.values()).any()
    assert torch.autograd.gradcheck(layer, (features, *inputs.values()), fast_mode=shared_cap)


@pytest.mark.parametrize("oracle", ["closed-form", "cvxpylayers"])
def test_float32_agrees_with_float64(oracle):
    model, batch = problem(["intercept", "slope"], tg.Cournot(LINKS, oracle=oracle))
    single = copy.deepcopy(model).to(torch.float32)
    for loss in (tg.suboptimality_loss, tg.vi_loss, tg.predictability_loss):
        low, high = (torch.autograd.grad(loss(each, batch), each.network.weight)[0] for each in (single, model))
        assert low.dtype == torch.float32 and high.any()
        torch.testing.assert_close(low, high.float(), rtol=1e-3, atol=1e-5)


def test_copies_predict_alike(fit):
    context = fit.model.read(tg.read_table(table(5))).batch.context
    blank = copy.deepcopy(fit.model)
    for values in blank.state_dict().values():
        values.zero_()
    blank.load_state_dict(fit.model.state_dict())
    for other in (blank, copy.deepcopy(fit.model), pickle.loads(pickle.dumps(fit.model))):
        assert torch.equal(other(context), fit.model(context))


def test_a_network_can_supply_the_signal_but_no_bound():
    model, batch = problem(["cost"])
    supplier = tg.NeuralGame(model.game, nn.Sequential(model.network, nn.Unflatten(-1, (4, 1))), entry="signal")
    signal = supplier.network(batch.context["features"])
    expected = tg.InverseGame(model.game)({**batch.context, "signal": signal})
    assert torch.equal(supplier(batch.context), expected)
    with pytest.raises(tg.InputError, match="bounds the actions"):
        tg.NeuralGame(model.game, model.network, entry="capacity")(batch.context)


def test_halves_the_linear_error_with_twenty_features():
    noisy, exact = (table(400, noise, features=20) for noise in (0.1, 0.0))
    past, future = noisy[:1200], exact[1200:]
    as_signals = {"columns": lambda name: name.replace("feature", "signal")}
    linear = predicted(tg.fit(past.rename(**as_signals)), future.rename(**as_signals))
    neural = predicted(tg.fit_neural(past, steps=250, hidden=[32, 32]), future)
    assert np.linalg.norm(neural - future["quantity"]) < 0.25 * np.linalg.norm(linear - future["quantity"])


def test_forecast_intervals_allow_for_what_the_network_has_memorised():
    frame = table(400, 0.1, features=20)
    fit = tg.fit_neural(frame[:480], steps=300, hidden=[32])
    inside = "forecast_low <= quantity <= forecast_high"
    covered = fit.predict(frame[480:], forecast_interval=0.9).eval(inside).mean()
    assert 0.85 <= covered <= 0.95 and fit.statistics["optimism"] > 1
    with pytest.warns(tg.FitWarning, match="may be too narrow"):
        assert (
            tg.as_fit(fit.model, frame[:480]).predict(frame[480:], forecast_interval=0.9).eval(inside).mean() < covered
        )


def test_units_offsets_and_absent_rows_change_nothing():
    frame = table().query("index % 7 != 3")
    other = frame.assign(feature_0=5e6 + 300 * frame["feature_0"], feature_1=1e-9 * frame["feature_1"])
    other[["quantity", "capacity"]] *= 1e4
    plain, scaled = (predicted(tg.fit_neural(data, **QUICK), data) for data in (frame, other))
    np.testing.assert_allclose(scaled / 1e4, plain, atol=2e-5)  # training rounds to a few millionths


def test_a_lone_dummy_is_a_feature_in_a_fit_and_in_a_stream():
    frame = tg.Simulator(0, LINKS[:2]).table(36, 0.0)[["period", "firm", "market"]]
    random = np.random.default_rng(0)
    holiday = (np.arange(len(frame)) // 2 % 3 == 0).astype(float)
    frame = frame.assign(feature_holiday=holiday, quantity=10 + 5 * holiday + 0.1 * random.normal(size=len(frame)))
    learner = tg.OnlineLearner(neural=["intercept"], hidden=[16], shocks="none")
    learner.learn_many(frame)
    for fit in (tg.fit_neural(frame, steps=200, hidden=[16], shocks="none"), learner.to_fit()):
        assert predicted(fit, frame) == pytest.approx(10 + 5 * holiday, abs=1)


@pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
def test_a_moved_parameter_is_the_mean_over_the_periods_in_which_its_link_plays():
    frame = table(12, features=1).assign(feature_0=lambda frame: 50 + frame["feature_0"]).drop(index=[0, 4, 8, 13])
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Flatten(-2))
    nn.init.constant_(network[0].weight, 0.001)
    model = tg.NeuralGame(tg.Cournot.from_table(frame), network, ["cost"])
    context, fit = model.read(frame).batch.context, tg.as_fit(model, frame)
    cost = model.game.split(model.resolve(context)[0])["cost"].where(context["capacity"] > 0, torch.nan)
    torch.testing.assert_close(fit.game.split(fit.coefficients)["cost"], cost.nanmean(0))
    torch.testing.assert_close(fit.model(context), model(context))


def test_the_seed_decides_and_the_global_generator_is_left_alone():
    frame, state = table(), torch.get_rng_state()
    first, again, other = (predicted(tg.fit_neural(frame, seed=seed, **QUICK), frame) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert torch.equal(state, torch.get_rng_state())


def test_prices_put_it_in_money_and_the_tables_show_the_mean(fit):
    exact = table(noise=0.0, prices=True)
    rows = fit.predict(exact)
    assert (rows["predicted_price"] - exact["price"]).std() < 0.3 * exact["price"].std()
    observations = fit.model.read(tg.read_table(exact))
    mean = fit.model.resolve(observations.batch.context)[0].mean(0).detach()
    np.testing.assert_allclose(fit.parameters()["estimate"], mean)
    moved = fit.parameters().query("note.str.contains('network')")
    assert set(moved["parameter"]) == {"intercept"} and "A network moves intercept" in str(fit)
    total = tg.suboptimality_loss(fit.model, observations.batch, "sum").item()
    assert fit.deviations(exact)["gain"].sum() == pytest.approx(total)


def test_a_network_of_ones_own_is_passed_again(tmp_path):
    def network():
        return nn.Sequential(nn.Flatten(-2), nn.BatchNorm1d(12), nn.Linear(12, 2))

    frame, own = table(), network()
    before = copy.deepcopy(own.state_dict())
    with pytest.warns(tg.FitWarning, match="does not help"):
        fit = tg.fit_neural(frame.assign(feature_0=1.0, feature_1=2.0, feature_2=3.0), network=own, steps=1)
    frame["feature_0"] = frame["feature_0"].abs()
    fit = tg.fit_neural(frame, network=own, steps=90, method="sub")
    torch.testing.assert_close(own.state_dict(), before)
    fit.save(path := tmp_path / "fit.pt")
    np.testing.assert_allclose(predicted(tg.Fit.load(path, network=network()), frame), predicted(fit, frame))
    with pytest.raises(tg.InputError, match="network of your own"):
        tg.Fit.load(path)
    with pytest.raises(tg.InputError, match="other layers"):
        tg.Fit.load(path, network=nn.Linear(1, 1))


def test_a_checkpoint_knows_its_columns(fit, tmp_path):
    frame = table(5)
    fit.save(tmp_path / "fit.pt")
    loaded = tg.Fit.load(tmp_path / "fit.pt")
    shuffled = frame.assign(feature_00="unused").iloc[:, ::-1]
    np.testing.assert_allclose(predicted(loaded, shuffled), predicted(fit, frame), rtol=1e-12)
    with pytest.raises(tg.InputError, match=r"no column 'feature_1'.*'feature_wind'"):
        loaded.predict(frame.rename(columns={"feature_1": "feature_wind"}))
    with pytest.raises(tg.InputError, match="'feature_2' is empty"):
        loaded.predict(frame.assign(feature_2=np.nan))


@pytest.mark.parametrize("prefix", ["feature", "signal"])
def test_the_config_trains_and_its_run_predicts(tmp_path, prefix):
    data, run, out = (str(tmp_path / name) for name in ("table.csv", "run", "predicted.csv"))
    table(80).rename(columns=lambda name: name.replace("feature", prefix)).to_csv(data, index=False)
    flags = ["--steps", "160", "--hidden", "32", "--holdout", "0"]
    assert cli.main(["train", "--config", "configs/neural.yaml", "--data", data, "--out", run, *flags]) == 0
    assert cli.main(["predict", run, "--data", data, "--out", out]) == 0
    rows = pd.read_csv(out)
    assert (rows["predicted"] - rows["quantity"]).std() < 0.4 * rows["quantity"].std()


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (table(), {"blocks": ["demand"]}, "can move intercept, slope"),
        (table().query("firm == 'B'"), {"blocks": ["quadratic_cost"]}, "one positive coefficient alone"),
        (table(), {"blocks": ["cost"], "entry": "signal", "network": nn.Linear(1, 1)}, "either blocks"),
        (table(), {"entry": "signal"}, "network of your own"),
        (table(), {"network": nn.Linear(3, 5)}, r"must return \[..., 2\]"),
        (table(), {"lr": float("nan")}, "must be positive"),
        (table(), {"method": "vi"}, "'sub' or none"),
        (table(5), {}, "at least 6 periods"),
        (table().filter(regex="^(?!feature)"), {}, r"no feature_\* columns"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.fit_neural(frame, **options)


@pytest.mark.parametrize("name", ["neural.py", "sequence.py"])
def test_example(name):
    with torch.random.fork_rng(devices=[]):
        found = runpy.run_path(str(Path(__file__).parents[1] / "examples" / name))
    assert found["error"] < 0.5 * found["baseline"]
