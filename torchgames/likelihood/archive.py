"""What is kept of periods that are gone: their loss, their residuals, and a sketch of the noise in their score."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgames.games.base import Game
from torchgames.likelihood.coupling import Dependence
from torchgames.likelihood.covariance import score_rows
from torchgames.likelihood.objective import Quadratic, Residuals
from torchgames.likelihood.posterior import Estimate, Past
from torchgames.likelihood.prior import ScaleSource
from torchgames.likelihood.restrictions import Constraints

SKETCH_ROWS = 240
ACTION = ""  # the kind of response that is no outcome


class Archive(NamedTuple):
    """Its size does not grow with the periods.

    Attributes:
        residuals: by kind of response, the squares above the counts, [2, actions].
        score_rows: R [rows, coefficients], such that RᵀR estimates the covariance of the loss's score.
    """

    loss: Quadratic
    residuals: dict[str, Tensor]
    score_rows: Tensor

    @classmethod
    def of(cls, estimate: Estimate) -> Archive:
        """With the loss and residuals of the estimate's past, but not its rows."""
        kinds = [ACTION, *estimate.likelihood.batch.outcomes]
        return cls(estimate.linearised[0], _by_kind(estimate.residuals, kinds), score_rows(estimate))

    @property
    def outcomes(self) -> list[str]:
        return list(self.residuals)[1:]

    def past(self, outcomes: Sequence[str]) -> Past:
        """For a likelihood of the actions and these outcomes."""
        parts = [self.residuals.get(kind, 0 * self.residuals[ACTION]) for kind in [ACTION, *outcomes]]
        return Past(self.loss, Residuals(*torch.cat(parts, 1)))

    def after(self, earlier: Archive, seed: int) -> Archive:
        """Take over what is not yet absorbed of an earlier archive: its rows, and other outcomes' residuals."""
        rows = _sketched(earlier.score_rows, self.score_rows, seed)
        return Archive(self.loss, earlier.residuals | self.residuals, rows)

    def scale_free(self, game: Game) -> Archive:
        """Without any pull on the scale of utility, of which play alone says nothing.

        A sum of quadratics has such a pull, as they disagree less when all coefficients shrink. Left in, it adds up
        to a collapse.
        """
        origin, _, score = self.loss
        gauge = game.positive / game.centre.where(game.positive, 1.0)
        return self._replace(loss=self.loss._replace(score=score - gauge * (score @ origin) / (gauge @ origin)))

    def discounted(self, factor: float) -> Archive:
        """With the weight of every period multiplied."""
        residuals = {kind: factor * sums for kind, sums in self.residuals.items()}
        return Archive(self.loss.discounted(factor), residuals, factor * self.score_rows)

    def rescaled(self, factor: float) -> Archive:
        """For coefficients that are `factor` times as large."""
        origin, information, score = self.loss
        loss = Quadratic(origin * factor, information / factor**2, score / factor)
        return Archive(loss, self.residuals, self.score_rows / factor)


@dataclass
class Memory:
    """All that the likelihood needs to go on from a fit. `scale_source` and `shared` are those of the prior."""

    constraints: Constraints
    scale_source: ScaleSource = "none"
    shared: Tensor | None = None
    archive: Archive | None = None
    dependence: Dependence = field(default_factory=Dependence)

    def stored(self) -> dict[str, Any]:
        """As `Fit.memory` and checkpoints have it. These keys are part of the format."""
        constraints = self.constraints.stored()
        stored: dict[str, Any] = {"freedom": constraints, "scale_source": self.scale_source, "shared": self.shared}
        stored |= {"persistence": self.dependence.persistence, "reliability": self.dependence.reliability}
        if (archive := self.archive) is None:
            return stored
        (origin, information, score), (squares, counts) = archive.past(archive.outcomes)
        evidence = {"origin": origin, "gram": information, "score": score, "squares": squares, "counts": counts}
        return stored | {"evidence": evidence, "outcomes": archive.outcomes, "score_rows": archive.score_rows}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        constraints, archive = Constraints.restored(stored["freedom"]), None
        if evidence := stored.get("evidence"):
            residuals = _by_kind(Residuals(evidence["squares"], evidence["counts"]), [ACTION, *stored["outcomes"]])
            loss = Quadratic(evidence["origin"], evidence["gram"], evidence["score"])
            archive = Archive(loss, residuals, stored["score_rows"])
        dependence = Dependence(stored.get("persistence", 0.0), stored.get("reliability", 0.0))
        return cls(constraints, stored["scale_source"], stored["shared"], archive, dependence)


def _by_kind(residuals: Residuals, kinds: Sequence[str]) -> dict[str, Tensor]:
    return dict(zip(kinds, torch.stack(residuals).chunk(len(kinds), 1), strict=True))


def _sketched(sketch: Tensor, rows: Tensor, seed: int) -> Tensor:
    """A CountSketch: each row goes, with a random sign, to a random row. On average that adds rowsᵀ rows to RᵀR."""
    generator, size = torch.Generator().manual_seed(seed), max(SKETCH_ROWS, len(sketch))
    slots = torch.randperm(max(size, len(rows)), generator=generator)[: len(rows)] % size
    signs = 2 * torch.randint(2, (len(rows), 1), generator=generator).to(rows) - 1
    return pad(sketch, (0, 0, 0, size - len(sketch))).index_add(0, slots.to(rows.device), signs * rows)
