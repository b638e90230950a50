"""One call from data with raw features to a neural fit."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import torch
from torch import nn

from torchgames.data.batch import Batch, Observations
from torchgames.data.table import Source
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.estimators.fitting import StepHook, fit, prepare
from torchgames.estimators.gmm.estimator import NONLINEAR
from torchgames.estimators.joint_descent import PROGRESS, JointDescent, Round, rounded, suboptimality_in_nats
from torchgames.estimators.optimism import optimism, residuals
from torchgames.estimators.plan import HIDDEN, Plan
from torchgames.estimators.verdicts import implausibilities, limits_in
from torchgames.forecasting.history import History, Shocks, wants_shocks
from torchgames.forecasting.lags.forecaster import replayed
from torchgames.forecasting.lags.model import LagModel
from torchgames.games.base import Game
from torchgames.games.default import DEFAULT_GAME
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame
from torchgames.network import built_in, source_in
from torchgames.neural import NeuralGame
from torchgames.results.fit import Fit

# The penalty starts mild, or it would switch off features whose effect takes a while to find, as a product's does.
ROUNDS = (Round(900, 1.0, 0.25), Round(900, 1.0, 1.0), Round(600, 0.3, 1.0))
STEPS, LR = sum(plan.steps for plan in ROUNDS), 0.01
FOLDS, RUNS = 6, 36  # every sixth run of periods validates; single periods would leak through their neighbours


def fit_neural(
    data: Source | Observations,
    game: Game | type[Game] = DEFAULT_GAME,
    *,
    blocks: Sequence[str] = (),
    entry: str | None = None,
    network: nn.Module | None = None,
    hidden: Sequence[int] = HIDDEN,
    lags: Sequence[int] = (),
    method: str | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
    seed: int = 0,
    distributed: bool = False,
    on_step: StepHook | None = None,
    shocks: Shocks = "auto",
) -> Fit:
    """Learn a game and a network of its raw features together, in float64. The fit's model is a `NeuralGame`.

    Args:
        data: as for `fit`. The features are a table's `feature_*` columns, or the context's "features"; without
            any, the game's signals.
        game: as for `fit`.
        blocks, entry: what the network gives, as for `NeuralGame`. By default the game's first signed block.
        network: a module of your own, of which a copy is trained. By default a perceptron with `hidden` widths.
        lags: forecast each period with a network, shared by all links, of the play and signals so many periods ago
            and of the calendar. It moves intercepts and costs through their hidden shocks, so if `blocks` names no
            others and there are no features, the model is that of `fit`, with its standard errors.
        method: "sub" trains on the suboptimality loss, which noise biases. By default, a game that has a likelihood
            trains on `LikelihoodLoss`, and Logit on its implied shocks, under the slope that GMM finds.
        steps, batch_size, lr: the most steps in all, the periods in each, and Adam's step size.
        seed: for the first weights, the batches and any dropout. The global generator is left as it was.
        distributed, on_step, shocks: as for `fit`. The stage is "sub" or "predictability".
    """
    if method not in (None, "sub"):
        raise InputError(f"a neural fit takes the method 'sub' or none, not '{method}'")
    if not all(0 < value < math.inf for value in (steps, batch_size, lr) if value is not None):
        raise InputError("steps, batch_size and lr must be positive")
    persisting, plan = wants_shocks(shocks), Plan.of(blocks, lags, hidden, seed)
    game, data = prepare(data, game, features=True)
    if len(data) < FOLDS:
        raise InputError(f"a network needs at least {FOLDS} periods, and gains from hundreds; these have {len(data)}")
    batch, columns = data.batch, data.feature_columns
    lag_model = plan.lag_model(game)
    if network is None and entry is None and not plan.moves_game(game, "features" in batch.context):
        plain = fit(data, game, method=method, distributed=distributed, on_step=on_step, shocks=shocks)
        return _with_lags(plain, lag_model)
    source, blocks = source_in(batch.context), plan.blocks if entry else plan.blocks_in(game)
    periods, shard = len(batch.action), Shard.current() if distributed else Shard()
    held = torch.arange(periods) * min(periods, RUNS) // periods % FOLDS == FOLDS - 1
    size, generator = batch_size or min(max(periods // 16, 64), 256), torch.Generator().manual_seed(seed)
    descent = JointDescent(batch.take(~held), batch.take(held), size, lr or LR, generator, shard)
    method = method or next((name for name in ("likelihood", "gmm") if name in game.methods), "sub")
    if method == "gmm" and set(blocks) & set(NONLINEAR):
        raise InputError(f"a network cannot move the {', '.join(NONLINEAR)} of logit demand; name intercept or cost")

    with torch.random.fork_rng(devices=[]), shard.together():
        torch.default_generator.manual_seed(seed)
        if network is None and entry is not None:
            raise InputError(f"the built-in network moves blocks; to supply '{entry}', pass a network of your own")
        network = built_in(game, batch.context, blocks, hidden) if network is None else copy.deepcopy(network)
        for weights in network.parameters():  # a user's own may have been drawn differently in each process
            weights.detach().copy_(shard.sum(weights.detach() * (shard.rank == 0)))
        # First-order steps are slow on the shared coefficients of real data, so those start at a fit of their own.
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            plain = fit(Observations(*batch), game, method=method, distributed=distributed, shocks="none")
        game, start = plain.game if method == "gmm" else game, rounded(plain.coefficients, plain.coefficients)
        model = NeuralGame(game, network, blocks, entry=entry, source=source, columns=columns, start=start).eval()
        stage, hook = "sub" if method == "sub" else "predictability", on_step or (lambda stage, model: None)
        model, messages = _train(model, batch, descent, steps or STEPS, stage, hook)
    messages += plain.warnings * (method == "gmm")  # its slope stands
    statistics = {"periods": periods, "steps": descent.steps, "limits": limits_in(batch)}
    errors = residuals(model, batch)
    statistics["optimism"] = optimism(errors.where(held[:, None], torch.nan), errors)
    statistics |= {name: plain.statistics[name] for name in ("rests_on", "instrument_strength") if method == "gmm"}
    history = History.of(batch, list(map(str, data.periods)), persisting)
    found = _with_lags(Fit(model, "neural", statistics, messages, bool(batch.outcomes), history=history), lag_model)
    found.warnings += implausibilities(found)
    for message in found.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return found


def _with_lags(found: Fit, lags: LagModel | None) -> Fit:
    assert found.history is not None
    return replace(found, lags=lags and replayed(lags, found.model, found.history))


def _train(
    model: NeuralGame, batch: Batch, descent: JointDescent, steps: int, stage: str, on_step: StepHook
) -> tuple[NeuralGame, list[str]]:
    """The trained model, and any warnings. Each round measures the noise anew, and starts from the best so far."""
    ends = [math.ceil(end * steps / STEPS) for end in accumulate((plan.steps for plan in ROUNDS), initial=0)]
    for number, plan in enumerate(ROUNDS):
        plan = plan._replace(steps=ends[number + 1] - ends[number])
        model = model.settled(batch) if batch.outcomes and number else model
        try:
            with descent.shard.together():
                loss = descent.inversion if "gmm" in model.game.methods else descent.likelihood
                objective = suboptimality_in_nats(model, descent.validation) if stage == "sub" else loss(model)
                descent.run(model, objective, plan, partial(on_step, stage))
        except SolverError as error:
            return model.settled(batch), [f"Training stopped early ({error}); this is the best model before that."]
    model = model.settled(batch)
    if model.entry is not None:  # the game cannot be played without the network, so there is nothing to compare with
        return model, []
    without = descent.validate(InverseGame(model.game, start=model.coefficients()), objective)
    if descent.validate(model, objective) >= without - PROGRESS * len(model.game.owner):
        return model, ["The network does not help on the validation periods, so a fit without one should do as well."]
    return model, []
