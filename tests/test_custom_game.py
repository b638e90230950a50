import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchgames as tg
from examples import log_utility
from torchgames.games.convex.evaluation import to_torch
from torchgames.losses import deviation_gains, linearised_gains

LINKS = [("a", "n"), ("a", "s"), ("b", "n"), ("b", "s"), ("c", "n")]
ORACLES = pytest.mark.parametrize("oracle", [None, "cvxpylayers"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def uniform(*shape):
    return 0.5 + torch.rand(shape, dtype=torch.float64)


def cournot_in_cvxpy(built_in, oracle=None, capped=False):
    coefficients = [cp.Parameter(block.size, name=block.name, nonneg=block.positive) for block in built_in.blocks]
    intercept, effect, slope, cost, quadratic_cost = coefficients
    capacity, shifter = cp.Parameter(5, name="capacity"), cp.Parameter(5, name="shifter")
    actions, market = [cp.Variable(size) for size in (2, 2, 1)], built_in.market.numpy()
    incidence, players = np.eye(2)[market], []
    spans = [slice(0, 2), slice(2, 4), slice(4, 5)]
    supplies = [incidence[own].T @ x for own, x in zip(spans, actions, strict=True)]
    for i, (own, x) in enumerate(zip(spans, actions, strict=True)):
        rivals = incidence[own] @ sum(supplies[:i] + supplies[i + 1 :])
        margin = intercept[market[own]] + cp.multiply(effect[market[own]], shifter[own]) - cost[own]
        utility = margin @ x - slope[own] @ (x**2 + cp.multiply(x, rivals)) - quadratic_cost[i] * cp.sum_squares(x) / 2
        players.append(tg.Player("abc"[i], x, utility, [x >= 0, x <= capacity[own]]))
    shared = [sum(supplies) <= cp.Parameter(2, name="market_capacity")] * capped
    return tg.ConvexGame(players, coefficients, shared=shared, oracle=oracle)


def duel(utility=None, constraints=None, **options):
    """Ann's part is the caller's; Bob matches her."""
    x, y = cp.Variable(2), cp.Variable(2)
    pull, aim = cp.Parameter(nonneg=True, name="pull"), cp.Parameter(2, name="aim")
    ann = aim @ x - pull * cp.sum_squares(x) if utility is None else utility(x, y, pull, aim)
    players = [
        tg.Player("ann", x, ann, [x >= -1, x <= 1] if constraints is None else constraints(x, y)),
        tg.Player("bob", y, aim @ y - pull * cp.sum_squares(y - x / 2), [y >= -5, y <= 5]),
    ]
    return tg.ConvexGame(players, [pull, aim], **options)


class Commons(tg.Game):
    """Plain torch: value_i · rain · x_i − crowding · x_i · (total), with x_i ≤ quota_i."""

    action_name = "herd"
    given = {"rain": "period", "quota": tg.Given("player", default=np.inf)}  # noqa: RUF012

    def __init__(self):
        super().__init__(["ann", "bob"], [0, 1], [tg.Block("value", 2), tg.Block("crowding", positive=True)])

    def utilities(self, coefficients, own, rivals, context):
        value, crowding = self.split(coefficients).values()
        return own * (value * context["rain"][..., None] - crowding * (own + rivals.flip(-1)))

    def feasible_set(self, context):
        return tg.Polyhedron(torch.zeros_like(context["quota"]), context["quota"])


@ORACLES
@pytest.mark.parametrize("capped", [False, True])
def test_cournot_in_cvxpy_is_the_built_in(oracle, capped):
    simulator = tg.Simulator(0, LINKS)
    built_in, (context, action, _) = simulator.game, simulator.sample(8, noise=0.3).batch
    context = {**context, "shifter": context["signal"][..., 0]} | (
        {"market_capacity": uniform(8, 2) / 2} if capped else {}
    )
    action, results = built_in.feasible_set(context).project(action), []
    for game in (built_in, cournot_in_cvxpy(built_in, oracle, capped)):
        model = tg.InverseGame(game, "simplex", start=simulator.coefficients / simulator.coefficients.sum())
        losses = [
            loss(model, tg.Batch(context, action))
            for loss in (tg.suboptimality_loss, tg.vi_loss, tg.predictability_loss)
        ]
        results.append([(loss, *torch.autograd.grad(loss, model.curvature)) for loss in losses])
    assert_close(*results, atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, p: cp.log(x) + cp.log1p(p[0]) - cp.entr(x) / p[1] + cp.exp(-x) + cp.logistic(x) + cp.xexp(x),
        lambda x, p: cp.sqrt(x) + cp.inv_pos(x) + x**3 + cp.huber(x, 0.9) + cp.kl_div(x, p[0]) + cp.rel_entr(x, p[1]),
        lambda x, p: cp.abs(x - 1) + cp.pos(x - 1) + cp.minimum(x, p[0], 1) + cp.max(p, axis=0) + cp.min(p),
        lambda x, p: (
            cp.norm(x) + cp.norm(p, 1, axis=1) + cp.norm(x, "inf") + cp.log_sum_exp(p, axis=1) + cp.geo_mean(x)
        ),
        lambda x, p: (
            p @ x + (x @ p.T)[::-1] + cp.quad_form(x, np.ones((3, 3)) + np.eye(3)) + cp.quad_over_lin(x, p[0, 1])
        ),
        lambda x, p: cp.vstack([p + x, cp.cumsum(x)]).T @ cp.diag(x) + cp.trace(p @ p.T) + cp.mean(p),
        lambda x, p: cp.hstack([cp.vec(p, "F"), x[[2, 0]], cp.sum(p, axis=0), cp.reshape(p, (3, 2), "C")[1], 1]),
    ],
)
def test_expressions_have_the_value_that_cvxpy_gives_them(write):
    x, p, xs, ps = cp.Variable(3), cp.Parameter((2, 3)), uniform(4, 1, 3), uniform(2, 6)
    expression = write(x, p)
    x.value, p.value = xs[3, 0].numpy(), ps[1].view(2, 3).numpy()
    assert_close(to_torch(expression)({x.id: xs, p.id: ps})[3, 1], torch.tensor(expression.value).flatten())


@ORACLES
@pytest.mark.parametrize("money", [1e-7, 1e7])
def test_log_utility_responds_as_in_the_textbook(oracle, money):
    game = copy.deepcopy(log_utility.game)
    game.oracle, context = oracle, {"budget": uniform(4, 3), "rate": uniform(4, 6)}
    taste = uniform(6) * torch.tensor([1, 1, 1e-5, 1e-5, money, money])
    response = game.best_response(game.join({"taste": taste, "crowding": 0}), uniform(4, 6), context)
    spent = taste * (context["budget"] / game.per_player(taste))[:, game.owner]
    assert_close(response, spent / context["rate"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_cvxpylayers_responds_alike_in_any_units(size):
    simulator = tg.Simulator(0, LINKS)
    context, action, _ = simulator.sample(4, noise=0.3).batch
    expected = simulator.game.best_response(simulator.coefficients, action, context)
    batch = tg.Batch({"capacity": size * context["capacity"], "shifter": context["signal"][..., 0]}, size * action)
    game = cournot_in_cvxpy(simulator.game, "cvxpylayers").calibrated(batch)
    coefficients = simulator.coefficients.where(~game.positive, simulator.coefficients / size)
    assert_close(game.best_response(coefficients, batch.action, batch.context) / size, expected, atol=1e-6, rtol=0)


def test_a_curved_constraint():
    game = duel(constraints=lambda x, y: [cp.norm(x) <= cp.Parameter(name="radius")])
    coefficients, context = game.join({"pull": 0.5, "aim": [1.2, -1.6]}), {"radius": torch.tensor([1.0, 3]).double()}
    action = game.equilibrium(coefficients, context).action
    assert_close(action, torch.tensor([[0.6, -0.8, 1.5, -2], [1.2, -1.6, 1.8, -2.4]]).double(), atol=1e-6, rtol=0)
    for gains in (deviation_gains, linearised_gains):
        assert gains(game, coefficients, action, context).abs().max() < 1e-5
    assert_close(linearised_gains(game, coefficients, 0 * action, context)[:, 0], 2 * context["radius"])


def test_a_kinked_utility_has_best_responses():
    game = duel(lambda x, y, pull, aim: aim @ x - pull * cp.norm1(x - y))
    response = game.best_response(game.join({"pull": 1, "aim": [0.5, 2]}), torch.full((1, 4), 0.25).double(), {})
    assert_close(response[0, :2], torch.tensor([0.25, 1]).double())


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"utility": lambda x, y, pull, aim: pull * cp.sum_squares(x)}, "not concave"),
        ({"utility": lambda x, y, pull, aim: aim @ cp.log(x)}, "not concave"),
        ({"utility": lambda x, y, pull, aim: aim @ x - cp.sum_squares(x)}, "linear in the coefficients"),
        ({"utility": lambda x, y, pull, aim: pull * (aim @ x)}, "linear in the coefficients"),
        ({"utility": lambda x, y, pull, aim: pull * x}, "scalar"),
        ({"utility": lambda x, y, pull, aim: -pull * cp.sum_largest(x, 1)}, "sum_largest"),
        ({"constraints": lambda x, y: [x >= 0]}, "unbounded"),
        ({"constraints": lambda x, y: [cp.square(x[0]) <= x[1]]}, "unbounded"),
        ({"constraints": lambda x, y: [x >= 1, cp.sum(x) <= 1]}, "no action"),
        ({"constraints": lambda x, y: [cp.norm(x) >= 1]}, "not convex"),
        ({"constraints": lambda x, y: [x <= y]}, "shared"),
    ],
)
def test_an_ill_posed_player_is_refused_by_name(parts, cause):
    with pytest.raises(tg.InputError, match=f"'ann'.*{cause}|{cause}.*'ann'"):
        duel(**parts)


def test_a_set_that_the_data_make_empty_or_unbounded_is_refused_by_name():
    table = log_utility.simulate(3, 0.0)
    with pytest.raises(tg.InputError, match=r"'bob'.* no action.*period '1'"):
        tg.fit(
            table.assign(budget=table["budget"].mask((table["player"] == "bob") & (table["period"] == 1), -1)),
            log_utility.game,
        )
    x, y, limit = cp.Variable(), cp.Variable(), cp.Parameter(name="limit")
    weight = cp.Parameter(nonneg=True, name="weight")
    players = [tg.Player(name, z, -weight * z**2, [z >= 1, z <= limit]) for name, z in (("ann", x), ("bob", y))]
    game = tg.ConvexGame(players, coefficients=[weight])
    with pytest.raises(tg.InputError, match=r"'ann'.* no action"):
        game.equilibrium(game.centre, {"limit": torch.zeros(1).double()})
    with pytest.raises(tg.InputError, match="'cy' is unbounded"):
        tg.fit(table.assign(rate=table["rate"].mask(table["player"] == "cy", 0)), log_utility.game)
    with pytest.raises(tg.InputError, match="'ann' is not finite"):
        tg.fit(table.assign(bought=table["bought"].mask(table["player"] == "ann", 0)), log_utility.game)


def test_a_cvxpy_game_is_fitted_copied_saved_and_loaded(tmp_path):
    past, future = log_utility.simulate(12, 0.0), log_utility.simulate(4, 0.0)
    fit = tg.fit(past, log_utility.game, descent=tg.Descent(steps=3))
    fit.save(tmp_path)
    for twin in (tg.Fit.load(tmp_path, log_utility.game), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(twin.predict(future)["predicted"], future["exact"], atol=1e-4)


def test_the_best_response_of_a_cvxpy_game_can_be_replaced():
    class Idle(tg.ConvexGame):
        def best_response(self, coefficients, action, context):
            return torch.ones_like(action)

    x, aim = cp.Variable(bounds=[0, 1]), cp.Parameter(nonneg=True, name="aim")
    game = Idle([tg.Player("ann", x, -aim * x)], [aim])
    assert tg.suboptimality_loss(tg.InverseGame(game), tg.Batch({}, torch.zeros(1, 1))) == -1


def commons_table(periods, size=1.0):
    """Values 3 and 2, crowding 1: Ann herds 4/3 of the rain, and Bob 1/3."""
    rain = np.repeat(uniform(periods).numpy(), 2)
    herd = size * rain * np.tile([4 / 3, 1 / 3], periods)
    return pd.DataFrame(
        {"period": np.arange(2 * periods) // 2, "player": ["ann", "bob"] * periods, "rain": rain, "herd": herd}
    )


@pytest.mark.parametrize(("method", "size"), [("likelihood", 1e6), ("sub", 1e-5), ("vi", 1.0)])
def test_a_torch_game_is_fitted_in_any_units(method, size):
    past, future = (commons_table(periods, size).assign(quota=5 * size) for periods in (10, 3))
    fit = tg.fit(past, Commons(), method=method, descent=tg.Descent(steps=40))
    np.testing.assert_allclose(fit.predict(future)["predicted"], future["herd"], rtol=0.02)


def test_a_table_may_be_shuffled_and_incomplete():
    table = pd.DataFrame(
        {
            "period": [7, 5, 7],
            "player": ["bob", "ann", "ann"],
            "rain": [None, 2, 3],
            "herd": [1, 2, 9],
            "quota": [None, None, 4],
        }
    )
    with pytest.warns(tg.FitWarning, match="1 values"):
        observations = Commons().read(tg.read_table(table))
    context, action, _ = observations.batch
    assert observations.periods == ["5", "7"] and observations.rows.tolist() == [[1, 0, 1], [1, 0, 0]]
    assert context["rain"].tolist() == [2, 3] and context["quota"].tolist() == [[np.inf, np.inf], [4, np.inf]]
    assert action.nan_to_num(-1).tolist() == [[2, -1], [4, 1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,ann,1,1\n1,eve,1,1", "line 3: the game has no action for player 'eve'"),
        ("1,ann,1,1\n1,ann,1,1", "line 3: a duplicate row for period '1', player 'ann'"),
        ("1,ann,1,1\n1,bob,2,1", "line 3: 'rain' differs within one period"),
        ("1,ann,1,1\n2,bob,,1", "no 'rain' for period '2'"),
        ("1,ann,inf,1", "line 2: 'rain' is infinite"),
        ("1,ann,1,many", "line 2: herd is .many."),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, rows, message):
    (path := tmp_path / "play.csv").write_text(f"period,player,rain,herd\n{rows}\n")
    with pytest.raises(tg.InputError, match=message):
        tg.fit(path, Commons())
