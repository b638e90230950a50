"""From a model that the user trained to a fit."""

import copy
import warnings

import torch

from torchgames.data.batch import Batch, Observations
from torchgames.data.table import Source, read_table
from torchgames.errors import FitWarning, InputError
from torchgames.estimators.optimism import optimism, residuals
from torchgames.estimators.verdicts import BY_LIKELIHOOD_LOSS, conclude, implausibilities, limits_in
from torchgames.forecasting.history import History, Shocks, wants_shocks
from torchgames.likelihood.loss import LikelihoodLoss
from torchgames.likelihood.outliers import varying
from torchgames.model import InverseGame
from torchgames.neural import NeuralGame
from torchgames.results.fit import Fit

SLOPE_NOT_LEARNED = (
    "A loop does not learn the slope of logit demand, which is still the one that the model started with. By default "
    "that is a guess, and so are costs, markups and what-ifs, unless the model started from `tg.fit(table, tg.Logit)`: "
    "give it that fit's `game`, and its `coefficients` as `start`."
)


@torch.no_grad()
def as_fit(
    trained: InverseGame | LikelihoodLoss, data: Source | Observations, *, held_out: int = 0, shocks: Shocks = "auto"
) -> Fit:
    """A model from your own loop as a `Fit`, which predicts, forecasts, answers what-ifs and can be saved.

    It holds a float64 copy of the model on the CPU, in money if the data have prices. It has no standard errors, as
    nothing shows that the loop reached the optimum.

    Args:
        trained: the model, or the `LikelihoodLoss` that trained it. Only that loss learns from prices, so only with
            it does the fit count on them to identify anything.
        data: the periods that it was trained on, in order, and then any that were held out.
        held_out: how many of the last periods it was not trained on. A network errs more on those, and its forecast
            intervals are widened to match.
        shocks: as for `fit`.
    """
    trained = getattr(trained, "_orig_mod", trained)  # what `torch.compile` has wrapped
    model, method = (trained.model, BY_LIKELIHOOD_LOSS) if isinstance(trained, LikelihoodLoss) else (trained, "hand")
    if not isinstance(model, InverseGame) or model.curvature.ndim > 1:
        raise InputError("as_fit takes one InverseGame or NeuralGame, without copies, or its LikelihoodLoss")
    hidden, model = wants_shocks(shocks), copy.deepcopy(model).to("cpu", torch.float64).eval()
    if not isinstance(data, Observations):
        data = model.read(read_table(data, action=model.game.action_name))
    batch = data.batch.like(model.gain)
    if batch.action.shape[-1] != len(model.game.owner):
        raise InputError(f"the game has {len(model.game.owner)} actions, but the data have {batch.action.shape[-1]}")
    if held_out and not 1 < held_out < len(data):
        raise InputError(f"held_out must be at least 2, and fewer than the {len(data):,} periods, not {held_out}")
    batch = batch._replace(outcomes={name: batch.outcomes[name] for name in sorted(varying(batch))})
    fit = neural_fit(model, batch) if isinstance(model, NeuralGame) else conclude(model, batch, method)
    fit.statistics["limits"] = limits_in(batch)
    if held_out:
        errors = residuals(model, batch)
        fit.statistics["optimism"] = optimism(errors[-held_out:], errors)
    fit.history = History.of(batch, list(map(str, data.periods)), hidden and model.normalisation != "simplex")
    fit.warnings += [SLOPE_NOT_LEARNED] * ("gmm" in model.game.methods and model.normalisation != "simplex")
    fit.warnings += implausibilities(fit)
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return fit


def neural_fit(model: NeuralGame, batch: Batch) -> Fit:
    """With shared values that suit these periods, in the unit of any outcomes."""
    statistics = {"periods": len(batch.action), "limits": limits_in(batch)}
    return Fit(model.settled(batch), "neural", statistics, in_money=bool(batch.outcomes))
