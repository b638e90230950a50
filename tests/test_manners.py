"""What PyTorch users expect of a module, for every game."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader

import torchgames as tg
from tests.game_cases import CASES, LINKS, Case, uniform


def logit():
    game = tg.Logit(LINKS, signals=["signal"])

    def draw(periods):
        bounds = {"price_cap": uniform(50, 60, periods, 5), "market_size": torch.ones(periods, 5).double()}
        return bounds | {"signal": uniform(-1, 1, periods, 5, 1), "cost": uniform(0, 1, periods, 5, 0)}

    return Case(game, game.centre + 0.1, draw)


class Scored(nn.Module):
    """The prediction and every loss, added up."""

    def __init__(self, model):
        super().__init__()
        self.likelihood = tg.LikelihoodLoss(model)

    def forward(self, batch):
        model = self.likelihood.model
        losses = [tg.suboptimality_loss, tg.vi_loss] * ("sub" in model.game.methods)
        return self.likelihood(batch) + model(batch.context).sum() + sum(loss(model, batch) for loss in losses)


class Trial:
    """A game with a network, a batch, and the score and its gradients as plain autograd gives them."""

    def __init__(self, case):
        context, action, _ = case.mistaken.take(slice(2))
        self.batch = tg.Batch({**context, "features": 0.05 * torch.randn(2, 3)}, action).to(torch.float32).to(action)
        blocks = [block for block in case.game.blocks if not block.positive][:1] or case.game.blocks
        network = nn.Linear(3, sum(block.size for block in blocks), bias=False)
        self.model = tg.NeuralGame(case.game, network, [block.name for block in blocks], start=case.truth)
        self.score, self.gradients = self.run(self.fresh())

    def fresh(self):
        return Scored(copy.deepcopy(self.model))

    def run(self, scored):
        score = scored(self.batch)
        return score.detach(), torch.autograd.grad(score, list(scored.parameters()), materialize_grads=True)


@pytest.fixture(scope="module", params=[*CASES, "logit"])
def trial(request):
    torch.manual_seed(0)
    return Trial((CASES | {"logit": logit})[request.param]())


def test_inference_mode(trial):
    usual = trial.model(trial.batch.context).detach()
    with torch.inference_mode():
        batch, scored = trial.batch.map(torch.clone), trial.fresh()
        torch.testing.assert_close(scored(batch), trial.score)
        predicted = tg.Fit(scored.likelihood.model, "hand").predict(tg.Observations(*batch))["predicted"]
    torch.testing.assert_close(torch.tensor(predicted.to_numpy()), usual.flatten())


def test_compile(trial):
    """Tracing is slow, so each game gets the part that differs between games. The whole path is compiled below."""
    model = tg.InverseGame(trial.model.game, start=trial.model.base)
    with torch.no_grad(), torch._dynamo.config.patch(recompile_limit=64):
        torch.testing.assert_close(
            torch.compile(model, backend="eager")(trial.batch.context), model(trial.batch.context)
        )


def test_func_grad_of_a_functional_call(trial):
    scored = trial.fresh()
    weights, buffers = dict(scored.named_parameters()), dict(scored.named_buffers())
    gradient = torch.func.grad(lambda weights, buffers, batch: functional_call(scored, (weights, buffers), (batch,)))
    torch.testing.assert_close(tuple(gradient(weights, buffers, trial.batch).values()), trial.gradients)


def test_float32(trial):
    score, gradients = trial.run(trial.fresh().float())
    assert score.dtype == torch.float32 and trial.gradients[-1].any()
    torch.testing.assert_close(score, trial.score.float(), rtol=1e-2, atol=1e-2)
    assert (gradients[-1] - trial.gradients[-1]).norm() < 0.02 * trial.gradients[-1].norm()


def test_no_tensor_is_made_on_the_default_device(trial):
    """With another default, a tensor that is made without the model's device meets the wrong one, as on a GPU."""
    scored = trial.fresh()
    optimizer = tg.optim.ExponentiatedGradient(scored.likelihood.model.simplex_parameters())
    scored.likelihood.periods = 100
    with torch.device("meta"):
        scored(trial.batch).backward()
        optimizer.step()
    assert not torch.equal(scored.likelihood.model.theta, trial.model.theta)


def small():
    simulator = tg.Simulator(0, LINKS)
    data = simulator.sample(16, 0.1)
    return tg.InverseGame(simulator.game.calibrated(data.batch)), data


def test_a_compiled_loss_has_the_same_gradients():
    torch.compiler.reset()
    trial = Trial(CASES["cournot"]())
    found = trial.run(torch.compile(trial.fresh().likelihood, backend="aot_eager"))
    torch.testing.assert_close(found, trial.run(trial.fresh().likelihood))


def test_gradients_period_by_period_with_vmap():
    model, data = small()
    weights, context = dict(model.named_parameters()), data.batch.take(slice(3)).context
    each = torch.func.vmap(torch.func.grad(lambda x, one: functional_call(model, x, (one,)).sum()), (None, 0))
    (expected,) = torch.autograd.grad(model(context)[1].sum(), model.signed)
    torch.testing.assert_close(each(weights, context)["signed"][1], expected)


def test_a_batch_moves_like_a_tensor():
    batch = tg.Batch({"ownership": torch.arange(3)}, torch.ones(3).double(), {"price": torch.ones(3)})
    context, action, outcomes = batch.to("meta", torch.float16, non_blocking=True)
    assert [(x.device.type, x.dtype) for x in (context["ownership"], action, outcomes["price"])] == [
        ("meta", dtype) for dtype in (torch.int64, torch.float16, torch.float16)
    ]


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("shuffling", [False, True])
def test_workers_see_each_period_once(shuffling):
    data = small()[1]
    chunks = [tg.Observations(*data.batch.take(slice(start, start + 2))) for start in range(0, 16, 2)]
    stream = tg.ObservationStream((lambda: random.Random().sample(chunks, 8)) if shuffling else data)
    seen = torch.cat([batch.action for batch in DataLoader(stream, batch_size=3, num_workers=2)])
    assert sorted(seen.tolist()) == sorted(data.batch.action.tolist())


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: lr_scheduler.StepLR(optimizer, 3),
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 8),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 1.0, total_steps=9),
        lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.1, 1.0, 2),
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: step / 8),
        lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=1),
    ],
)
def test_schedulers(schedule):
    (model, data), rates, losses = small(), set(), []
    optimizer = tg.optim.ExponentiatedGradient(model.parameters())
    scheduler = schedule(optimizer)
    for _ in range(8):
        optimizer.zero_grad()
        (loss := tg.predictability_loss(model, data.batch)).backward()
        optimizer.step()
        scheduler.step(*[loss.item()] * isinstance(scheduler, lr_scheduler.ReduceLROnPlateau))
        rates.add(optimizer.param_groups[0]["lr"])
        losses.append(loss.item())
    assert len(rates) > 1 and losses[-1] < losses[0]


@pytest.mark.parametrize("links", [LINKS[::-1], [*LINKS[:-1], ("d", "north")]])
def test_a_state_does_not_load_under_other_names(links):
    state, other = small()[0].state_dict(), tg.InverseGame(tg.Cournot(links))
    before = copy.deepcopy(other.state_dict())
    with pytest.raises(tg.InputError, match="another order"):
        other.load_state_dict(state)
    torch.testing.assert_close(other.state_dict(), before)


def test_a_state_without_names_still_loads():
    (model, data), other = small(), tg.InverseGame(tg.Cournot(LINKS))
    other.load_state_dict({name: values for name, values in model.state_dict().items() if name != "layout"})
    assert torch.equal(other(data.batch.context), model(data.batch.context))


def test_a_plain_model_plays_the_negative_coefficients_that_it_was_given():
    game = tg.Cournot([("A", "north"), ("B", "north")], signals=())
    subsidised = game.join({"intercept": 10, "slope": 1, "cost": -5, "quadratic_cost": 2})
    play = tg.InverseGame(game, "simplex", start=subsidised)({"capacity": torch.full((1, 2), torch.inf)})
    assert torch.allclose(play, play.new_tensor([[3, 3]]))  # (10 + 5) / (3 + 2)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
def test_an_ordinary_optimizer_on_theta_is_refused(kind):
    model, data = small()
    optimizer = kind(model.parameters(), lr=0.01)
    with pytest.raises(tg.InputError, match=r"left the simplex.*ExponentiatedGradient"):
        for _ in range(20):
            optimizer.zero_grad()
            tg.suboptimality_loss(model, data.batch).backward()
            optimizer.step()
