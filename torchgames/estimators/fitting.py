"""One call from data to a fit."""

import copy
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgames.data.batch import Batch, Observations
from torchgames.data.features import with_features
from torchgames.data.naming import naming_periods
from torchgames.data.table import Source, read_table
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.estimators.descent import Descent, descend
from torchgames.estimators.epochs import train_for_epochs
from torchgames.estimators.gmm.estimator import by_gmm
from torchgames.estimators.maximum_likelihood import by_likelihood
from torchgames.estimators.room import made_to_fit
from torchgames.estimators.start import STABLE_WARM_UP_STEPS, WARM_UP_STEPS
from torchgames.estimators.threads import threads_for
from torchgames.estimators.verdicts import BY_LIKELIHOOD_LOSS, conclude, implausibilities, limits_in
from torchgames.forecasting.clock import Clock
from torchgames.forecasting.history import History, Shocks, wants_shocks
from torchgames.games.base import Game
from torchgames.games.default import DEFAULT_GAME
from torchgames.games.markets.invertible import InvertibleMarket
from torchgames.games.markets.market import Conduct, Market, under_conduct
from torchgames.likelihood.objective import Likelihood
from torchgames.likelihood.outliers import varying, warn_of_wild_values, winsorised_batch
from torchgames.likelihood.restrictions import Constraints, Restriction
from torchgames.likelihood.shards import Shard
from torchgames.model import InverseGame, Normalisation
from torchgames.results.fit import Fit

StepHook = Callable[[str, InverseGame], None]


def fit(
    data: Source | Observations,
    game: Game | type[Game] = DEFAULT_GAME,
    *,
    method: str | None = None,
    restrictions: Restriction | Sequence[Restriction] = (),
    conduct: Conduct | None = None,
    descent: Descent = Descent(),
    normalisation: Normalisation = "curvature",
    total: float = 1.0,
    ridge: float = 0.0,
    distributed: bool = False,
    on_step: StepHook | None = None,
    shocks: Shocks = "auto",
) -> Fit:
    """Learn a game's coefficients from observed play, in float64. The `Fit` then predicts, and answers "what if".

    Args:
        data: a file or a DataFrame with a row for each period and action, or `Observations`.
        game: `Cournot` by default. A class such as `Bertrand` takes its firms and markets from the table; other
            games are passed as instances, which are left unchanged.
        method: the estimator: "likelihood", "sub", "vi" or "gmm". By default the first of `game.methods`.
        restrictions: coefficients to fix, bound or tie, for "likelihood" and for Logit's "gmm".
        conduct: for firms in markets, the weight on rivals' profit, or "estimate". By default the game's own, or 0.
        descent: the settings of mirror descent, which "sub" runs to the end and "likelihood" uses for a start.
        normalisation, total: how the scale of utility is fixed under "sub" and "vi"; see `InverseGame`.
        ridge: for "vi", adds ridge / 2 · ‖weights‖² to the loss.
        distributed: share the periods among the processes of torch.distributed. Each passes all the data.
        on_step: called after each step with the stage (the method, or "sub" before it) and the model so far.
        shocks: "auto" keeps the hidden shocks that the data support; "none" takes all noise to be independent.
    """
    hidden = wants_shocks(shocks)
    restrictions = [restrictions] if isinstance(restrictions, Restriction) else restrictions
    if not all(isinstance(rule, Restriction) for rule in restrictions):
        raise InputError("each restriction must be a tg.Restriction, such as tg.Restriction('slope', tie='market')")
    keep = {rule.parameter for rule in restrictions}
    game, observations = prepare(data, game, keep, normalisation != "simplex", conduct=conduct)
    method, batch, periods = choose_method(game, method), observations.batch, list(map(str, observations.periods))
    if method in ("sub", "vi") and restrictions:
        raise InputError(f"restrictions need the method 'likelihood', not '{method}'")
    if method not in ("sub", "vi") and normalisation == "simplex":
        raise InputError("the normalisation 'simplex' is for the methods 'sub' and 'vi'; choose one of them")
    if method != "vi" and ridge:
        raise InputError(f"ridge is for the method 'vi', not '{method}'")
    if descent.epochs and (method != "likelihood" or restrictions or distributed):
        raise InputError("epochs are for the method 'likelihood', without restrictions and in one process")
    method = BY_LIKELIHOOD_LOSS if descent.epochs else method
    restrictions = [*restrictions, *_ties_across_owners(game)]
    constraints, shard = Constraints.of(game, restrictions), Shard.current() if distributed else Shard()
    model, hook = InverseGame(game, normalisation, total=total), on_step or (lambda stage, model: None)
    if method == "likelihood" and descent.steps is None:
        descent = replace(descent, steps=STABLE_WARM_UP_STEPS if game.stable else WARM_UP_STEPS)
    with shard.together(), threads_for(batch.action.numel()):
        if method == "vi":
            from torchgames.estimators.exact import solve_vi  # cvxpy is slow to import

            solve_vi(model, batch, ridge)
            hook("vi", model)
        elif descent.epochs:
            train_for_epochs(model, batch, descent, lambda: hook(method, model))
        elif method == "sub" or ("sub" in game.methods and not game.sparse):
            calm = batch if method == "sub" else winsorised_batch(game, batch)
            descend(model, calm, descent, shard=shard, on_step=(lambda step: hook("sub", model)) if on_step else None)

    def stepped(coefficients: Tensor) -> None:
        if on_step:
            on_step("likelihood", InverseGame(game, start=coefficients))

    with torch.no_grad(), threads_for(batch.action.numel()):
        if isinstance(game, InvertibleMarket):
            result = by_gmm(game, batch, constraints)
        elif method != "likelihood":
            result = conclude(model, batch, method, shard)
        else:
            try:
                with shard.together():
                    gaps = torch.from_numpy(Clock.of(periods).gaps(periods)) if hidden else None
                    likelihood = Likelihood(game, batch, shard)
                    result = by_likelihood(likelihood, model.coefficients(), constraints, gaps, stepped)
            except SolverError as error:
                if "sub" not in game.methods:
                    raise
                if restrictions:  # the SUB fit would ignore them
                    raise SolverError(f"the fit failed under the restrictions, so check them: {error}") from error
                with torch.enable_grad(), shard.together():
                    descend(model, batch, replace(descent, steps=None), shard=shard)
                result = conclude(model, batch, "sub", shard)
                result.warnings.append(f"The likelihood refinement failed ({error}), so this is the SUB fit.")
        measures, doubts = game.diagnosis(result.coefficients, batch)
    result.statistics |= {"limits": limits_in(batch), **measures}
    result.warnings += doubts
    result.history = History.of(observations.on_time().batch, periods, hidden and normalisation != "simplex")
    result.warnings += implausibilities(result)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def prepare(
    data: Source | Observations,
    game: Game | type[Game],
    keep: Collection[str] = (),
    calibrate: bool = True,
    features: bool = False,
    conduct: Conduct | None = None,
) -> tuple[Game, Observations]:
    """A float64 game in the data's units, and the data, with any `features`. Outcomes that never change are dropped."""
    if isinstance(game, type):
        if isinstance(data, Observations) or not (from_table := getattr(game, "from_table", None)):
            raise InputError(f"these data do not say who plays; pass a game, such as {game.__name__}(...)")
        game = from_table(data := read_table(data, action=game.action_name), calibrate=False)
    if not isinstance(game, Game):
        raise InputError(f"game must be a game or its class, such as tg.Cournot, not {game!r}")
    game = under_conduct(game, conduct)
    keep = {*keep, *(rule.parameter for rule in _ties_across_owners(game))}
    if game.centre.dtype != torch.float64:
        game = copy.deepcopy(game).double()
    if not isinstance(data, Observations):
        table = read_table(data, action=game.action_name)
        data = game.read(table if features else made_to_fit(game, table))
        data = with_features(data, table) if features else data
        table.list_ignored()
    context, action, outcomes = batch = data.batch.like(game.centre)
    if action.shape[-1] != len(game.owner):
        raise InputError(f"the game has {len(game.owner)} actions, but the data have {action.shape[-1]}")
    if action.isnan().all() or action.isinf().any():
        raise InputError(f"no {game.action_name} is observed, or one is infinite, so there is nothing to learn from")
    if isinstance(game, InvertibleMarket):  # it needs no calibration, and learns from products that are seen once
        return game, data.with_batch(batch)
    for name in outcomes.keys() - (moving := varying(batch)):
        warnings.warn(f"The {name} never changes, so it cannot set a scale; it is left out.", FitWarning, 3)
    batch = Batch(context, action, {name: values for name, values in outcomes.items() if name in moving})
    with threads_for(action.numel()), naming_periods(data.periods):
        warn_of_wild_values(batch, game.action_name, data.periods, data.label)
        game = game.calibrated(winsorised_batch(game, batch), keep) if calibrate else game
        return game.screened(batch), data.with_batch(batch)


def _ties_across_owners(game: Game) -> list[Restriction]:
    """A product keeps its demand and its costs when it changes hands."""
    products = game.changing_hands() if isinstance(game, Market) else []
    blocks = [block.name for block in game.blocks if block.labels == game.action_labels]
    return [Restriction(block, product, tie="all") for product in products for block in blocks]


def choose_method(game: Game, method: str | None) -> str:
    if method in ("sub", "vi"):
        game.require_linear()
    if method is not None and method not in game.methods:
        raise InputError(
            f"the method '{method}' does not work with {type(game).__name__}; choose from {', '.join(game.methods)}"
        )
    return method or game.methods[0]
