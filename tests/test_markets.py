"""Taxes, shocks and ownership as entries of a market's context."""

import pytest
import torch

import torchgames as tg

LINKS = [("a", "north"), ("b", "north"), ("c", "north"), ("a", "south"), ("c", "south"), ("d", "east")]
MERGED = torch.tensor([0, 0, 2, 0, 2, 3])
PERIODS = 4


def uniform(low, high, *shape):
    return low + (high - low) * torch.rand(*shape, dtype=torch.float64)


@pytest.fixture(params=[tg.Cournot, tg.Bertrand])
def market(request):
    """A game, its coefficients, and a context in which one bound binds and one link is out."""
    torch.manual_seed(0)
    game = request.param(LINKS, cost_shifters=["cost_fuel"])
    ranges = {"intercept": (9, 11), "slope": (1, 1.2), "quadratic_cost": (0.5, 1)}
    truth = game.join({block.name: uniform(*ranges.get(block.name, (0.2, 0.4)), block.size) for block in game.blocks})
    bound = torch.full((PERIODS, len(LINKS)), 50.0, dtype=torch.float64)
    bound[0, 0], bound[1, 1] = 0.5, 0.0
    context = {name: uniform(0, 1, *bound.shape, 1) for name in ("signal", "cost")}
    context |= {name: uniform(-0.5, 0.5, *bound.shape) for name in ("tax", "demand_shock", "cost_shock")}
    return game, truth, context | {game.bound_name: bound}


def test_shocks_and_taxes_act_as_shifters_do(market):
    game, truth, context = market
    blocks = {name: truth[slots] for name, slots in zip(game.split(truth), game.slots, strict=True)}
    dearer = context["cost_shock"] + context["tax"] * (blocks["slope"] if isinstance(game, tg.Bertrand) else 1)
    plain = {
        game.bound_name: context[game.bound_name],
        "signal": context["signal"] + (context["demand_shock"] / blocks["signal"])[..., None],
        "cost": context["cost"] + (dearer / blocks[game.cost_blocks[1]])[..., None],
    }
    model, play = tg.InverseGame(game, start=truth), game.equilibrium(truth, plain).action

    def answers(context):
        losses = [loss(model, tg.Batch(context, 0.9 * play)) for loss in (tg.suboptimality_loss, tg.vi_loss)]
        found = [model(context), game.outcomes(truth, play, context), game.overshoot(truth, play, context)]
        return [*found, *losses, game.utilities(truth, 0.9 * play, play, context)]

    torch.testing.assert_close(answers(context), answers(plain))


@pytest.mark.parametrize("merged", [False, True])
def test_jacobian_matches_finite_differences(market, merged):
    game, truth, context = market
    context |= {"ownership": MERGED} if merged else {}

    def responses(coefficients):
        action = game.equilibrium(coefficients, context).action
        return torch.cat([action, game.outcomes(coefficients, action, context)[game.outcome_name]], -1)

    steps = 1e-6 * torch.eye(len(truth), dtype=torch.float64)[:, None]
    slopes = (responses(truth + steps) - responses(truth - steps)) / 2e-6
    residual = uniform(-1, 1, PERIODS, 2 * len(LINKS))
    jacobian = game.jacobian(truth, game.equilibrium(truth, context).action, context, [game.outcome_name])
    torch.testing.assert_close(jacobian.scores(residual), (slopes * residual).sum(-1).T, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("merged", [False, True])
def test_equilibrium_is_differentiable_in_the_whole_context(market, merged):
    game, truth, context = market
    context[game.bound_name].clamp_(min=0.1)

    def play(coefficients, *entries):
        given = dict(zip(context, entries, strict=True)) | ({"ownership": MERGED} if merged else {})
        return game.equilibrium(coefficients, given).action

    assert torch.autograd.gradcheck(play, [x.requires_grad_() for x in (truth, *context.values())], fast_mode=True)


def test_equilibrium_is_differentiable_in_limits_that_span_links():
    game = tg.Cournot(LINKS[:3], signals=())
    truth = game.join({"intercept": 10.0, "slope": 1.0, "cost": 0.0, "quadratic_cost": [1.0, 1.0, 1.0]})
    capacity = torch.tensor([[0.5, torch.inf, torch.inf]], dtype=torch.float64, requires_grad=True)
    limit = torch.tensor([[3.0]], dtype=torch.float64, requires_grad=True)
    game.equilibrium(truth, {"capacity": capacity, "market_capacity": limit}).action[0, 1].backward()
    assert capacity.grad[0].tolist() == pytest.approx([-0.5, 0, 0])  # b and c share what a leaves
    assert float(limit.grad) == pytest.approx(0.5)


def test_each_owner_maximises_its_profits_as_owners_change(market):
    game, truth, context = market
    ownership = torch.stack([MERGED, MERGED, game.owner, 0 * MERGED])
    play = game.equilibrium(truth, context | {"ownership": ownership}).action.requires_grad_()
    profit = game.outcomes(truth, play, context)["profit"]
    for link in range(len(LINKS)):
        joint = (profit * (ownership == ownership[:, [link]])).sum()
        slope, own = torch.autograd.grad(joint, play, retain_graph=True)[0][:, link], play[:, link]
        torch.testing.assert_close((own + slope).clamp(min=0).minimum(context[game.bound_name][:, link]), own)


@pytest.mark.parametrize("ownership", [MERGED[:4], MERGED + 0.5])
def test_bad_ownership_is_refused(market, ownership):
    game, truth, context = market
    with pytest.raises(tg.InputError, match=r"'ownership' must be whole numbers of shape \[..., 6\]"):
        game.equilibrium(truth, context | {"ownership": ownership})


def test_a_merger_whose_prices_spiral_is_refused():
    game = tg.Bertrand(LINKS[:2], signals=())
    blocks = {"intercept": 20.0, "absence": 0.0, "cross": 1.5, "slope": 1.0, "scaled_cost": 1.0}
    context = {"price_cap": torch.full((1, 2), torch.inf, dtype=torch.float64)}
    assert game.equilibrium(game.join(blocks), context).action[0].tolist() == pytest.approx([42, 42])
    with pytest.raises(tg.SolverError, match="prices keep rising"):
        game.equilibrium(game.join(blocks), context | {"ownership": torch.zeros(2, dtype=torch.long)})
