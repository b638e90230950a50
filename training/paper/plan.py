"""The experiments, cut into jobs that processes can share."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

from training import run
from training.config import SHIPPED, read_config

NOISES = (0.0, 0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
PERIODS = 20  # of the noise sweep
SAMPLES, SAMPLE_NOISES = (2, 5, 10, 20, 30), (0.0, 0.5)
COLLAPSE_NOISE, COLLAPSE_GAMES = 0.5, 10
COLLAPSE_STEPS = (100, 300, 1000, 3000, 5000, 10_000, 20_000, 50_000)
QUICK_STEPS = 20_000  # where a run of few games ends that curve, which would take a quarter of its time
BY_SAMPLES = ("sub", "vi", "likelihood")  # the methods of Figure 3
GAMES_AT_ONCE = 25


class Job(NamedTuple):
    """Fit each game at each noise level. With `steps`, score the descent after each of these instead of at its end."""

    method: str
    seeds: range
    samples: int
    noises: tuple[float, ...]
    steps: tuple[int, ...] = ()


def methods() -> dict[str, run.Settings]:
    """The paper's two recipes, as their config files give them, and then our estimators with their defaults."""
    recipes = {name: read_config(str(SHIPPED / f"paper-{name}.yaml")) for name in ("sub", "vi")}
    ours = {
        "sub-curvature": {"method": "sub"},
        "vi-curvature": {"method": "vi"},
        "likelihood": {"method": "likelihood"},
    }
    return {name: run.Settings.model_validate(values) for name, values in (recipes | ours).items()}


def jobs(seeds: range) -> list[Job]:
    """All the work, the longest first. Descents are faster in batches; other fits make small jobs."""
    steps = COLLAPSE_STEPS if len(seeds) > COLLAPSE_GAMES else tuple(n for n in COLLAPSE_STEPS if n <= QUICK_STEPS)
    batched, single = [Job("sub", seeds[:COLLAPSE_GAMES], PERIODS, (COLLAPSE_NOISE,), steps)], []
    for method, settings in methods().items():
        others = [count for count in SAMPLES if count != PERIODS and method in BY_SAMPLES]
        if settings.method == "sub":
            batched += [Job(method, part, PERIODS, NOISES) for part in _cut(seeds)]
            batched += [Job(method, seeds, count, SAMPLE_NOISES) for count in others]
        else:
            points = [*product([PERIODS], NOISES), *product(others, SAMPLE_NOISES)]
            single += [Job(method, part, count, (noise,)) for count, noise in points for part in _cut(seeds)]
    return batched + single


def _cut(seeds: range) -> list[range]:
    return [seeds[first : first + GAMES_AT_ONCE] for first in range(0, len(seeds), GAMES_AT_ONCE)]
