"""The variance of a sum over rows whose shocks may be related within a product, a market or a run of periods."""

from __future__ import annotations

import torch
from torch import Tensor

RUNS = 20  # of periods; also the fewest clusters whose variance is steady enough to use


class Clusters:
    """Which rows are related is not known, so each variance is the largest of several (Angrist and Pischke, 2009).

    Args:
        period, link, market: of each row, [rows].
        unknowns: how many coefficients the residuals were fitted with.
    """

    def __init__(self, period: Tensor, link: Tensor, market: Tensor, unknowns: int) -> None:
        rows, periods = len(period), int(period.max()) + 1
        self.run = period * min(RUNS, periods) // periods
        shrinkage = rows / max(rows - unknowns, 1)
        self.ways = [(torch.arange(rows, device=period.device), rows, shrinkage)]
        # Effects take nothing from the sum over a cluster that holds all of their rows.
        for keys, factor in ((market * periods + period, shrinkage), (self.run, shrinkage), (link, 1), (market, 1)):
            distinct, number = keys.unique(return_inverse=True)
            if RUNS <= (count := len(distinct)) < rows:
                self.ways.append((number, count, factor * count / (count - 1)))

    def covariances(self, terms: Tensor) -> Tensor:
        """Of the sum of terms [rows, k], under each way to cluster: [ways, k, k]."""
        found = []
        for number, count, factor in self.ways:
            sums = terms.new_zeros(count, terms.shape[1]).index_add_(0, number, terms)
            found.append(factor * sums.T @ sums)
        return torch.stack(found)

    def covariance(self, terms: Tensor) -> Tensor:
        """The largest variances, with the mean correlations, [k, k]."""
        each = self.covariances(terms)
        variances = each.diagonal(dim1=1, dim2=2)
        stretch = (variances.amax(0) / variances.mean(0)).nan_to_num().sqrt()
        return each.mean(0) * stretch * stretch[:, None]
