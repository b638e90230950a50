"""Games that are not linear in their coefficients, and subclasses that change a built-in game's utilities."""

import pandas as pd
import pytest
import torch

import torchgames as tg

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")

QUALITY, SENSITIVITY, COST = torch.tensor([2.0, 2.5, 3.0]), 1.5, torch.tensor([0.8, 1.0, 1.3])


class Logit(tg.Game):
    """Three firms set prices under logit demand. It declares nothing about linearity."""

    given = {"taste": "player", "wage": "player"}  # noqa: RUF012

    def __init__(self):
        blocks = [tg.Block("quality", 3), tg.Block("sensitivity", positive=True), tg.Block("cost", 3)]
        super().__init__(["a", "b", "c"], [0, 1, 2], blocks)

    def utilities(self, coefficients, own, rivals, context):
        quality, sensitivity, cost = self.split(coefficients).values()
        mine, theirs = ((quality + context["taste"] - sensitivity * price).exp() for price in (own, rivals))
        return (own - cost * context["wage"]) * mine / (1 + mine + theirs.sum(-1, keepdim=True) - theirs)

    def feasible_set(self, context):
        return tg.Polyhedron(torch.zeros_like(context["wage"]), 20 * context["wage"])


def logit_play(periods, unit=1.0, noise=0.005):
    """Prices from the markup equation p = cost + 1 / (sensitivity · (1 − share)), by damped iteration."""
    torch.manual_seed(0)
    taste, wage = torch.randn(periods, 3, dtype=torch.float64), 0.5 + torch.rand(periods, 3, dtype=torch.float64)
    price = COST * wage
    for _ in range(300):
        appeal = (QUALITY + taste - SENSITIVITY * price).exp()
        share = appeal / (1 + appeal.sum(-1, keepdim=True))
        price = price.lerp(COST * wage + 1 / (SENSITIVITY * (1 - share)), 0.2)
    return tg.Observations({"taste": taste, "wage": unit * wage}, unit * (price + noise * torch.randn_like(price)))


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_logit_is_recovered_by_likelihood_in_any_unit(unit):
    fit = tg.fit(logit_play(80, unit), Logit())
    found = fit.model.blocks()
    assert fit.method == "likelihood" and fit.game.methods == ("likelihood",)
    assert unit * found["sensitivity"].item() == pytest.approx(SENSITIVITY, rel=0.02)
    assert found["cost"].tolist() == pytest.approx(COST.tolist(), rel=0.02)
    assert found["quality"].tolist() == pytest.approx(QUALITY.tolist(), abs=0.1)
    assert fit.parameters()["identified"].all()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda data: tg.fit(data, Logit(), method="sub"),
        lambda data: tg.fit(data, Logit(), method="vi"),
        lambda data: tg.fit(data, Logit(), method="sub", normalisation="simplex"),
        lambda data: tg.fit_many([data, data], Logit()),
        lambda data: tg.suboptimality_loss(tg.InverseGame(Logit()), data.batch),
        lambda data: tg.vi_loss(tg.InverseGame(Logit()), data[0]),
        lambda data: tg.OnlineLearner(Logit(), method="sub").learn_many(data),
    ],
)
@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_sub_and_vi_refuse_logit(attempt, unit):
    with pytest.raises(tg.InputError, match="linear in the coefficients, and those of Logit are not"):
        attempt(logit_play(20, unit))


def test_logit_is_learned_online():
    learner = tg.OnlineLearner(Logit())
    learner.learn_many(logit_play(40))
    assert learner.to_fit().model.blocks()["sensitivity"].item() == pytest.approx(SENSITIVITY, rel=0.05)


class Levied:
    """Each unit of every action costs 3 more."""

    def utilities(self, coefficients, own, rivals, context):
        return super().utilities(coefficients, own, rivals, context) - self.per_player(3 * own)


DUOPOLY = [("a", "m"), ("b", "m")]
ROOM = torch.full((1, 2), 99.0, dtype=torch.float64)


@pytest.mark.parametrize(
    ("kind", "players", "blocks", "expected"),
    [
        (tg.Cournot, DUOPOLY, {"intercept": 12, "slope": 1, "cost": 1, "quadratic_cost": 1}, 2),
        (tg.Bertrand, DUOPOLY, {"intercept": 8, "absence": 0, "cross": 1, "slope": 2, "scaled_cost": 1}, 2),
        (tg.Quadratic, ["a", "b"], {"intercept": 9, "interaction": 1, "curvature": 2}, 2),
    ],
)
def test_other_utilities_replace_the_closed_forms(kind, players, blocks, expected):
    game = type("Changed", (Levied, kind), {})(players, signals=())
    truth, context, play = game.join(blocks), {"capacity": ROOM, "price_cap": ROOM, "upper": ROOM}, 0 * ROOM + expected
    torch.testing.assert_close(game.equilibrium(truth, context).action, play)
    torch.testing.assert_close(game.best_response(truth, play, context), play)
    for loss in (tg.suboptimality_loss, tg.vi_loss):
        assert loss(tg.InverseGame(game, start=truth), tg.Batch(context, play)).item() == pytest.approx(0, abs=1e-6)


def test_other_payoffs_change_a_finite_games_equilibrium():
    class Biased(tg.Polymatrix):
        def utilities(self, coefficients, own, rivals, context):
            return super().utilities(coefficients, own, rivals, context) - self.per_player(own.square())

    game, context = Biased({"a": ["x", "y"]}), {"reward": torch.tensor([[1.0, 0.0]], dtype=torch.float64)}
    play = game.equilibrium(game.join({"reward": 1.0, "advantage": 0.0}), context).action
    assert play[0].tolist() == pytest.approx([0.75, 0.25])  # 1 − 2 x = −2 (1 − x)


def test_a_subclass_keeps_its_own_closed_forms_and_their_super():
    class Quick(Levied, tg.Cournot):
        def pseudo_gradient(self, coefficients, action, context):
            return super().pseudo_gradient(coefficients, action, context) + 3

    game = Quick(DUOPOLY, signals=())
    truth = game.join({"intercept": 12, "slope": 1, "cost": 1, "quadratic_cost": 1})
    assert game.equilibrium(truth, {"capacity": ROOM}).action[0].tolist() == pytest.approx([2, 2])
    fit, table = tg.Fit(tg.InverseGame(game, start=truth), "truth"), pd.DataFrame({"period": 1, "firm": ["a", "b"]})
    with pytest.raises(tg.InputError, match="Quick game has utilities of its own"):
        fit.counterfactual(table, merge=["a", "b"])


def test_a_changed_market_is_fitted_with_its_own_utilities():
    class Cubic(tg.Cournot):
        def utilities(self, coefficients, own, rivals, context):
            cubic = self.split(coefficients)["quadratic_cost"] * own**3
            return super().utilities(coefficients, own, rivals, context) - cubic

    game, signal = Cubic(DUOPOLY), torch.linspace(-4, 4, 30, dtype=torch.float64)[:, None, None].expand(-1, 2, 1)
    truth = game.join({"intercept": 6, "signal": 1, "slope": 1, "cost": [1, 1.5], "quadratic_cost": 1})
    context = {"capacity": ROOM.expand(30, 2), "signal": signal}
    play = game.equilibrium(truth, context).action
    fit = tg.fit(tg.Observations(context, play), game)
    torch.testing.assert_close(fit.model(context), play, atol=2e-3, rtol=0)


def test_prices_do_not_move_the_play_of_a_changed_market():
    game = type("Changed", (Levied, tg.Cournot), {})(DUOPOLY)
    truth = game.join({"intercept": 12, "signal": 1, "slope": 1, "cost": 1, "quadratic_cost": 1})
    context = {"capacity": ROOM.expand(3, 2), "signal": torch.arange(3.0).double()[:, None, None].expand(-1, 2, 1)}
    play = game.equilibrium(truth, context).action
    cents = {"price": 100 * game.outcomes(truth, play, context)["price"]}  # the levy does not scale with them
    with pytest.warns(tg.FitWarning, match="only the method 'likelihood' learns from the price"):
        assert torch.equal(game.anchor(truth, tg.Batch(context, play, cents)), truth)


def test_routing_refuses_other_utilities():
    links = {"from": [1], "to": [2], "capacity": [1.0], "free_flow_time": [1.0]}
    game = type("Tolled", (Levied, tg.Routing), {})(links, [(1, 2, 5.0)])
    with pytest.raises(tg.InputError, match="Tolled overrides the utilities of Routing"):
        game.equilibrium(game.centre, {"demand": torch.tensor([[5.0]], dtype=torch.float64)})


def test_mirror_descent_learns_the_scale_of_a_game_that_is_not_linear():
    found = tg.fit(logit_play(256), Logit(), descent=tg.Descent(epochs=40)).model.blocks()
    assert found["sensitivity"].item() == pytest.approx(SENSITIVITY, rel=0.03)
    assert found["cost"].tolist() == pytest.approx(COST.tolist(), rel=0.03)


@pytest.mark.parametrize("neural", [False, True])
def test_a_stream_of_a_game_that_is_not_linear_resumes_exactly(neural, tmp_path):
    batch = logit_play(36).batch
    batch = batch._replace(context={**batch.context, "features": batch.context["taste"]})
    whole = tg.OnlineLearner(Logit(), **{"neural": ["quality"], "hidden": [4]} if neural else {})
    whole.learn_many(batch.take(slice(24)))
    whole.save(tmp_path)
    resumed = tg.OnlineLearner.load(tmp_path, Logit())
    for learner in (whole, resumed):
        learner.learn_many(batch.take(slice(24, None)))
    assert torch.equal(resumed.to_fit().coefficients, whole.to_fit().coefficients)
