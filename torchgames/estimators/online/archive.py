"""What is kept of the periods that are gone: an information matrix, a score, and a sketch of that score's noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgames.estimators.likelihood.refine import Evidence
from torchgames.estimators.online.entry import Growth
from torchgames.games.base import Game
from torchgames.solvers.jacobian import DENSE_COEFFICIENTS

SKETCH_ROWS = 240


class Archive(NamedTuple):
    """Its fields are entries of `Fit.memory`.

    Attributes:
        evidence: the fields of an `Evidence`.
        outcomes: whose noise it describes, after the action's.
        score_rows: R [rows, coefficients], such that RᵀR estimates the covariance of its score.
    """

    evidence: dict[str, Tensor]
    outcomes: list[str]
    score_rows: Tensor

    def about(self, outcomes: Sequence[str]) -> Evidence:
        """The evidence, with the noise of the action and of these outcomes."""
        noise = {}
        for name in ("squares", "counts"):
            known = self._noise(name)
            noise[name] = torch.cat([known.get(kind, 0 * known[""]) for kind in ["", *outcomes]])
        return Evidence(**self.evidence | noise)

    def after(self, earlier: Archive, seed: int) -> Archive:
        """Take over what `evidence` has not absorbed of an earlier archive: its rows, and other outcomes' noise."""
        outcomes = list(dict.fromkeys([*earlier.outcomes, *self.outcomes]))
        noise = {}
        for name in ("squares", "counts"):
            known = earlier._noise(name) | self._noise(name)
            noise[name] = torch.cat([known[kind] for kind in ["", *outcomes]])
        return Archive(self.evidence | noise, outcomes, _sketched(earlier.score_rows, self.score_rows, seed))

    def scale_free(self, game: Game) -> Archive:
        """Without any pull on the scale of utility, of which play alone says nothing.

        A sum of quadratics has such a pull, as they disagree less when all coefficients shrink. Left in, it adds up
        to a collapse.
        """
        origin, score = self.evidence["origin"], self.evidence["score"]
        gauge = game.positive / game.centre.where(game.positive, 1.0)
        return self._replace(evidence=self.evidence | {"score": score - gauge * (score @ origin) / (gauge @ origin)})

    def discounted(self, factor: float) -> Archive:
        """With the weight of every period multiplied."""
        evidence = {name: part if name == "origin" else factor * part for name, part in self.evidence.items()}
        return Archive(evidence, self.outcomes, factor * self.score_rows)

    def rescaled(self, factor: float) -> Archive:
        """For coefficients that are `factor` times as large."""
        origin, gram, score = (self.evidence[name] for name in ("origin", "gram", "score"))
        changed = {"origin": origin * factor, "gram": gram / factor**2, "score": score / factor}
        return Archive(self.evidence | changed, self.outcomes, self.score_rows / factor)

    def grown(self, growth: Growth) -> Archive:
        """With newcomers, of whom it says nothing."""
        origin, gram, score, *noise = Evidence(**self.evidence)
        if (size := len(growth.game.centre)) > DENSE_COEFFICIENTS:  # a sparse matrix can be added to either kind
            gram = gram.to_sparse().coalesce()
            indices = growth.position[gram.indices()]
            gram = torch.sparse_coo_tensor(indices, gram.values(), (size, size), check_invariants=True).coalesce()
        else:
            gram = growth.embed(growth.embed(gram).T)
        before, after = len(growth.smaller.owner), len(growth.game.owner)
        squares, counts = (pad(values.view(-1, before), (0, after - before)).flatten() for values in noise)
        evidence = Evidence(growth.typical(origin), gram, growth.embed(score), squares, counts)
        return Archive(evidence._asdict(), self.outcomes, growth.embed(self.score_rows))

    def _noise(self, name: str) -> dict[str, Tensor]:
        return dict(zip(["", *self.outcomes], self.evidence[name].chunk(1 + len(self.outcomes)), strict=True))


def _sketched(sketch: Tensor, rows: Tensor, seed: int) -> Tensor:
    """Add each row, with a random sign, to a random row of the sketch. On average that adds rowsᵀ rows to RᵀR."""
    generator, size = torch.Generator().manual_seed(seed), max(SKETCH_ROWS, len(sketch))
    slots = torch.randperm(max(size, len(rows)), generator=generator)[: len(rows)] % size
    signs = 2 * torch.randint(2, (len(rows), 1), generator=generator).to(rows) - 1
    return pad(sketch, (0, 0, 0, size - len(sketch))).index_add(0, slots.to(rows.device), signs * rows)
