"""Medians and bands over the games, and their comparison with the paper's."""

from __future__ import annotations

import pandas as pd

from training.paper import plan, published

KEYS = ["method", "noise", "samples", "steps"]
QUANTILES = {"low": 0.05, "median": 0.5, "high": 0.95}


def bands(fits: pd.DataFrame) -> pd.DataFrame:
    """One row for each experiment and measure, with its quantiles over the games. `steps` is 0 for a whole fit."""
    values = fits.melt([*KEYS, "game"], var_name="measure").groupby([*KEYS, "measure"])["value"]
    table = pd.DataFrame({name: values.quantile(level) for name, level in QUANTILES.items()}).reset_index()
    order = {name: place for place, name in enumerate(plan.methods())}
    return table.sort_values("method", key=lambda names: names.map(order), kind="stable", ignore_index=True)


def sweep(table: pd.DataFrame, along: str) -> pd.DataFrame:
    """The rows that vary "noise", "samples" or "steps"."""
    whole = table["steps"] == 0
    chosen = {
        "noise": whole & (table["samples"] == plan.PERIODS),
        "samples": whole & table["noise"].isin(plan.SAMPLE_NOISES) & table["method"].isin(plan.BY_SAMPLES),
        "steps": ~whole,
    }
    return table[chosen[along]]


def medians(bands: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The points of each figure. `noise` and `samples` have the columns of the published ones."""
    wide = bands.pivot_table("median", KEYS, "measure", sort=False).rename_axis(columns=None).reset_index()
    return {
        "noise": sweep(wide, "noise")[published.NOISE.columns],
        "samples": sweep(wide, "samples")[published.SAMPLES.columns],
        "collapse": sweep(wide, "steps")[["steps", "prediction_error", "curvature_share", "loss"]],
    }


def comparison(medians: dict[str, pd.DataFrame]) -> str:
    """Markdown tables of our medians beside the paper's."""
    noise, samples, by_noise = medians["noise"], medians["samples"], ["noise"]
    parts = {
        "Figure 2a, prediction error": _beside(noise, published.NOISE, by_noise, "prediction_error"),
        "Figure 2b, parameter error": _beside(noise, published.NOISE, by_noise, "parameter_error"),
        "Figure 2c, calibration constant": _beside(noise, published.NOISE, by_noise, "calibration"),
        "Figure 3, prediction error": _beside(samples, published.SAMPLES, ["noise", "samples"], "prediction_error"),
        f"Collapse, at noise {plan.COLLAPSE_NOISE}": medians["collapse"],
    }
    return "\n\n".join(f"{title}\n\n{_markdown(table)}" for title, table in parts.items())


def _beside(ours: pd.DataFrame, theirs: pd.DataFrame, keys: list[str], measure: str) -> pd.DataFrame:
    columns = {}
    for method, rows in ours.groupby("method", sort=False):
        if len(paper := theirs[theirs["method"] == method]):
            columns[f"paper's {method}"] = paper.set_index(keys)[measure]
        columns[str(method)] = rows.set_index(keys)[measure]
    return pd.DataFrame(columns).dropna().reset_index()


def _markdown(table: pd.DataFrame) -> str:
    cells = table.map(lambda value: f"{value:.3g}" if isinstance(value, float) else f"{value:,}")
    rows = [list(table.columns), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
