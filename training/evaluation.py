"""How well a model predicts, beside two baselines that know no game theory."""

from __future__ import annotations

import torch
from torch import Tensor

import torchgames as tg

MAX_REGRESSORS = 20


def observed(observations: tg.Observations) -> Tensor:
    """The actions [periods, actions], NaN where they were not observed or where the table has no row."""
    action = observations.batch.action
    if observations.rows is None:
        return action
    return torch.full_like(action, torch.nan).index_put_(tuple(observations.rows), action[*observations.rows])


def rmse(predicted: Tensor, actual: Tensor) -> float:
    """The root mean squared error over the entries of `actual` that are not NaN."""
    return float((predicted - actual).square().nanmean().sqrt())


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
    """The paper's prediction error: the median distance to the true equilibrium, over 50 fresh contexts."""
    truth = simulator.sample(50).batch
    return float((model(truth.context) - truth.action).norm(dim=-1).quantile(0.5))


def _regressors(batch: tg.Batch) -> Tensor:
    """[periods, actions, k]: each link's own shifters, or in a game without any, the context that all links share."""
    periods, actions = batch.action.shape
    context = [values.to(batch.action) for name, values in batch.context.items() if name != "features"]
    if own := [values for values in context if values.shape[:-1] == batch.action.shape]:
        return torch.cat(own, -1)
    shared = torch.cat([batch.action[:, :0], *(values.reshape(periods, -1) for values in context)], -1)
    varied = shared.isfinite().all(0) & (shared != shared[0]).any(0)
    return shared[:, None, varied][..., :MAX_REGRESSORS].expand(-1, actions, -1)
