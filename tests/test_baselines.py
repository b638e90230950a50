"""The plain forecasters, against pandas and least squares."""

import numpy as np
import pandas as pd
import pytest

from training.baselines import RATES, Baselines, Periods
from training.scores import Comparison, Scores

HOURS = list(pd.date_range("2020-01-01", periods=400, freq="h").astype(str))


def periods_of(play, signal=None, upper=np.inf):
    signal = np.zeros_like(play) if signal is None else signal
    lower, upper = np.full_like(play, -np.inf), np.broadcast_to(upper, play.shape)
    return Periods(play, lower, upper, signal[..., None], np.array([True]))


def wandering(missing=0.0):
    random = np.random.default_rng(0)
    signal = 1e6 + random.normal(size=(400, 3))
    play = 0.3 * random.normal(size=(400, 3)).cumsum(0) + random.normal(size=(400, 3)) + 2 * (signal - 1e6)
    return periods_of(np.where(random.random(play.shape) < missing, np.nan, play), signal)


def frozen(periods, count, labels=()):
    baselines = Baselines()
    baselines.step(periods.take(slice(count)), labels)
    baselines.freeze()
    return baselines


def test_the_last_value_and_smoothing_skip_what_is_missing():
    periods = wandering(missing=0.2)
    found, play = frozen(periods, 300).step(periods.take(slice(300, None)), []), pd.DataFrame(periods.play)
    assert found["last"] == pytest.approx(play.ffill().shift()[300:].to_numpy())
    for link, values in play.items():
        levels = [values.ewm(alpha=rate, adjust=False, ignore_na=True).mean().shift() for rate in RATES]
        best = min(levels, key=lambda level: ((level - values)[:300] ** 2).sum())
        assert found["smoothing"][:, link] == pytest.approx(best[300:].to_numpy())


def test_the_short_regression_is_least_squares():
    periods = wandering()
    found = frozen(periods, 300).step(periods.take(slice(300, None)), [])["short_regression"][:, 0]
    play, signal = periods.play[:, 0], periods.shifters[:, 0, 0] - 1e6
    design = np.c_[np.ones(399), play[:-1], signal[1:], signal[:-1]]
    assert found == pytest.approx(design[299:] @ np.linalg.lstsq(design[:299], play[1:300])[0], abs=0.02)


def test_the_regression_finds_the_daily_cycle_from_a_fixed_origin_too():
    day = np.random.default_rng(0).normal(size=(24, 2))
    periods = periods_of(np.tile(day, (16, 1)))
    unseen = periods.take(slice(336, None))._replace(play=np.full((48, 2), np.nan))
    assert frozen(periods, 336, HOURS).ahead(unseen)["regression"] == pytest.approx(np.tile(day, (2, 1)), abs=0.5)


def test_the_share_follows_capacity_and_outlasts_an_outage():
    capacity = np.array([[10.0], [20.0], [0.0], [5.0]])
    found = Baselines().step(periods_of(np.array([[8.0], [16.0], [np.nan], [4.0]]), upper=capacity), [])
    assert found["share"][1:, 0].tolist() == [16, 0, 4] and found["last"][1:, 0].tolist() == [8, 0, 5]


def test_no_forecast_depends_on_its_own_period_or_on_how_periods_arrive():
    periods = wandering(missing=0.2)
    periods.play[:100, 2] = np.nan
    whole, baselines, sizes = Baselines().step(periods, HOURS), Baselines(), []
    baselines.step(Periods(*(values[:100, :2] for values in periods[:4]), periods.signals), HOURS)
    for now in range(100, 400):
        one, stored = periods.take(slice(now, now + 1)), baselines.stored()
        blind = Baselines.restored(stored).step(one._replace(play=np.zeros((1, 3))), [])
        assert all(blind[name][0] == pytest.approx(whole[name][now], abs=1e-6, nan_ok=True) for name in whole)
        baselines.step(one, HOURS[now:])
        sizes.append(sum(values.numel() for values in stored["state"].values()))
    assert len(set(sizes[1:])) == 1


def test_all_are_scored_on_the_same_observations():
    scores = Scores()
    scores.add(
        {"model": np.array([[1.0, 9.0, 9.0]]), "last": np.array([[2.0, np.nan, 0.0]])}, np.array([[0, 0, np.nan]])
    )
    expected = {"periods": 1, "model_rmse": 1.0, "last_rmse": 2.0, "best_baseline": "last", "baseline_wins": False}
    assert scores.metrics() == expected


@pytest.mark.parametrize(
    ("own", "rival", "words"), [(1, 2, "50.0% below"), (1.001, 1, "same"), (1e-9, 0, "same"), (1, 0, "wins")]
)
def test_the_verdict(own, rival, words):
    assert words in Comparison.of({"model_rmse": own, "last_rmse": rival, "line_rmse": 5, "mean_rmse": 5}).verdict(
        "now"
    )
