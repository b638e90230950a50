"""Networks that learn from a stream: of features, in the game, and of lags, in the forecasts."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchgames as tg
from benchmarks import neural
from tests.streams import lines, metrics, rejects, stream
from tests.test_neural import LINKS, table
from training import cli

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")

SMALL = {"hidden": [16]}


def chaotic(periods, start="2024-01-01"):
    """Each link's hidden cost follows the logistic map: its past tells its future, but not to a linear forecaster."""
    simulator, levels = tg.Simulator(1, LINKS), [np.array([0.11, 0.23, 0.37, 0.69])]
    for _ in range(periods - 1):
        levels.append(3.9 * levels[-1] * (1 - levels[-1]))
    frame = simulator.table(periods).assign(capacity=2.0, signal=lambda rows: 2 + rows["signal"] / 30)
    context = simulator.game.read(frame).batch.context | {"cost_shock": 0.3 * torch.tensor(np.array(levels))}
    hours = pd.date_range(start, periods=periods, freq="h").strftime("%Y-%m-%d %H:%M").repeat(4)
    play = simulator.game.equilibrium(simulator.coefficients, context).action
    return frame.assign(period=hours, quantity=play.flatten().numpy())


def by_period(frame):
    return [rows for _, rows in frame.groupby("period", sort=False)]


def forecasts(learner, frame, **options):
    found = []
    for rows in by_period(frame):
        found.append(learner.predict_one(rows.drop(columns="quantity"), **options).assign(quantity=rows["quantity"]))
        learner.learn_one(rows)
    return pd.concat(found)


def rmse(rows):
    return float((rows["predicted"] - rows["quantity"]).pow(2).mean() ** 0.5)


@pytest.fixture(scope="module")
def lagged():
    return tg.fit_neural(chaotic(200)[:640], lags=[1, 2], **SMALL)


def test_lags_learn_what_a_linear_forecast_cannot(lagged):
    frame = chaotic(200)
    plain, neural = (forecasts(tg.OnlineLearner(fit), frame[640:720]) for fit in (tg.fit(frame[:640]), lagged))
    assert rmse(neural) < 0.7 * rmse(plain)
    assert "has cut the error" in str(lagged) and lagged.uncertainty is not None


def test_a_stored_fit_forecasts_like_a_learner_and_reads_no_play_of_its_own(lagged, tmp_path):
    lagged.save(tmp_path / "fit.pt")
    later = chaotic(200)[640:652]
    predicted = tg.Fit.load(tmp_path / "fit.pt").predict(later.assign(quantity=9.0))["predicted"]
    np.testing.assert_allclose(predicted, lagged.predict(later.drop(columns="quantity"))["predicted"])
    learner = tg.OnlineLearner.load(tmp_path / "fit.pt")
    np.testing.assert_allclose(predicted[:4], learner.predict_one(later[:4])["predicted"])
    scored = []
    learner.learn_many(later, lambda model, batch, count: scored.append(model(batch.context)))
    np.testing.assert_allclose(
        torch.cat(scored).flatten(), forecasts(tg.OnlineLearner(lagged), later)["predicted"], 1e-6
    )


def test_rivals_still_answer_an_announced_exit(lagged):
    rows = chaotic(200)[640:644]
    stays, leaves = (lagged.predict(each)["predicted"] for each in (rows, rows.assign(capacity=[0, 2, 2, 2])))
    assert leaves.iloc[0] == 0 and leaves.iloc[1] > stays.iloc[1]


def test_a_network_of_ones_own_learns_with_theta_and_resumes_exactly(tmp_path):
    def network():
        return nn.Sequential(nn.Flatten(-2), nn.Linear(4, 16), nn.SiLU(), nn.Dropout(0.01), nn.Linear(16, 2))

    noisy, exact = (table(170, noise, features=1) for noise in (0.05, 0.0))
    torch.manual_seed(0)
    model = tg.NeuralGame(tg.Cournot.from_table(noisy[:120]), network(), ["intercept"])
    learner, state = tg.OnlineLearner(model), torch.get_rng_state()
    learner.learn_many(noisy[:500])
    assert torch.equal(state, torch.get_rng_state())
    learner.save(tmp_path / "learner.pt")
    resumed = tg.OnlineLearner.load(tmp_path / "learner.pt", network=network())
    learner.learn_many(noisy[500:560])
    forecasts(resumed, noisy[500:560])
    first, second = (each.to_fit() for each in (learner, resumed))
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)
    assert rmse(first.predict(exact[560:])) < 0.4 * rmse(tg.fit(noisy[:560]).predict(exact[560:]))
    assert not torch.allclose(first.coefficients[model.game.positive], model.game.centre[model.game.positive])
    with pytest.raises(tg.InputError, match="no output for a firm"):
        learner.learn_one(noisy[560:564].assign(firm=list("ABBD")))


def test_a_network_with_batch_normalisation_learns_from_the_first_period():
    frame = table(2, features=1)
    network = nn.Sequential(nn.Flatten(-2), nn.BatchNorm1d(4), nn.Linear(4, 2))
    learner = tg.OnlineLearner(tg.NeuralGame(tg.Cournot.from_table(frame), network, ["intercept"]))
    learner.learn_many(frame)
    assert learner.periods == 2 and np.isfinite(learner.predict_one(frame[-4:])["predicted"]).all()


def test_a_network_may_supply_the_signal_from_tensors():
    simulator = tg.Simulator(1, LINKS)
    context, action, _ = batch = simulator.sample(60, 0.02).batch
    hidden = tg.Batch({"capacity": context["capacity"], "features": -context["signal"]}, action)
    torch.manual_seed(0)
    learner = tg.OnlineLearner(tg.NeuralGame(simulator.game.calibrated(batch), nn.Linear(1, 1), entry="signal"))
    last = hidden.take(59)
    before = (learner.predict_one(last) - last.action).norm()
    learner.learn_many(hidden.take(slice(59)))
    assert (learner.predict_one(last) - last.action).norm() < before / 3
    assert learner.to_fit().model.entry == "signal"


def test_a_stream_with_both_networks_and_a_newcomer_resumes_exactly(tmp_path, no_report):
    frame = table(44, prices=True).query("firm != 'C' or index > 100")
    rows, data, flags = lines(frame), tmp_path / "data.csv", ["--neural", "intercept", "--lags", 1, "--hidden", 8]
    rows.insert(60, rows[59].rpartition(b",")[0] + b",warm\n")
    data.write_bytes(b"".join(rows[:71]))
    assert stream(data, tmp_path / "run", *flags) == 0
    data.write_bytes(b"".join(rows))
    assert stream(data, tmp_path / "run", "--lags", 2) == 2
    assert stream(data, tmp_path / "run") == 0
    learner = tg.OnlineLearner(neural=["intercept"], lags=[1], hidden=[8])
    learner.learn_many(frame)
    found, expected = tg.Fit.load(tmp_path / "run"), learner.to_fit()
    torch.testing.assert_close(found.coefficients, expected.coefficients, rtol=0, atol=0)
    torch.testing.assert_close(found.lags.weights, expected.lags.weights, rtol=0, atol=0)
    assert "feature_2" in rejects(tmp_path / "run")["reason"].item() and found.game.players == ["A", "B", "C"]
    later = frame[-4:].assign(period="45", firm=list("ABBD"))
    assert learner.predict_one(later)["predicted"].notna().all()


def test_a_neural_run_goes_on_as_a_stream(tmp_path, no_report):
    frame, run = table(80), tmp_path / "run"
    frame[:200].to_csv(tmp_path / "past.csv", index=False)
    frame[200:].to_csv(tmp_path / "new.csv", index=False)
    flags = ["--neural", "intercept", "--lags", "1", "--steps", "60", "--hidden", "16", "--holdout", "0"]
    assert cli.main(["train", "--data", str(tmp_path / "past.csv"), "--out", str(run), *flags]) == 0
    assert stream(tmp_path / "new.csv", tmp_path / "stream", "--start", run) == 0
    exact = table(80, noise=0.0)
    assert metrics(tmp_path / "stream")["periods"] == 80
    assert rmse(tg.Fit.load(tmp_path / "stream").predict(exact)) < rmse(tg.Fit.load(run).predict(exact))


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        (tg.Cournot, {"lags": [0]}, "whole number of periods"),
        (tg.Cournot, {"lags": [1.5]}, "whole number of periods"),
        (tg.Cournot, {"neural": ["demand"]}, "can move intercept"),
        (tg.Polymatrix({"a": ["x", "y"], "b": ["x", "y"]}), {"lags": [1]}, "names none"),
        (nn.Linear(1, 1), {}, "starts from a game"),
    ],
)
def test_bad_input(start, options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.OnlineLearner(start, **options).learn_many(table(2))


def test_a_stream_learns_nonlinear_demand_and_does_not_run_off_along_a_bound():
    """This game has links that are nearly always at a bound. The ratio is to the error of the linear fit."""
    assert neural.error_ratio(neural.SHAPES["five features"], 250, 1000, neural.streamed)[0] < 0.5
