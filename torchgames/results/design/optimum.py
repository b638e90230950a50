"""Finds the best policy: from several starts in the fitted game, and then for the mean over the fit's uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgames.errors import InputError, SolverError
from torchgames.games.routing.game import Routing
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.results.design.effort import Effort
from torchgames.results.design.objective import Objective
from torchgames.solvers.multistart import Found, Search, Space

ROUGH, PRECISE, FOR_MEAN = 1e-6, 1e-11, 1e-8  # tolerances, as shares of a typical gain
LEAST_PER_START, MOST_PER_CLIMB, MOST_FOR_MEAN, LEAST_FOR_MEAN = 20, 600, 80, 8
AGREEMENT = 0.01  # a peak within this share of the best gain is as good
ATTAINED = 1e-7  # travel time this close to the system optimum's cannot be improved

Progress = Callable[[str], object]


class Optimum(NamedTuple):
    """The lever's values [values], and how the search went.

    Attributes:
        by_start: the fitted game's gain where each start ended, NaN if that was outside the limits, [starts].
        on_lower_peaks: how many of those ends are clearly lower than the best, and on another hill.
        converged: whether the last climb in the fitted game ended before its evaluations did.
        failures: at how many policies no equilibrium was found.
    """

    values: Tensor
    by_start: Tensor
    on_lower_peaks: int
    converged: bool
    failures: int


class Optimiser:
    """Searches in units in which a typical policy's gain, and its effect on each limit, are of order one."""

    def __init__(self, objective: Objective, effort: Effort, starts: int, progress: Progress) -> None:
        self.objective, self.effort, self.progress, lever = objective, effort, progress, objective.lever
        self.stage = "starting"
        rest = lever.neutral.clamp(lever.lower, lever.upper)
        self.space = Space(lever.lower, lever.upper, rest, lever.reach, lever.stake, objective.part)
        random = torch.rand(starts, len(rest), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        self.starts = self._within_bounds(lever.starts(random.to(rest)), random.to(rest))
        self.before, totals = objective(lever.neutral[None])
        if not self.before.isfinite().all():
            raise InputError(
                f"the objective is {float(self.before.sum())} without a policy, so no gain can be measured"
            )
        self.most = totals.new_tensor([limit.most for limit in objective.limits])
        self.size, self.limit_size = self._sizes(totals[0])

    def run(self, uncertainty: Uncertainty | None, evaluations: int) -> Optimum:
        search = Search(self._fitted, self.space, self.space.rest, self.effort.at_once)
        ends, converged = self._explore(search, evaluations)
        self._require_feasible(search.best)
        values = self.objective.lever.tidied(search.best.point)
        self._require_finite(values)
        if uncertainty is not None:
            values = self._for_mean(values, self.effort.for_mean(uncertainty), evaluations)
        gains = [float(end.value.sum()) * self.size if end and end.feasible else torch.nan for end in ends]
        clearly = AGREEMENT * abs(float(search.best.value.sum())) + 100 * ROUGH
        lower = sum(search.shortfall(end, ROUGH) > clearly for end in ends if end and end.feasible)
        return Optimum(values, values.new_tensor(gains), lower, converged, search.failures)

    def _explore(self, search: Search, evaluations: int) -> tuple[list[Found | None], bool]:
        """Half of the evaluations go to the starts, and the rest to scanning and climbing from the best so far."""
        starts = self.starts[: max(evaluations // 2 // LEAST_PER_START, 1)]
        if (least := self._least_travel_time()) is not None:
            search.consider(starts[:2])
            travel_time = -(self.before + search.best.value * self.size).sum()
            if search.best.feasible and travel_time <= least * (1 + ATTAINED):
                return [search.best], True
        ends = []
        for number, start in enumerate(starts):
            self.stage = f"start {number + 1} of {len(starts)}"
            share = (evaluations // 2 - search.evaluations) // (len(starts) - number)
            ends.append(search.climb(start, min(max(share, 1), MOST_PER_CLIMB), ROUGH)[0])
        self.stage = "refining"
        for _ in range(2):  # a scan may cross to another hill, and a climb may leave a lever on a plateau
            search.scan((evaluations - search.evaluations) // 2)
            merit, left = search.best.merit.sum(), evaluations - search.evaluations
            spent = not search.climb(search.best.point, min(left, MOST_PER_CLIMB), PRECISE)[1]
            if (improved := float(search.best.merit.sum() - merit)) < ROUGH or spent:
                break
        return ends, not spent or improved < 1e-3 * abs(float(search.best.value.sum()))

    def _for_mean(self, values: Tensor, draws: Uncertainty, evaluations: int) -> Tensor:
        """Limits stay those of the fitted game, so that the predictions that are written keep them."""
        self.stage, objective = "allowing for uncertainty", self.objective
        before = objective.sample(objective.lever.neutral, draws)[0].mean(0)

        def mean(points: Tensor) -> tuple[Tensor, Tensor]:
            self.progress(self.stage)
            gains = torch.stack([objective.sample(point, draws)[0].mean(0) - before for point in points])
            return gains / self.size, self._fitted(points)[1] if objective.limits else gains[:, :0]

        search = Search(mean, self.space, values, 1)
        allowed = evaluations // 2 // (2 * len(draws.errors) + 1)
        search.climb(values, min(max(allowed, LEAST_FOR_MEAN), MOST_FOR_MEAN), FOR_MEAN)
        search.consider(self.space.rest[None])
        return search.best.point

    def _fitted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self.progress(self.stage)
        score, totals = self.objective(points)
        return (score - self.before) / self.size, (totals - self.most) / self.limit_size

    def _within_bounds(self, starts: Tensor, random: Tensor) -> Tensor:
        """Random starts that a narrow range would pile on its ends are spread over it."""
        space = self.space
        inside = starts.clamp(space.lower, space.upper)
        low = space.lower.maximum(inside - space.reach)
        spread = low.lerp(space.upper.minimum(inside + space.reach), random.flip(0))
        return torch.cat([inside[:3], starts.where(starts == inside, spread)[3:]])

    def _sizes(self, totals: Tensor) -> tuple[float, Tensor]:
        gains, moves = [], [(totals - self.most).abs()]
        for start in self.starts[:5]:
            try:
                score, moved = self.objective(start[None])
            except SolverError:
                continue
            gains.append(float((score - self.before).nan_to_num(0.0, 0.0, 0.0).abs().sum()))
            moves.append((moved[0] - totals).abs())
        limit_size = torch.stack([*moves, 1e-6 * totals.abs()]).amax(0)
        # If no start changes anything, the gains are rounding, which must stay small.
        return max(*gains, 1e-4 * float(self.before.abs().sum()), 0.0) or 1.0, limit_size.where(limit_size > 0, 1.0)

    def _least_travel_time(self) -> Tensor | None:
        world = self.objective.lever.world
        if not isinstance(roads := world.game, Routing) or self.objective.question.objective != "travel_time":
            return None
        flow = roads.system_optimum(world.coefficients, world.context)
        return (flow * roads.travel_times(world.coefficients, flow)).sum(-1).mean()

    def _require_feasible(self, best: Found) -> None:
        if not best.feasible:
            limit = self.objective.limits[worst := int(best.excess.argmax())]
            nearest = limit.most + float(best.excess[worst] * self.limit_size[worst])
            raise InputError(
                f"no {self.objective.lever.name} was found that keeps the {limit.name} within {limit.most:g} a period; "
                f"the nearest gives {nearest:.6g}. Loosen the limit, or widen the lever's bounds."
            )

    def _require_finite(self, values: Tensor) -> None:
        lever, question = self.objective.lever, self.objective.question
        below = lever.open_below and (values <= lever.lower + 0.01 * lever.lower.abs()).any()
        above = lever.open_above and (values >= lever.upper - 0.01 * lever.upper.abs()).any()
        if below or above:
            cure = f"a{' lower' if below else 'n upper'} bound" + " or a budget" * (bool(below) and lever.name == "tax")
            raise InputError(
                f"there is no best {lever.name}: {question.goal} keeps improving as it "
                f"{'falls' if below else 'rises'}. Give {cure}."
            )
