"""From settings to a folder of figures and tables."""

from __future__ import annotations

import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from torchgames.data.writing import write_table
from torchgames.errors import InputError, SolverError
from training.paper import plan, tables
from training.settings.reproduce import Settings

TABLES, FIGURES = ("noise", "samples", "collapse", "bands"), ("network", "noise", "samples", "collapse")
MAX_WORKERS = 8


def reproduce(settings: Settings) -> None:
    _claim(settings.out, settings.overwrite)
    jobs = plan.jobs(range(settings.seed, settings.seed + settings.games))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    fits, results = sum(len(job.seeds) * len(job.noises) * max(len(job.steps), 1) for job in jobs), []
    with tqdm(total=fits, desc=f"{settings.games} games", unit=" fits", mininterval=1, smoothing=0) as progress:
        for result in _run(jobs, settings.workers or min(cores, MAX_WORKERS)):
            results.append(result)
            progress.update(len(result))
    bands = tables.bands(pd.concat(results))
    medians = tables.medians(bands)
    for name, table in (medians | {"bands": bands}).items():
        write_table(table, settings.out / f"{name}.csv")

    from training.paper import figures

    for name in FIGURES:
        figures.save(getattr(figures, name)(bands), settings.out / f"{name}.png")
    print(f"{tables.comparison(medians)}\n\nSaved to {settings.out}")


def _claim(out: Path, overwrite: bool) -> None:
    """Refuse now, rather than after minutes of work."""
    files = [*(f"{name}.csv" for name in TABLES), *(f"{name}.png" for name in FIGURES)]
    if not overwrite and (taken := [name for name in files if (out / name).exists()]):
        raise InputError(f"{out} already holds {', '.join(taken)}; choose another --out, or add --overwrite")
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"cannot write in {out}: {error.strerror}; choose another --out") from error


def _run(jobs: Sequence[plan.Job], workers: int) -> Iterator[pd.DataFrame]:
    if workers == 1:
        yield from map(_measure, jobs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        for finished in as_completed([pool.submit(_measure, job) for job in jobs]):
            yield finished.result()
    except BrokenProcessPool:
        raise SolverError("a worker process was ended, perhaps for lack of memory; try --workers 1") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # so that Ctrl-C ends it at once, and without a traceback
    import torch

    torch.set_num_threads(1)


def _measure(job: plan.Job) -> pd.DataFrame:
    from training.paper.experiment import measure  # so that the workers need not wait for this process's torch

    return measure(job)
