"""The likelihood estimator in recursive form: Gauss-Newton on the periods at hand and the archive of the others."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgames.data.batch import Batch
from torchgames.estimators.online import window
from torchgames.estimators.online.gradient import descended
from torchgames.estimators.start import WARM_UP_STEPS, first_guess
from torchgames.estimators.verdicts import likelihood_fit
from torchgames.forecasting.clock import Clock
from torchgames.forecasting.history import History
from torchgames.games.base import Game
from torchgames.games.growth import Growth
from torchgames.likelihood.archive import Archive, Memory
from torchgames.likelihood.coupling import Coupling, Dependence
from torchgames.likelihood.noise import FLOOR
from torchgames.likelihood.objective import Likelihood, Quadratic
from torchgames.likelihood.outliers import typical_size, winsorised_batch
from torchgames.likelihood.posterior import Estimate, Mode, maximise
from torchgames.likelihood.prior import Point, Prior
from torchgames.likelihood.restrictions import Constraints
from torchgames.model import InverseGame
from torchgames.results.fit import Fit
from torchgames.solvers.active_set import within_bounds
from torchgames.solvers.jacobian import DENSE_COEFFICIENTS

REFIT_ITERATIONS = 20
CLOCK = 64  # the periods that tell the usual distance between two
STEADY_DAMPING = 1e-9  # one block moves the estimate so little that its step needs next to none


class Recursive(Memory):
    """A memory that learns. Its methods archive the batch if given a `seed` to sketch it with."""

    method: ClassVar[str] = "likelihood"
    coupling: Coupling | None = None  # of the next batch

    @classmethod
    def cold(cls, game: Game) -> Recursive:
        return cls(Constraints.of(game))

    @classmethod
    def after(cls, fit: Fit) -> Recursive:
        return cls.restored(fit.memory)

    def lacks_unit(self, batch: Batch) -> bool:
        """Whether the batch has outcomes that give a unit to utility, and the archive has none."""
        return bool(batch.outcomes) and self._scale_free()

    def couple(self, game: Game, coefficients: Tensor, history: History, periods: int, review: int) -> None:
        """Prepare for the history's last `periods`, after looking for hidden shocks anew in the last `review`."""
        if review:
            self.dependence = Dependence.shown(game, coefficients, window.last(history.batch, review), self.dependence)
        if any(self.dependence) and len(history.batch.action) >= periods:
            batch = history.batch.take(slice(-periods - 1, None))
            gaps = torch.from_numpy(Clock.of(history.periods[-CLOCK:]).gaps(history.labels[-len(batch.action) :]))
            self.coupling = Coupling.of(self.dependence, game, coefficients, batch, gaps).take(slice(-periods, None))

    def refit(self, game: Game, start: Tensor, batch: Batch, free: Tensor, seed: int | None) -> Tensor:
        """Search widely: descent first, as Gauss-Newton cannot move an action that it predicts at a bound."""
        self.scale_source = "outcomes" if batch.outcomes else self.scale_source
        calm = winsorised_batch(game, batch)
        if free.all() or self.lacks_unit(batch):
            start = first_guess(game, batch, descended(game, game.centre, calm, WARM_UP_STEPS))
        else:
            start = descended(game, start, calm, WARM_UP_STEPS, free if free.any() else None)
        point = Prior(game, self.constraints, self.scale_source).locate(start)
        if self.archive and self._scale_free():
            ratios = point.coefficients / self.archive.loss.origin
            self.archive = self.archive.rescaled(float(ratios[game.positive].nanmedian()))
        return self._maximise(self._likelihood(game, batch), point, seed, steady=False)

    def step(self, game: Game, start: Tensor, batch: Batch, new: int, seed: int | None, fading: float) -> Tensor:
        """One step on the archive and on all of `batch`, in which a period counts `fading` times the next."""
        assert self.shared is not None
        likelihood = self._likelihood(game, batch)
        if fading < 1:
            likelihood.weights = fading ** torch.arange(len(batch.action)).flip(0).to(start)[:, None]
        return self._maximise(likelihood, Point(start, self.shared), seed, steady=True)

    def quietest(self, game: Game, recent: Batch) -> float:
        """The archive's noise scale relative to size, for the action or the outcome that has the least."""
        if self.archive is None:
            return 1.0
        known = [name for name in recent.outcomes if name in self.archive.outcomes]
        size = torch.stack([game.action_scale, *(typical_size(recent.outcomes[name]) for name in known)])
        squares, counts = self.archive.past(known).residuals
        relative = (squares / counts).sqrt().view_as(size) / size
        return max(float(relative.nanmedian(-1).values.nan_to_num(1.0).min()), FLOOR)

    def discount(self, factor: float) -> None:
        if self.archive and factor < 1:
            self.archive = self.archive.discounted(factor)

    def grow(self, growth: Growth) -> None:
        """Newcomers have no restrictions, and the archive says nothing of them."""
        self.constraints, position = self.constraints.grown(growth), growth.position
        if self.archive is None:
            return
        (origin, information, score), residuals, rows = self.archive
        if (size := len(growth.game.centre)) > DENSE_COEFFICIENTS:  # a sparse matrix can be added to either kind
            entries = information.to_sparse().coalesce()
            indices, values = position[entries.indices()], entries.values()
            information = torch.sparse_coo_tensor(indices, values, (size, size), check_invariants=True).coalesce()
        else:
            information = growth.embed(growth.embed(information).T)
        residuals = {kind: pad(sums, (0, len(growth.game.owner) - sums.shape[1])) for kind, sums in residuals.items()}
        loss = Quadratic(growth.typical(origin), information, growth.embed(score))
        self.archive = Archive(loss, residuals, growth.embed(rows))

    def conclude(self, game: Game, coefficients: Tensor, recent: Batch) -> Fit:
        """The fit, once every period is archived. If that has failed, it has no uncertainty."""
        if self.shared is None or self.archive is None:
            return Fit(InverseGame(game, start=coefficients), "likelihood")
        prior, point = Prior(game, self.constraints, self.scale_source), Point(coefficients, self.shared)
        return likelihood_fit(game, prior.widened(prior.deviation(point)), point, self, recent)

    def _maximise(self, likelihood: Likelihood, point: Point, seed: int | None, steady: bool) -> Tensor:
        game, constraints, modes = likelihood.game, self.constraints, list[Mode]()
        past = self.archive and self.archive.past(list(likelihood.batch.outcomes))
        first = point.coefficients.clamp(constraints.lower, constraints.upper)

        def minimise(start: Tensor, held: Tensor) -> Tensor:
            begin = point._replace(coefficients=start.where(held, first))
            prior = Prior(game, constraints.holding(held, start), self.scale_source)
            estimate = Estimate.at(likelihood, prior.widened(prior.deviation(begin)) if steady else prior, begin, past)
            modes[:] = [maximise(estimate, 1, STEADY_DAMPING) if steady else maximise(estimate, REFIT_ITERATIONS)]
            return modes[0].estimate.point.coefficients

        def descent() -> Tensor:
            return constraints.average(modes[0].previous.linearised[0].score_at(modes[0].estimate.point.coefficients))

        pressing = ((first == constraints.lower) | (first == constraints.upper)) & ~constraints.fixed
        found = within_bounds(minimise, descent, first, pressing, constraints.lower, constraints.upper)
        self.shared = modes[0].estimate.point.shared
        if seed is not None:
            # A single step is archived as linearised before it, where the Jacobian owes nothing to the batch's noise.
            archive = Archive.of(modes[0].previous if steady else modes[0].estimate)
            self.archive = archive.after(self.archive, seed) if self.archive else archive
            self.archive = self.archive.scale_free(game) if self._scale_free() else self.archive
        return found

    def _likelihood(self, game: Game, batch: Batch) -> Likelihood:
        coupling, self.coupling = self.coupling, None
        return Likelihood(game, batch, coupling=coupling)

    def _scale_free(self) -> bool:
        """Whether there is an archive, and nothing has given it a unit of utility."""
        known = self.constraints.lower[self.constraints.fixed].any()
        return bool(self.archive and not self.archive.outcomes and not known)
