"""The likelihood estimator in recursive form: Gauss-Newton on the periods at hand and the archive of the others."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.estimators.fitting import WARM_UP_STEPS
from torchgames.estimators.likelihood.estimate import first_guess
from torchgames.estimators.likelihood.noise import FLOOR, Misfit
from torchgames.estimators.likelihood.prior import Point, Prior, ScaleSource
from torchgames.estimators.likelihood.refine import Evidence, Refinement, typical_size
from torchgames.estimators.likelihood.sandwich import assess, score_rows
from torchgames.estimators.online.archive import Archive
from torchgames.estimators.online.entry import Growth
from torchgames.estimators.online.gradient import descended
from torchgames.estimators.outliers import tempered
from torchgames.estimators.restrictions import Freedom
from torchgames.estimators.verdicts import unidentified
from torchgames.games.base import Game
from torchgames.model import InverseGame
from torchgames.results.fit import Fit
from torchgames.solvers.jacobian import Jacobian

REFIT_ITERATIONS = 20
STEADY_DAMPING = 1e-9  # one block moves the estimate so little that its step needs next to none


class _Update(Refinement):
    """A refinement that keeps its latest linearisation, which after a step is the one from before that step."""

    latest: tuple[Evidence, Jacobian, Misfit]

    def linearise(self) -> tuple[Evidence, Jacobian, Misfit]:
        self.latest = super().linearise()
        return self.latest


@dataclass
class Recursive:
    """The state of the recursion. Its methods that learn archive the batch if given a `seed` to sketch it with.

    Attributes:
        scale_source, shared: those of the prior, and of its point.
    """

    method: ClassVar[str] = "likelihood"
    freedom: Freedom
    scale_source: ScaleSource = "none"
    shared: Tensor | None = None
    archive: Archive | None = None

    @classmethod
    def cold(cls, game: Game) -> Recursive:
        return cls(Freedom.of(game))

    @classmethod
    def after(cls, fit: Fit) -> Recursive:
        return cls.unpack(fit.memory)

    def pack(self) -> dict[str, Any]:
        """In the layout of `Fit.memory`."""
        archive = self.archive._asdict() if self.archive else {}
        return {"freedom": vars(self.freedom), "scale_source": self.scale_source, "shared": self.shared, **archive}

    @classmethod
    def unpack(cls, memory: dict[str, Any]) -> Recursive:
        archive = Archive(*(memory[name] for name in Archive._fields)) if "evidence" in memory else None
        return cls(Freedom(**memory["freedom"]), memory["scale_source"], memory["shared"], archive)

    def lacks_unit(self, batch: Batch) -> bool:
        """Whether the batch has outcomes that give a unit to utility, and the archive has none."""
        return bool(batch.outcomes) and self._scale_free()

    def refit(self, game: Game, start: Tensor, batch: Batch, free: Tensor, seed: int | None) -> Tensor:
        """Search widely: descent first, as Gauss-Newton cannot move an action that it predicts at a bound."""
        self.scale_source = "outcomes" if batch.outcomes else self.scale_source
        calm = tempered(game, batch)
        if free.all() or self.lacks_unit(batch):
            start = first_guess(game, batch, descended(game, game.centre, calm, WARM_UP_STEPS))
        else:
            start = descended(game, start, calm, WARM_UP_STEPS, free if free.any() else None)
        point = Prior(game, self.freedom, self.scale_source).locate(start)
        if self.archive and self._scale_free():
            ratios = point.coefficients / self.archive.evidence["origin"]
            self.archive = self.archive.rescaled(float(ratios[game.positive].nanmedian()))
        return self._maximise(game, point, batch, REFIT_ITERATIONS, seed)

    def step(self, game: Game, start: Tensor, batch: Batch, new: int, seed: int | None) -> Tensor:
        """One step on the archive and on all of `batch`, of which the last `new` periods are new."""
        assert self.shared is not None
        return self._maximise(game, Point(start, self.shared), batch, 1, seed)

    def quietest(self, game: Game, recent: Batch) -> float:
        """The archive's noise level relative to size, for the action or the outcome that has the least."""
        if self.archive is None:
            return 1.0
        known = [name for name in recent.outcomes if name in self.archive.outcomes]
        size = torch.stack([game.action_scale, *(typical_size(recent.outcomes[name]) for name in known)])
        evidence = self.archive.about(known)
        level = (evidence.squares / evidence.counts).sqrt().view_as(size) / size
        return max(float(level.nanmedian(-1).values.nan_to_num(1.0).min()), FLOOR)

    def discount(self, factor: float) -> None:
        if self.archive and factor < 1:
            self.archive = self.archive.discounted(factor)

    def grow(self, growth: Growth) -> None:
        """Newcomers have no restrictions."""
        freedom, position = self.freedom, growth.position
        leader = Freedom.of(growth.game).leader.index_copy(0, position, position[freedom.leader])
        self.freedom = Freedom(leader, growth.embed(freedom.lower, -torch.inf), growth.embed(freedom.upper, torch.inf))
        self.archive = self.archive and self.archive.grown(growth)

    def conclude(self, game: Game, coefficients: Tensor, recent: Batch) -> Fit:
        """The fit, once every period is archived. If that has failed, it has no uncertainty."""
        if self.shared is None or self.archive is None:
            return Fit(InverseGame(game, start=coefficients), "likelihood")
        prior, point = Prior(game, self.freedom, self.scale_source), Point(coefficients, self.shared)
        prior.pull(point)
        trust = assess(game, prior, point, self.archive.evidence["gram"], self.archive.score_rows)
        return Fit(
            InverseGame(game, start=coefficients),
            "likelihood",
            in_money=trust.scale_known,
            uncertainty=trust.uncertainty,
            unidentified=unidentified(game, coefficients, recent, trust.identified, self.freedom),
            memory=self.pack(),
        )

    def _maximise(self, game: Game, point: Point, batch: Batch, iterations: int, seed: int | None) -> Tensor:
        """Bounds are met by holding the coefficients that press against them."""
        freedom, start = self.freedom, point.coefficients.clamp(self.freedom.lower, self.freedom.upper)
        held = ((start == freedom.lower) | (start == freedom.upper)) & ~freedom.fixed
        for turn in itertools.count():
            prior = Prior(game, freedom.holding(held, start), self.scale_source)
            update = self._update(game, batch, prior, point._replace(coefficients=start))
            if iterations == 1:
                prior.pull(update.point)  # a new prior learns how widely each block scatters
                update.damping = STEADY_DAMPING
            update.run(iterations)
            found, self.shared = update.point
            bounded, previous = found.clamp(freedom.lower, freedom.upper), held
            if held.any() and turn == 0:
                push = freedom.average(update.latest[0].score_at(found))
                held = held & torch.where(start == freedom.lower, push <= 0, push >= 0)
            held, start = held | (bounded != found), torch.where(bounded != found, bounded, start)
            if torch.equal(held, previous):
                break
        if seed is not None:
            # A single step is archived as linearised before it, where the Jacobian owes nothing to the batch's noise.
            evidence, jacobian, misfit = update.latest if iterations == 1 else update.linearise()
            archive = Archive(evidence._asdict(), list(batch.outcomes), score_rows(update, jacobian, misfit))
            self.archive = archive.after(self.archive, seed) if self.archive else archive
            self.archive = self.archive.scale_free(game) if self._scale_free() else self.archive
        return bounded

    def _update(self, game: Game, batch: Batch, prior: Prior, point: Point) -> _Update:
        if self.archive is None:
            return _Update(game, batch, prior, point)
        earlier = self.archive.about(list(batch.outcomes))
        if set(batch.outcomes) <= set(self.archive.outcomes):
            return _Update(game, batch, prior, point, earlier)
        update = _Update(game, batch, prior, point)  # the archive has no noise level for a new outcome to start from
        update.earlier = earlier
        return update

    def _scale_free(self) -> bool:
        """Whether there is an archive, and nothing has given it a unit of utility."""
        return bool(self.archive and not self.archive.outcomes and not self.freedom.lower[self.freedom.fixed].any())
