"""report.html: one self-contained page about a fit, with no scripts and no requests."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

import torchgames as tg
from torchgames.data.files import write_text
from training.report import sections
from training.scores import FORECASTERS
from training.summary import comparisons, findings, recent_markups, scored_on

LONGEST_NAME = 200
METHODS = {"sub": "the SUB loss", "vi": "the VI loss", "gmm": "GMM", "neural": "a neural network"}


def write_report(
    path: Path | str,
    fit: tg.Fit,
    observations: tg.Observations,
    metrics: Mapping[str, Any] = {},
    deviations: pd.DataFrame | None = None,
) -> None:
    """Write the page, whole or not at all. A section whose metrics or deviations are absent says so."""
    play, table = sections.Play(fit, observations), sections.known_parameters(fit)
    networks = fit.model if isinstance(fit.model, tg.NeuralGame) else None, fit.lags
    page = PAGES.get_template("page.html").render(
        fit=fit,
        game=fit.game,
        neural=" ".join(part.describe() for part in networks if part),
        kind=type(fit.game).__name__,
        metrics={"periods": len(observations), **fit.statistics, **metrics},
        warnings=list(dict.fromkeys([*fit.warnings, *(metrics.get("warnings") or ()), *play.problems])),
        scatter=play.scatter(),
        histories=play.histories(),
        errors=sections.errors(metrics),
        comparisons=(compared := comparisons(metrics)),
        scored_on=compared and scored_on(fit, metrics),
        findings=findings(fit, markups := recent_markups(fit), metrics),
        markups=sections.markups(markups, fit.game),
        method=METHODS.get(fit.method, fit.method),
        forecasters=FORECASTERS,
        shocks=sections.shocks(fit),
        parameters=sections.parameters(table),
        network=sections.network(fit.game, play, table),
        deviations=sections.deviations(deviations),
    )
    write_text(Path(path), page)


def _number(value: object, digits: int = 4) -> str:
    if not isinstance(value, int | float) or not math.isfinite(value):
        return "–"
    whole = isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < 1e9
    return (f"{value:,.0f}" if whole else f"{value + 0.0:.{digits}g}").replace("-", "−")


def _name(value: object) -> str:
    text = str(value)
    return text if len(text) <= LONGEST_NAME else f"{text[: LONGEST_NAME - 21]}…{text[-20:]}"


PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, "templates"), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
PAGES.filters |= {
    "number": _number,
    "name": _name,
    "percent": "{:.1%}".format,
    "letter": lambda n: chr(ord("a") + n % 26),
}
