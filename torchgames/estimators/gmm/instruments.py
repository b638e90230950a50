"""Linear instrumental variables, with the exogenous regressors already partialled out of everything."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchgames.estimators.gmm.clusters import Clusters
from torchgames.estimators.gmm.regression import COLLINEAR, orthonormal, side_by_side

STRONG = 10.0  # the F statistic below which instruments count as weak (Staiger and Stock, 1997)
LARGEST_F = 1e9
NAMES_SHOWN = 3


class Instruments:
    """Those of the `columns` [rows] of which a regression leaves a `residual`: their `names`, and a `basis`."""

    def __init__(self, columns: Mapping[str, Tensor], residual: Callable[[Tensor], Tensor], clusters: Clusters) -> None:
        given = side_by_side(list(columns.values()), clusters.run.double())
        self.basis, kept = orthonormal(residual(given), given.norm(dim=0))
        self.names, self.clusters = [list(columns)[place] for place in kept], clusters

    def strength(self, regressors: Tensor) -> list[float]:
        """For each of the regressors [rows, k], the effective F statistic of Montiel Olea and Pflueger (2013).

        With several, it is of the part that the others do not explain (Sanderson and Windmeijer, 2016).
        """
        count, found = regressors.shape[1], []
        spare = len(self.names) - count + 1
        for place, own in enumerate(regressors.T):
            others = regressors[:, torch.arange(count) != place]
            own = own - others @ torch.linalg.pinv(self.basis.T @ others) @ (self.basis.T @ own)
            first_stage = self.basis.T @ own
            terms = self.basis * (own - self.basis @ first_stage)[:, None]
            noise = self.clusters.covariances(terms).diagonal(dim1=1, dim2=2).sum(1).max()
            statistic = float((first_stage.square().sum() / noise).nan_to_num()) * len(self.names)
            found.append(min(statistic / spare, LARGEST_F) if spare > 0 else 0.0)
        return found

    def combined(self, response: Tensor, regressors: Tensor, steps: int) -> Tensor:
        """An instrument per regressor, [rows, k], with which `solve` is one-step or two-step GMM (Hansen, 1982)."""
        first_stage = self.basis.T @ regressors
        fitted = self.basis @ first_stage
        residual = response - regressors @ solve(fitted, response, regressors)
        if steps == 1 or residual.norm() <= COLLINEAR * response.norm():
            return fitted
        terms = self.basis * residual[:, None]
        terms = terms - terms.mean(0)
        return self.basis @ torch.linalg.pinv(terms.T @ terms, hermitian=True) @ first_stage


def listed(names: list[str]) -> str:
    return ", ".join(names[:NAMES_SHOWN]) + f" and {len(names) - NAMES_SHOWN} more" * (len(names) > NAMES_SHOWN)


def solve(instruments: Tensor, response: Tensor, regressors: Tensor) -> Tensor:
    """The coefficients [k] that leave a residual orthogonal to the instruments [rows, k]."""
    instruments = instruments / instruments.norm(dim=0).clamp(min=torch.finfo(instruments.dtype).tiny)
    size = regressors.norm(dim=0).clamp(min=torch.finfo(regressors.dtype).tiny)
    return torch.linalg.pinv(instruments.T @ (regressors / size)) @ (instruments.T @ response) / size
