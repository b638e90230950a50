"""The few lines that end a run."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torchgames as tg
from training.folder import REPORT

PREDICTORS = {"model_rmse": "this model", "line_rmse": "a line per link", "mean_rmse": "each link's mean"}


def summarise(fit: tg.Fit, metrics: Mapping[str, Any], out: Path) -> str:
    lines = [str(fit), ""]
    if held_out := metrics.get("held_out"):
        lines.append(f"Root mean squared error on the last {held_out['periods']:,} periods, when left out of the fit:")
        lines += [f"  {label:<18}{held_out[key]:.4g}" for key, label in PREDICTORS.items()]
    elif "training_rmse" in metrics:
        lines.append(f"No period was held out. Root mean squared error of the fit: {metrics['training_rmse']:.4g}")
    if "distance_to_truth" in metrics:
        lines.append(f"Median distance to the true equilibrium: {metrics['distance_to_truth']:.4g}")
    if loss := metrics.get("loss"):
        lines.append(f"Losses: SUB {loss['sub']:.4g}, VI {loss['vi']:.4g}")
    if certificate := metrics.get("certificate"):
        lines.append(certificate["statement"])
    return "\n".join([*lines, "", f"Saved to {out}; open {out / REPORT}"])
