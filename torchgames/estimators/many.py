"""Many datasets fitted at once: by kernels on several threads, or else as one batch of tensors."""

from __future__ import annotations

import copy
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from torchgames.data.batch import Batch, Observations
from torchgames.data.table import Source
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.estimators.descent import Descent, compiled_descent, descend, refill_interval
from torchgames.estimators.fitting import choose_method, fit, prepare
from torchgames.estimators.verdicts import conclude
from torchgames.games.base import Game
from torchgames.games.default import DEFAULT_GAME
from torchgames.model import InverseGame, Normalisation
from torchgames.results.fit import Fit
from torchgames.solvers.jacobian import sum_by

BYTES_AT_ONCE = 2**20  # of actions: enough to hide the cost of each call, and little enough to stay in cache
MAX_MAP_ENTRIES = 2**22


class _Problem(NamedTuple):
    model: InverseGame
    batch: Batch


def fit_many(
    datasets: Iterable[Source | Observations],
    game: Game | type[Game] = DEFAULT_GAME,
    *,
    method: str = "sub",
    descent: Descent = Descent(),
    normalisation: Normalisation = "curvature",
    total: float | Sequence[float] | Tensor = 1.0,
    ridge: float = 0.0,
    dtype: torch.dtype = torch.float64,
) -> list[Fit]:
    """What `fit` gives for each dataset. Under "sub", those of one shape descend together; other methods take turns.

    Args:
        datasets: files, DataFrames or observations.
        game, method, descent, normalisation, ridge: as for `fit`.
        total: the sum of the coefficients under "simplex"; one for all datasets, or one each.
        dtype: of the descent under "sub". Where no kernel takes it, float32 is faster, and good to about four digits.
    """
    if isinstance(datasets, Observations | pd.DataFrame | str) or not isinstance(datasets, Iterable):
        raise InputError("fit_many takes a list of datasets; for one, use `fit`")
    datasets, totals = list(datasets), torch.as_tensor(total, dtype=torch.float64)
    if totals.shape not in ((), (len(datasets),)) or not ((totals > 0) & totals.isfinite()).all():
        raise InputError(f"total must be one positive number, or one for each of the {len(datasets)} datasets")
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
    if method == "sub" and ridge:
        raise InputError("ridge is for the method 'vi', not 'sub'")
    fits, problems = [], []
    options: dict[str, Any] = {"method": method, "descent": descent, "normalisation": normalisation, "ridge": ridge}
    runs: list[Future[None] | None] = []
    with warnings.catch_warnings(record=True) as caught, _workers() as workers:
        warnings.simplefilter("always", FitWarning)
        for number, (data, mass) in enumerate(zip(datasets, totals.expand(len(datasets)).tolist(), strict=True)):
            with _naming(number):
                if method != "sub":
                    fits.append(fit(data, game, total=mass, **options))
                    continue
                own, seen = prepare(data, game, calibrate=normalisation != "simplex")
                choose_method(own, method)
                problems.append(_Problem(InverseGame(own, normalisation, total=mass), seen.batch))
                run = compiled_descent(*problems[-1], descent)
                runs.append(workers.submit(run) if run else None)
        for group in _groups([problem for problem, run in zip(problems, runs, strict=True) if not run], dtype):
            _descend_together(group, descent, dtype)
        for number, (problem, future) in enumerate(zip(problems, runs, strict=True)):
            with _naming(number), torch.no_grad():
                if future:
                    future.result()
                fits.append(conclude(*problem, "sub"))
    notices = [(str(warning.message), warning.category) for warning in caught]
    notices += [(message, FitWarning) for result in fits if method == "sub" for message in result.warnings]
    for (message, category), count in Counter(notices).items():
        warnings.warn(f"In {count} of {len(datasets)} fits: {message}", category, stacklevel=2)
    return fits


def bootstrap(
    data: Source | Observations,
    game: Game | type[Game] = DEFAULT_GAME,
    *,
    draws: int = 100,
    block: int = 1,
    seed: int = 0,
    **options: Any,
) -> list[Fit]:
    """Fits to resamples of the periods. Their spread shows the estimator's variance, but not its bias.

    Args:
        data, game: as for `fit`.
        draws: how many resamples, each as long as the data and drawn with replacement.
        block: draw runs of this many consecutive periods, for noise that persists. Runs wrap around the end.
        seed: for the draws.
        options: passed to `fit_many`.
    """
    game, data = prepare(data, game, calibrate=False)
    periods = len(data)
    if draws < 1 or not 1 <= block < periods:
        raise InputError(f"a bootstrap needs at least one draw, and a block from 1 to below the {periods} periods")
    starts = torch.randint(periods, (draws, -(-periods // block), 1), generator=torch.Generator().manual_seed(seed))
    drawn = (starts + torch.arange(block)).flatten(1)[:, :periods] % periods
    return fit_many([Observations(*data.batch.take(index)) for index in drawn], game, **options)


@contextmanager
def _workers() -> Iterator[ThreadPoolExecutor]:
    """As many threads as torch has. After an error or an interrupt, work that is still waiting is dropped."""
    workers = ThreadPoolExecutor(torch.get_num_threads())
    try:
        yield workers
    finally:
        workers.shutdown(cancel_futures=True)


def _groups(problems: Sequence[_Problem], dtype: torch.dtype) -> Iterator[list[_Problem]]:
    """Even chunks of the problems that can share tensors, and the first one's game."""
    alike: dict[Hashable, list[_Problem]] = defaultdict(list)
    for problem in problems:
        model, batch = problem
        layout = str(model.game.action_labels), *(block.name for block in model.game.blocks)
        shapes = frozenset((name, values.shape) for name, values in batch.context.items())
        alike[layout, shapes, batch.action.shape, model.curvature.shape, refill_interval(batch)].append(problem)
    for members in alike.values():
        model, batch = members[0]
        room = BYTES_AT_ONCE // (batch.action.numel() * dtype.itemsize)
        if model.normalisation != "simplex":
            room = min(room, MAX_MAP_ENTRIES // (len(model.base) * len(model.theta)))
        count = -(-len(members) // max(room, 1))
        for first, *others in (members[start::count] for start in range(count)):
            fitting = [_translates(other, first.model.game) for other in others]
            yield [first, *compress(others, fitting)]
            yield from ([other] for other, fits in zip(others, fitting, strict=True) if not fits)


@torch.no_grad()
def _translates(problem: _Problem, game: Game) -> bool:
    """Whether `game` has the problem's own utilities, once coefficients are translated. Calibration may change more."""
    own, (context, action, _) = problem.model.game, problem.batch
    if own is game:
        return True
    shock = torch.rand(len(own.centre), generator=torch.Generator().manual_seed(0), dtype=own.centre.dtype)
    coefficients = own.centre + shock.to(own.centre) * own.spread.where(~own.positive, own.centre)
    action = action.where(~action.isnan(), own.action_scale)
    expected = own.pseudo_gradient(coefficients, action, context)
    found = game.pseudo_gradient(_translated(coefficients, own, game), action, context)
    return bool(((found - expected).abs() <= 1e-9 * expected.abs().amax(0)).all())


def _translated(coefficients: Tensor, source: Game, target: Game) -> Tensor:
    """The same utilities, from one calibration's centring to another's."""
    return coefficients + (source.reported(coefficients) - target.reported(coefficients))


def _descend_together(group: Sequence[_Problem], descent: Descent, dtype: torch.dtype) -> None:
    if len(group) == 1:
        descend(*group[0], descent)
        return
    models = [problem.model for problem in group]
    game, plain = models[0].game, models[0].normalisation == "simplex"
    game = game if dtype == game.centre.dtype else copy.deepcopy(game)  # `to` would change the user's own
    stack = InverseGame(game, "simplex", copies=len(models)) if plain else _Stack(game, models)
    stack.curvature = nn.Parameter(torch.stack([model.curvature.detach() for model in models]))
    stack.signed = nn.Parameter(torch.stack([model.signed.detach() for model in models]))
    descend(stack.to(dtype), Batch.combine([batch._replace(outcomes={}) for _, batch in group], torch.stack), descent)
    for model, curvature, signed in zip(models, stack.curvature.detach(), stack.signed.detach(), strict=True):
        model.curvature.detach().copy_(curvature)
        model.signed.detach().copy_(signed)


class _Stack(InverseGame):
    """Models that are each calibrated to their own data, as copies in the coordinates of one of their games."""

    @torch.no_grad()
    def __init__(self, game: Game, models: Sequence[InverseGame]) -> None:
        super().__init__(game, copies=len(models))
        curved, count = len(models[0].curvature), len(models[0].theta)
        # θ maps affinely to coefficients, so the images of zero and of the unit vectors say all.
        corners = torch.eye(count + 1).to(game.centre)[:, 1:]
        images = []
        for model in models:
            probe = InverseGame(model.game, copies=count + 1)
            probe.curvature.copy_(model.curvature + corners[:, :curved])
            probe.signed.copy_(model.signed + corners[:, curved:].view_as(probe.signed))
            images.append(_translated(probe.coefficients(), model.game, game))
        stacked = torch.stack(images)
        self.base = stacked[:, 0].clone()
        self.origin = torch.stack([torch.cat([model.curvature, model.signed.flatten()]) for model in models])
        slopes = stacked[:, 1:] - stacked[:, :1]
        self.source, self.learned = slopes.any(0).nonzero().T
        self.gain = slopes[:, self.source, self.learned]

    def coefficients(self) -> Tensor:
        moves = torch.cat([self.curvature, self.signed.flatten(-2)], -1) - self.origin
        moves = self.gain * moves.gather(-1, self.source.expand_as(self.gain))
        return self.base + sum_by(moves, self.learned, self.base.shape[-1])


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except (InputError, SolverError) as error:
        error.args = (f"dataset {number + 1}: {error}",)
        raise
