"""The figures. Each takes the table of bands."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from training.paper import plan, published
from training.paper.tables import sweep

STYLES = {
    "sub": ("SUB, the paper's recipe", "#62730f", "-"),
    "vi": ("VI, the paper's recipe", "#0f62a9", "-"),
    "sub-curvature": ("SUB, curvature normalised", "#e69f00", "--"),
    "vi-curvature": ("VI, curvature normalised", "#56b4e9", "--"),
    "likelihood": ("likelihood (the default)", "#b0245c", "--"),
}
ERROR = "distance to the true equilibrium"


def network(bands: pd.DataFrame) -> Figure:
    """Figure 1."""
    from torchgames.games.cournot.simulator import PAPER_LINKS

    figure, (axes,) = _panels(1, width=9, height=2.6)
    links = np.array(PAPER_LINKS, dtype=int)
    firms, markets = np.unique(links[:, 0]), np.unique(links[:, 1])
    place = np.linspace(firms[1], firms[-2], len(markets))
    for firm, market in links:
        axes.plot([firm, place[market - 1]], [0, 1], color="0.6", linewidth=1)
    for kind, names, places, height, shape, colour in (
        ("firms", firms, firms, 0, "o", STYLES["sub"][1]),
        ("markets", markets, place, 1, "s", STYLES["vi"][1]),
    ):
        axes.scatter(places, [height] * len(names), s=380, marker=shape, color=colour, zorder=3)
        axes.text(0.2, height, kind, ha="right", va="center")
        for name, across in zip(names, places, strict=True):
            axes.text(across, height, str(name), color="white", ha="center", va="center_baseline")
    axes.set(xlim=(-1.5, firms[-1] + 0.7), ylim=(-0.15, 1.15), title="Which firm can supply which market")
    axes.set_axis_off()
    return figure


def noise(bands: pd.DataFrame) -> Figure:
    """Figure 2."""
    figure, panels = _panels(3)
    titles = {
        "prediction_error": ("(a) Prediction error", ERROR),
        "parameter_error": ("(b) Parameter error", "distance to the true θ, both of length 1"),
        "calibration": ("(c) Calibration constant", "λ_min(M); for VI, μ"),
    }
    for axes, (measure, (title, label)) in zip(panels, titles.items(), strict=True):
        _by_noise(axes, bands, published.NOISE, measure)
        axes.set(title=title, ylabel=label)
    panels[0].set(yscale="log", ylim=(3e-3, 3))
    return _with_legend(figure)


def samples(bands: pd.DataFrame) -> Figure:
    """Figure 3."""
    figure, panels = _panels(2, width=9)
    rows, paper = sweep(bands, "samples"), published.SAMPLES
    for axes, letter, level in zip(panels, "ab", plan.SAMPLE_NOISES, strict=True):
        _curves(axes, rows[rows["noise"] == level], "prediction_error", lambda table: table["samples"])
        _points(axes, paper[paper["noise"] == level], "prediction_error", lambda table: table["samples"])
        axes.set(title=f"({letter}) Noise η = {level:g}", xlabel="training periods", xticks=plan.SAMPLES)
        axes.set(ylabel=ERROR, yscale="linear" if level else "log")
    return _with_legend(figure)


def collapse(bands: pd.DataFrame) -> Figure:
    """The plain simplex collapses under SUB too, and VI does not collapse without it."""
    figure, (error, share, vi) = _panels(3)
    rows = sweep(bands, "steps")
    _curves(error, rows, "prediction_error", lambda table: table["steps"])
    _curves(share, rows, "curvature_share", lambda table: table["steps"])
    error.set(title=f"(a) SUB, run for longer (η = {plan.COLLAPSE_NOISE})", ylabel=ERROR, ylim=(0, None))
    share.set(title="(b) The recipe's curvature drains away", ylabel="share of θ in slopes and quadratic costs")
    share.set_ylim(bottom=0)
    for axes in (error, share):
        axes.set(xscale="log", xlabel="steps")
        axes.axvline(stop := plan.methods()["sub"].steps or 0, color="0.4", linestyle=":")
        axes.text(stop / 1.1, 0.03, "the recipe stops", transform=axes.get_xaxis_transform(), ha="right", color="0.3")
    paper = published.NOISE[published.NOISE["method"] == "vi"]
    _by_noise(vi, bands[bands["method"].str.startswith("vi")], paper, "prediction_error")
    vi.set(title="(c) VI, solved exactly", ylabel=ERROR)
    return _with_legend(figure)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=90, pil_kwargs={"optimize": True})


def _panels(count: int, width: float = 12, height: float = 4.3) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in panels:
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _by_noise(axes: Axes, bands: pd.DataFrame, paper: pd.DataFrame, measure: str) -> None:
    def evenly(table: pd.DataFrame) -> Any:
        return table["noise"].map(plan.NOISES.index)

    _curves(axes, sweep(bands, "noise"), measure, evenly)
    _points(axes, paper[paper["noise"].isin(plan.NOISES)], measure, evenly)
    axes.set_xticks(range(len(plan.NOISES)), [f"{level:g}" for level in plan.NOISES])
    axes.set_xlabel("noise level η")


def _curves(axes: Axes, bands: pd.DataFrame, measure: str, across: Callable[[pd.DataFrame], Any]) -> None:
    for method, rows in bands[bands["measure"] == measure].groupby("method", sort=False):
        label, colour, line = STYLES[str(method)]
        axes.plot(across(rows), rows["median"], line, color=colour, marker=".", label=label)
        axes.fill_between(across(rows), rows["low"], rows["high"], color=colour, alpha=0.12, linewidth=0)


def _points(axes: Axes, paper: pd.DataFrame, measure: str, across: Callable[[pd.DataFrame], Any]) -> None:
    for method, rows in paper.groupby("method"):
        label, colour = f"{str(method).upper()}, as published", STYLES[str(method)][1]
        axes.plot(across(rows), rows[measure], "o", label=label, color=colour, fillstyle="none", ms=9, mew=1.3)


def _with_legend(figure: Figure) -> Figure:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=4, frameon=False)
    return figure
