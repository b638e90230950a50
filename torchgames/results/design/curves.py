"""The gain in the fitted game, against the lever."""

from __future__ import annotations

import pandas as pd
import torch
from torch import Tensor

from torchgames.errors import SolverError
from torchgames.results.design.effort import Effort
from torchgames.results.design.objective import Objective
from torchgames.results.design.optimum import Progress

MOST_CURVES, MOST_POINTS, LEAST_POINTS = 6, 41, 9


def curves(
    objective: Objective, values: Tensor, effort: Effort, progress: Progress
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The gain as each of the weightiest values moves alone, and as the whole policy is scaled from 0 to 2."""
    lever, before = objective.lever, objective(objective.lever.neutral[None])[0].sum()
    most = values.new_tensor([limit.most for limit in objective.limits])
    count = min(max(effort.curve_points // LEAST_POINTS - 1, 1), MOST_CURVES, len(values))
    points = min(max(effort.curve_points // (count + 1), LEAST_POINTS), MOST_POINTS) // 2 * 2 + 1

    def gains(policies: Tensor) -> dict[str, object]:
        progress("drawing")
        try:
            score, totals = (torch.cat(x) for x in zip(*map(objective, policies.split(effort.at_once)), strict=True))
        except SolverError:  # a curve may pass where no equilibrium is found, and is then left out
            return {"gain": torch.nan, "within_limits": False}
        kept = (totals <= most + 1e-9 * most.abs()).all(-1)
        return {"gain": (score.sum(-1) - before).cpu().numpy(), "within_limits": kept.cpu().numpy()}

    moved = ((values - lever.neutral).abs() / lever.reach).clamp(max=1)
    parts = []
    for number in (lever.stake * (moved + 1e-9)).argsort(descending=True)[:count].tolist():
        low, high = (float(end[number]) for end in lever.span(values))
        axis = torch.cat([torch.linspace(low, high, points).to(values), values[number, None].clamp(low, high)]).unique()
        policies = values.repeat(len(axis), 1)
        policies[:, number] = axis
        names = lever.labels.iloc[number].to_dict()
        parts.append(pd.DataFrame({"value": number, **names, lever.name: axis.cpu().numpy(), **gains(policies)}))
    strength = torch.linspace(0, 2, points, dtype=values.dtype, device=values.device)
    scaled = pd.DataFrame({"strength": strength.cpu().numpy(), **gains(lever.at_strength(values, strength))})
    return pd.concat(parts, ignore_index=True), scaled
