"""A run: fit the early periods, score on the last, fit them all, and write the folder."""

from __future__ import annotations

import re
import time
import warnings
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow
import torch

import torchgames as tg
from torchgames.data.writing import write_table
from torchgames.estimators.fitting import choose_method
from torchgames.results import checkpoint, storage
from torchgames.results.markups import has_markups
from training import folder, tour
from training.cli import notices
from training.config import config_text
from training.evaluation import distance_to_truth, held_out_scores, observed, rmse
from training.inputs import Problem, load_problem, restriction
from training.monitor import Monitor, losses
from training.processes import process_group
from training.settings.train import Settings
from training.summary import summarise

SIMULATED_BATCH, SIMULATED_STEPS = 32, 300
DEVIATIONS_KEPT = 100_000
SHOCK_CELLS = 500_000  # shocks.csv holds the last periods, with about this many actions in all
MUCH_WORSE = 1.25
NUMBER = re.compile(r"-?\d[\d,.e+-]*")  # two warnings that differ only in these say the same


def train(settings: Settings) -> None:
    started, settings = time.perf_counter(), settings.with_simulation()
    with process_group() as processes, ExitStack() as on_failure:
        problem = load_problem(settings)
        pyarrow.default_memory_pool().release_unused()  # what parsing has freed, which can be a gigabyte
        if not settings.neural:
            settings = settings.model_copy(update={"method": choose_method(problem.game, settings.method)})
        count, distributed = _training_periods(settings, problem), processes.world > 1
        if processes.rank > 0:
            _fit_twice(settings, problem, count, distributed, None)
            return
        out = folder.claim(settings.out, config_text(settings))
        on_failure.callback(folder.release, out)
        monitor = on_failure.enter_context(closing(Monitor(out, problem.observations, count)))
        trial, fit = _fit_twice(settings, problem, count, distributed, monitor)
        checkpoint.write(out, {"fit": storage.pack(fit), "table": settings.remembered() | {"dates": problem.dates}})
        on_failure.pop_all()
    with closing(monitor), torch.no_grad():
        metrics = _measure(problem, trial, fit, count)
        monitor.scalars("certificate", metrics.get("certificate", {}))
    _write_results(out, problem, fit, metrics | {"seconds": time.perf_counter() - started})


def _training_periods(settings: Settings, problem: Problem) -> int:
    """All the periods, if holding some out would leave either side with nothing observed."""
    actual = observed(problem.observations)
    count = len(actual) - int(len(actual) * settings.holdout + 1e-9)
    return count if actual[:count].nan_to_num().any() and not actual[count:].isnan().all() else len(actual)


def _fit_twice(
    settings: Settings, problem: Problem, count: int, distributed: bool, monitor: Monitor | None
) -> tuple[tg.Fit, tg.Fit]:
    """The fit on the early periods, which the curves follow, and the fit on all of them."""
    early, late = problem.observations.split(count)
    with warnings.catch_warnings(record=True) as caught:
        trial = _fit(settings, problem, early, distributed, monitor)
    if len(late):  # the trial only forecasts from here on, and in a large game these take most of its memory
        trial.uncertainty, trial.memory = None, {}
    if monitor:
        monitor.pause(trial.model)
    fit = _fit(settings, problem, problem.observations, distributed, monitor) if len(late) else trial
    said = {NUMBER.sub("", message) for message in notices()}
    for message in (str(warning.message) for warning in caught):
        if NUMBER.sub("", message) not in said:
            warnings.warn("Without the held-out periods: " * bool(len(late)) + message, tg.FitWarning, stacklevel=1)
    return trial, fit


def _fit(
    settings: Settings, problem: Problem, data: tg.Observations, distributed: bool, hook: Monitor | None
) -> tg.Fit:
    if settings.neural:
        options = settings.model_dump(
            include={"hidden", "lags", "method", "steps", "batch_size", "lr", "seed", "shocks"}
        )
        return tg.fit_neural(
            data, problem.game, blocks=settings.neural, distributed=distributed, on_step=hook, **options
        )
    steps, batch_size, total = settings.steps, settings.batch_size, settings.total
    if problem.simulator and not settings.epochs:
        steps, batch_size = steps or SIMULATED_STEPS, batch_size or SIMULATED_BATCH
    if total == "truth":
        assert problem.simulator is not None
        total = float(problem.simulator.coefficients.sum())
    return tg.fit(
        data,
        problem.game,
        method=settings.method,
        restrictions=[restriction(rule) for rule in settings.restrict],
        descent=tg.Descent(
            steps, settings.mirror, settings.lr, settings.average, batch_size, settings.seed, settings.epochs
        ),
        normalisation=settings.normalisation,
        total=total,
        ridge=settings.ridge,
        distributed=distributed,
        on_step=hook,
        shocks=settings.shocks,
    )


def _measure(problem: Problem, trial: tg.Fit, fit: tg.Fit, count: int) -> dict[str, Any]:
    observations, actual = problem.observations, observed(problem.observations)
    metrics = {"game": type(fit.game).__name__, "method": fit.method, **fit.statistics, "in_money": fit.in_money}
    try:
        metrics["loss"] = losses(fit.model, observations.batch)
        metrics["certificate"] = asdict(tg.certify(fit.model, observations.batch))
        if count < len(actual):
            metrics |= held_out_scores(trial, observations, count)
            _explain_a_defeat(metrics["held_out"], actual[:count], actual[count:])
        fitted = fit.model(observations.batch.context)
        metrics["training_rmse"] = rmse(fitted, actual)
        if isinstance(fit.game, tg.Routing):
            from training.routing import check_totals

            check_totals(fitted, actual, observations.periods)
        if problem.simulator:
            metrics["distance_to_truth"] = distance_to_truth(fit.model, problem.simulator)
    except tg.SolverError as error:
        warnings.warn(f"The fit could not be scored: {error}", tg.FitWarning, stacklevel=1)
    return metrics


def _explain_a_defeat(errors: dict[str, float], early: torch.Tensor, late: torch.Tensor) -> None:
    if "model_rmse" in errors and errors["model_rmse"] > MUCH_WORSE * errors["line_rmse"] + 1e-3 * errors["mean_rmse"]:
        newcomers = (early.isnan().all(0) & ~late.isnan().all(0)).any()
        cause = "some players first appear in them" if newcomers else "the game may not suit these data"
        notice = f"A line per link predicts the held-out periods much better; {cause}."
        warnings.warn(notice, tg.FitWarning, stacklevel=1)


def _write_results(out: Path, problem: Problem, fit: tg.Fit, metrics: dict[str, Any]) -> None:
    from training.report import write_report

    metrics["warnings"] = notices()
    folder.write_metrics(out, metrics)
    write_table(fit.parameters(), out / folder.PARAMETERS)
    deviations = fit.deviations(problem.observations) if "loss" in metrics else None
    if deviations is not None:
        write_table(deviations.head(DEVIATIONS_KEPT), out / folder.DEVIATIONS)
    latest = problem.observations.split(max(len(problem.observations) - SHOCK_CELLS // len(fit.game.owner) - 1, 0))[1]
    write_table(fit.shocks(latest), out / folder.SHOCKS)
    if has_markups(fit) and problem.table is not None:
        write_table(fit.markups(problem.table), out / folder.MARKUPS)
    write_report(out / folder.REPORT, fit, problem.observations.on_time(), metrics, deviations)
    if problem.simulator and problem.table is not None:
        write_table(market := problem.table.frame(), out / tour.TABLE)
        print(tour.tour(fit, problem.simulator, market, metrics, out))
    else:
        print(summarise(fit, metrics, out))
