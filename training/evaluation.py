"""How well a model predicts, beside baselines that know no game theory."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchgames as tg
from torchgames.results.prediction import forecast_context, horizons
from training.baselines import Baselines, Periods
from training.scores import Scores

MAX_REGRESSORS = 20
CELLS_AT_ONCE = 100_000


def observed(observations: tg.Observations) -> Tensor:
    """The actions [periods, actions], NaN where they were not observed or where the table has no row."""
    action = observations.batch.action
    if observations.rows is None:
        return action
    return torch.full_like(action, torch.nan).index_put_(tuple(observations.rows), action[*observations.rows])


def rmse(predicted: Tensor, actual: Tensor) -> float:
    """The root mean squared error over the entries of `actual` that are not NaN."""
    return float((predicted - actual).square().nanmean().sqrt())


def held_out_scores(trial: tg.Fit, observations: tg.Observations, count: int) -> dict[str, Any]:
    """The errors after the first `count` periods, to which `trial` and every baseline are fitted.

    `held_out` forecasts all later periods from that origin. `one_step` forecasts each from all the periods before it,
    and leaves out a link's first observation, and the periods in which its bounds leave it no choice.
    """
    batch, labels = observations.batch._replace(action=observed(observations)), observations.periods
    periods, late = Periods.of(trial.game, batch), slice(count, None)
    lagged = Baselines.fitted(periods.take(slice(count)), labels)
    plain = {name: values.numpy() for name, values in baselines(trial.game, observations, count).items()}
    ahead = {name: np.where(np.isnan(x), plain["line"], x) for name, x in lagged.ahead(periods.take(late)).items()}
    stepped = lagged.step(periods.take(late), labels[late])
    held_out, one_step, later = Scores(), Scores(), observations.split(count)[1]
    held_out.add({"model": from_the_origin(trial, later), **ahead, **plain}, batch.action[late].numpy())
    one_step.add({"model": one_step_ahead(trial, later), **stepped, **plain}, periods.play[late])
    return {"held_out": held_out.metrics() | {"periods": len(later)}, "one_step": one_step.metrics()}


def from_the_origin(fit: tg.Fit, later: tg.Observations) -> np.ndarray:
    """What `Fit.predict` gives, [periods, actions]."""
    ahead, parts = horizons(fit, later.periods), []
    for run in _runs(later):
        coefficients, context = fit.model.resolve(later.batch.take(run).context)
        action = fit.game.equilibrium(coefficients, forecast_context(fit, context, ahead[run])).action
        parts.append(action.expand_as(later.batch.action[run]))
    return torch.cat(parts).numpy()


def one_step_ahead(fit: tg.Fit, later: tg.Observations) -> np.ndarray:
    """The forecast of each period after the fitted ones, from all the periods before it, [periods, actions]."""
    forecaster, parts = fit.forecaster, []
    for run in _runs(later):
        batch, labels = later.batch.take(run).like(fit.game.centre), later.periods[run]
        parts.append(
            fit.model(forecaster.along(batch, labels) if forecaster else batch.context).expand_as(batch.action)
        )
        forecaster = forecaster and forecaster.after(batch, labels)
    return torch.cat(parts).numpy()


def baselines(game: tg.Game, observations: tg.Observations, count: int) -> dict[str, Tensor]:
    """Each link's mean, and its least-squares line clipped to its bounds: fitted on `count` periods, for the rest."""
    actual, regressors = observed(observations)[:count], _regressors(observations.batch)
    seen = ~actual.isnan()
    mean = actual.nanmean(0).nan_to_num(float(actual.nanmean()))
    centre = (regressors[:count] * seen[..., None]).sum(0) / seen.sum(0).clamp(min=1)[:, None]
    regressors = (regressors - centre).transpose(0, 1)
    design = regressors[:, :count] * seen.T[..., None]
    size = design.norm(dim=1, keepdim=True)
    size = torch.where(size > 1e-9 * centre.abs()[:, None], size, torch.inf)  # a constant explains nothing
    effect = torch.linalg.pinv(design / size, rtol=1e-8) @ (actual - mean).nan_to_num().T[..., None]
    line = mean + ((regressors[:, count:] / size) @ effect)[..., 0].T
    feasible = game.feasible_set(observations.batch.take(slice(count, None)).context)
    return {"mean": mean.expand_as(line), "line": line.clamp(feasible.lower, feasible.upper)}


def distance_to_truth(model: tg.InverseGame, simulator: tg.Simulator) -> float:
    """The paper's prediction error: the median distance to the true equilibrium, in 50 fresh, shock-free contexts."""
    context = simulator.contexts(50)
    truth = simulator.game.equilibrium(simulator.coefficients, context).action
    return float((model(context) - truth).norm(dim=-1).quantile(0.5))


def _runs(observations: tg.Observations) -> list[slice]:
    length = max(CELLS_AT_ONCE // observations.batch.action.shape[1], 1)
    return [slice(start, start + length) for start in range(0, len(observations), length)]


def _regressors(batch: tg.Batch) -> Tensor:
    """[periods, actions, k]: each link's own shifters, or in a game without any, the context that all links share."""
    periods, actions = batch.action.shape
    context = [values.to(batch.action) for name, values in batch.context.items() if name != "features"]
    if own := [values for values in context if values.shape[:-1] == batch.action.shape]:
        return torch.cat(own, -1)
    shared = torch.cat([batch.action[:, :0], *(values.reshape(periods, -1) for values in context)], -1)
    varied = shared.isfinite().all(0) & (shared != shared[0]).any(0)
    return shared[:, None, varied][..., :MAX_REGRESSORS].expand(-1, actions, -1)
