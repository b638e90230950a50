import copy
import pickle

import pandas as pd
import pytest
import torch

import torchgames as tg
from torchgames.estimators.online.changes import Detector

METHODS = ["likelihood", "sub"]
SMALL = [("A", "north"), ("B", "north"), ("B", "south"), ("C", "south"), ("D", "south")]
EVERYONE = [*SMALL, ("E", "north"), ("F", "west"), ("A", "west")]


def learned(data, start=tg.Cournot, **options):
    learner = tg.OnlineLearner(start, **options)
    learner.learn_many(data)
    return learner


def error(fit, simulator, seed=0):
    """The root mean squared distance to the true equilibrium, on fresh rows."""
    fresh = copy.deepcopy(simulator).table(50)
    return float(((fit.predict(fresh)["predicted"] - fresh["quantity"]) ** 2).mean() ** 0.5)


def periods(table, first, last=10**9):
    return table[table["period"].astype(int).between(first, last)]


def with_entry(simulator, count, entry, noise, prices=False):
    """A table in which only the links of SMALL play before the period `entry`."""
    capacity = simulator.capacity
    simulator.capacity = capacity * (torch.arange(len(capacity)) < len(SMALL))
    early = simulator.table(entry - 1, noise, prices=prices).query("capacity > 0")
    simulator.capacity = capacity
    late = simulator.table(count - entry + 1, noise, prices=prices)
    return pd.concat([early, late.assign(period=(late["period"].astype(int) + entry - 1).astype(str))])


def test_one_pass_is_as_good_as_the_batch_fit_and_goes_on_improving():
    simulator = tg.Simulator(3)
    first = simulator.sample(2000, 0.5)
    learner = learned(first, simulator.game)
    early = error(learner.to_fit(), simulator)
    assert early < 1.2 * error(tg.fit(first, simulator.game), simulator)
    curvature = learner.to_fit().coefficients[simulator.game.positive].sum()
    learner.learn_many(simulator.sample(10_000, 0.5))
    fit = learner.to_fit()
    assert error(fit, simulator) < 0.65 * early
    assert fit.coefficients[simulator.game.positive].sum() > 0.6 * curvature
    assert not learner.changes

    truth = simulator.table(100)
    bounds = fit.predict(truth, interval=0.9)
    assert 0.75 < truth["quantity"].between(bounds["low"] - 1e-9, bounds["high"] + 1e-9).mean() < 0.99


def test_exponentiated_gradient_is_as_good_as_its_batch_fit():
    simulator = tg.Simulator(4, SMALL)
    data = simulator.sample(3000, 0.2)
    online = learned(data, simulator.game, method="sub").to_fit()
    assert error(online, simulator) < 1.3 * error(tg.fit(data, simulator.game, method="sub"), simulator)


@pytest.mark.parametrize("method", METHODS)
def test_chunks_looks_copies_and_saves_change_nothing(method, tmp_path):
    table = with_entry(tg.Simulator(1, EVERYONE), 70, 40, 0.1, prices=True)
    whole = learned(table, method=method, half_life=20)
    learner = tg.OnlineLearner(method=method, half_life=20)
    for period in range(1, 4):
        rows = periods(table, period, period).drop(columns="period").to_dict("records")
        learner.predict_one(rows)
        learner.learn_one(rows)
    learner.learn_many(periods(table, 4, 14))
    learner.to_fit()
    learner = pickle.loads(pickle.dumps(learner))
    learner.learn_many(periods(table, 15, 39))
    learner.predict_one(periods(table, 40, 40))
    learner = copy.deepcopy(learner)
    learner.learn_many(periods(table, 40, 62))
    learner.save(tmp_path / "saved.pt")
    assert torch.equal(tg.Fit.load(tmp_path / "saved.pt").coefficients, learner.to_fit().coefficients)
    learner = tg.OnlineLearner.load(tmp_path / "saved.pt")
    learner.learn_many(periods(table, 63))
    assert learner.periods == 70
    assert torch.equal(learner.to_fit().coefficients, whole.to_fit().coefficients)


def test_tensors_one_by_one_are_predicted_before_they_are_learned():
    simulator = tg.Simulator(2, SMALL)
    data, learner, scored = simulator.sample(30, 0.02), tg.OnlineLearner(simulator.game), []
    assert not learner.predict_one(data[0]).any()
    for index in range(30):
        scored.append(learner.predict_one(data[index].context))
        learner.learn_one(data[index])
    seen, other = [], tg.OnlineLearner(simulator.game)
    other.learn_many(data, lambda model, batch, count: seen.append(model(batch.context)))
    torch.testing.assert_close(torch.cat(seen), torch.stack(scored[1:]))
    assert (scored[-1] - data[29].action).abs().max() < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method):
    table = tg.Simulator(5, SMALL).table(40, 0.1)
    other = table.assign(
        quantity=1e6 * table["quantity"], capacity=1e6 * table["capacity"], signal=table["signal"] / 1e3 + 50
    )
    plain, scaled = (learned(rows, method=method).to_fit().predict(rows)["predicted"] for rows in (table, other))
    assert (scaled / 1e6 - plain).abs().max() < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_newcomers_join_and_what_was_learned_stays(method):
    simulator = tg.Simulator(6, EVERYONE)
    table = with_entry(simulator, 660, 601, 0.1)
    old_world = periods(table, 1, 50)
    learner = learned(periods(table, 1, 600), method=method)
    before = learner.to_fit().predict(old_world)["predicted"]
    assert learner.predict_one(periods(table, 601, 601))["predicted"].notna().sum() == len(EVERYONE)
    assert learner.to_fit().game.links == SMALL
    learner.learn_one(periods(table, 601, 601))
    assert (learner.to_fit().predict(old_world)["predicted"] - before).abs().max() < 0.003
    learner.learn_many(periods(table, 602))
    assert learner.to_fit().game.links == EVERYONE
    assert error(learner.to_fit(), simulator) < 2 * error(tg.fit(table, method=method), simulator)


def test_a_game_can_outgrow_dense_matrices():
    simulator = tg.Simulator(0, [*SMALL, *((f"firm {n}", f"market {n // 3}") for n in range(150))])
    table = with_entry(simulator, 44, 21, 0.05)
    assert error(learned(table, half_life=16).to_fit(), simulator) < 2 * error(tg.fit(table), simulator)


@pytest.mark.parametrize("method", METHODS)
def test_a_half_life_recovers_from_a_jump_that_is_flagged(method):
    simulator = tg.Simulator(7, SMALL)
    learner = learned(simulator.sample(500, 0.05), simulator.game, method=method, half_life=100)
    before = error(learner.to_fit(), simulator)
    simulator.game.split(simulator.coefficients)["cost"][3] += 0.3
    assert error(learner.to_fit(), simulator) > 3 * before
    learner.learn_many(simulator.sample(500, 0.05))
    assert error(learner.to_fit(), simulator) < 2 * before
    (change,) = learner.changes
    assert 500 < change["period"] < 560 and change["action"]["market"] == "south"


def test_a_half_life_halves_the_evidence():
    simulator = tg.Simulator(8, SMALL)
    fit = tg.fit(simulator.sample(1000, 0.1), simulator.game)
    unobserved = simulator.sample(200).batch
    learner = learned(unobserved._replace(action=torch.nan * unobserved.action), fit, half_life=100)
    torch.testing.assert_close(learner.to_fit().memory["evidence"]["gram"], fit.memory["evidence"]["gram"] / 4)


def test_outliers_and_persistent_noise_are_no_change():
    noise = torch.randn(8000, 10, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    persistent = noise.unfold(0, 12, 1).sum(-1) + 3
    persistent[::500] = 1e6
    detector = Detector.fresh(noise[0])
    assert not any(detector.alarm(block, 16) for block in persistent[:7000].split(100))
    action, following = detector.alarm(persistent[7010:7490] + 25 * (torch.arange(10) == 4), 16)
    assert action == 4 and 400 < following < 480


def test_a_small_shift_of_many_actions_is_a_change():
    noise = torch.randn(1400, 40, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    detector = Detector.fresh(noise[0])
    assert detector.alarm(noise[:1200], 16) is None
    assert detector.alarm(noise[1200:] + 0.3, 16) is not None


@pytest.mark.parametrize("first_price", [1, 601])
def test_prices_put_the_parameters_in_money(first_price):
    simulator = tg.Simulator(9, SMALL)
    table = simulator.table(1000, 0.03, prices=True)
    table["price"] = 1000 * table["price"].where(table["period"].astype(int).between(first_price, 900))
    fit = learned(table).to_fit()
    costs = fit.parameters().query("parameter == 'cost'")["estimate"].to_numpy()
    assert fit.in_money
    assert abs(costs - 1000 * simulator.game.split(simulator.coefficients)["cost"].numpy()).max() < 30


def test_a_price_that_never_changes_is_left_out():
    table = tg.Simulator(9, SMALL).table(10, 0.1)
    assert torch.equal(learned(table.assign(price=5.0)).to_fit().coefficients, learned(table).to_fit().coefficients)


def test_going_on_from_a_fit_keeps_its_evidence_and_restrictions():
    simulator = tg.Simulator(10, SMALL)
    table = simulator.table(400, 0.1, prices=True)
    rules = [
        tg.Restriction("cost", {"firm": "A"}, value=0.25),
        tg.Restriction("slope", tie="market"),
        tg.Restriction("quadratic_cost", {"firm": "C"}, upper=0.3),
    ]
    start = tg.fit(periods(table, 1, 300), restrictions=rules)
    assert torch.equal(tg.OnlineLearner(start).to_fit().coefficients, start.coefficients)
    fit, whole = learned(periods(table, 301), start).to_fit(), tg.fit(table, restrictions=rules)
    blocks = fit.model.blocks()
    assert (blocks["cost"][0], blocks["slope"][0], blocks["quadratic_cost"][2]) == (0.25, blocks["slope"][1], 0.3)
    online, batch, earlier = (each.predict(table)["predicted"] for each in (fit, whole, start))
    assert (online - batch).abs().mean() < 0.4 * (earlier - batch).abs().mean()
    assert fit.statistics["periods"] == 400
    with pytest.raises(tg.InputError, match="restrictions"):
        tg.OnlineLearner(start, method="sub")


def test_going_on_from_a_sub_fit():
    simulator = tg.Simulator(11, SMALL)
    start = tg.fit(simulator.sample(500, 0.1), simulator.game, method="sub")
    assert error(learned(simulator.sample(3, 0.1), start).to_fit(), simulator) < 1.2 * error(start, simulator)
    with pytest.raises(tg.InputError, match="no evidence"):
        tg.OnlineLearner(start, method="likelihood")


class Teams(tg.Game):
    """Two players with quadratic costs of effort, each of whom gains from the other's."""

    given = {"bonus": "player"}  # noqa: RUF012

    def __init__(self):
        super().__init__(
            ["ann", "bob"], [0, 1], [tg.Block("cost", 2, positive=True), tg.Block("pay"), tg.Block("synergy")]
        )

    def utilities(self, coefficients, own, rivals, context):
        cost, pay, synergy = self.split(coefficients).values()
        return own * (pay * context["bonus"] + synergy * rivals.flip(-1) - cost * own / 2)

    def feasible_set(self, context):
        return tg.Polyhedron(0 * context["bonus"], 0 * context["bonus"] + 10)


def teams(count):
    """Play from the closed form, with costs 1 and 2, pay 1 and synergy 1/2."""
    generator = torch.Generator().manual_seed(0)
    bonus = 1 + torch.rand(count, 2, generator=generator, dtype=torch.float64)
    exact = bonus @ torch.tensor([[1, -0.5], [-0.5, 2]], dtype=torch.float64).inverse()
    return tg.Batch({"bonus": bonus}, exact + 0.01 * torch.randn(count, 2, generator=generator)), exact


def test_a_game_of_ones_own(tmp_path):
    batch, exact = teams(6)
    learned(batch, Teams()).save(tmp_path / "saved.pt")
    learner = tg.OnlineLearner.load(tmp_path / "saved.pt", Teams())
    assert (learner.predict_one(batch.take(5)) - exact[5]).abs().max() < 0.03


def test_what_is_refused_changes_nothing():
    simulator = tg.Simulator(12, SMALL)
    table, good = simulator.table(6, 0.1), simulator.sample(1)[0]
    learner = learned(periods(table, 1, 3))
    for bad, message in [
        (periods(table, 4), "3 periods, not one"),
        (periods(table, 4, 4).assign(firm="new", market=list("abcde"), signal=None), "'signal' is empty"),
        (good._replace(action=good.action[:3]), "shape"),
        (good._replace(action=good.action / 0), "infinite"),
        (good._replace(context={"capacity": good.context["capacity"]}), "earlier periods"),
        (good._replace(context={name: torch.nan * values for name, values in good.context.items()}), "NaN"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            learner.learn_one(bad)
    assert torch.equal(learner.to_fit().coefficients, learned(periods(table, 1, 3)).to_fit().coefficients)


def test_bad_settings_are_refused():
    only_vi = Teams()
    only_vi.methods = ("vi",)
    for arguments, message in [
        ({"method": "vi"}, "choose from likelihood, sub"),
        ({"start": only_vi}, "neither of the online methods"),
        ({"half_life": 0}, "at least 1"),
        ({"start": Teams}, "pass a game"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            tg.OnlineLearner(**arguments)


def test_an_idle_start_is_waited_out():
    simulator = tg.Simulator(13, SMALL)
    table = simulator.table(60, 0.05)
    table.loc[:9, "quantity"] = 0.0
    learner = learned(periods(table, 1, 2))
    with pytest.raises(tg.InputError, match="nothing is learned"):
        learner.to_fit()
    learner.learn_many(periods(table, 3))
    assert error(learner.to_fit(), simulator) < 0.02


@pytest.mark.parametrize(("method", "period"), [("likelihood", 3), ("sub", 40)])
def test_periods_that_break_an_update_are_left_out_with_a_warning(method, period):
    simulator = tg.Simulator(13, SMALL)
    table = simulator.table(70, 0.05).drop(columns="capacity")
    table.loc[5 * period, "signal"] = 1e300
    with pytest.warns(tg.FitWarning, match="could not be learned from"):
        fit = learned(table, method=method, half_life=16).to_fit()
    rest = periods(table, 50)
    assert (fit.predict(rest)["predicted"] - rest["quantity"]).abs().mean() < 0.05


@pytest.mark.parametrize("noise", [0, 0.05])
def test_exact_data_from_before_a_change_are_forgotten_too(noise):
    simulator, learner = tg.Simulator(3, SMALL), tg.OnlineLearner(half_life=50)
    for start in (0, 600):
        table = simulator.table(600 if start == 0 else 250, prices=True)
        noisy = (table["quantity"] * simulator.random.normal(1, noise, len(table))).clip(0, table["capacity"])
        learner.learn_many(table.assign(quantity=noisy, period=table["period"].astype(int) + start))
        assert error(learner.to_fit(), simulator) < 0.001 + 0.2 * noise
        simulator.game.split(simulator.coefficients)["cost"][::2] += 0.2
