"""Scores and the information matrix of an aggregative game, with the arrays of `AggregativeJacobian`.

Market m has the links[starts[m] : starts[m + 1]].
"""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernel

PERIODS_AT_ONCE = 32  # few enough to stay in the cache while a large market's block passes through it


@kernel
def add_scores(
    direct: np.ndarray,
    pull: np.ndarray,
    counted: np.ndarray,
    market: np.ndarray,
    slots: np.ndarray,
    residual: np.ndarray,
    cluster: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add J_tᵀ r_t to totals[n, cluster[t]], for each of n residuals [n, periods, responses]."""
    periods, kinds, _, links = direct.shape
    damping, through, force = np.zeros(links), np.zeros(links), np.zeros(links)
    for n in range(len(residual)):
        for t in range(periods):
            for link in range(links):
                damping[link], through[link] = 1.0, 0.0
            for link in range(links):
                damping[market[link]] += counted[t, link] * pull[t, 0, link]
                for kind in range(kinds):
                    through[market[link]] += residual[n, t, kind * links + link] * pull[t, kind, link]
            for kind in range(kinds):
                for link in range(links):
                    force[link] = residual[n, t, kind * links + link]
                    if kind == 0:
                        force[link] -= through[market[link]] * counted[t, link] / damping[market[link]]
                for slot in range(len(slots)):
                    for link in range(links):
                        totals[n, cluster[t], slots[slot, link]] += force[link] * direct[t, kind, slot, link]


@kernel
def add_gram(
    direct: np.ndarray,
    pull: np.ndarray,
    counted: np.ndarray,
    weight: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    local: np.ndarray,
    target: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Add Σ_t J_tᵀ diag(w_t) J_t to `entries`, one square block for each market.

    Args:
        weight: [periods, responses].
        widths: the number of coefficients in each market's block.
        local: the place of each link's coefficients in its market's block, [slots, links].
        target: where in `entries` each entry of each block belongs, row by row.
    """
    periods, kinds, slots, count = direct.shape
    widest, done = 0, 0
    for width in widths:
        widest = max(widest, width)
    block = np.zeros((widest, widest))
    u, v = np.zeros((PERIODS_AT_ONCE, widest)), np.zeros((PERIODS_AT_ONCE, widest))
    for market in range(len(widths)):
        width, members, waiting = widths[market], range(starts[market], starts[market + 1]), 0
        for t in range(periods):
            # With v = dQ and u = Σ w pull (pull v / 2 − direct), a market adds u vᵀ + v uᵀ to the links' own terms.
            damping, stiffness = 1.0, 0.0
            for member in members:
                link = links[member]
                damping += counted[t, link] * pull[t, 0, link]
                for kind in range(kinds):
                    stiffness += weight[t, kind * count + link] * pull[t, kind, link] ** 2 / 2
            for i in range(width):
                u[waiting, i], v[waiting, i] = 0.0, 0.0
            for member in members:
                link = links[member]
                share = counted[t, link] / damping
                if share:
                    for slot in range(slots):
                        v[waiting, local[slot, link]] += share * direct[t, 0, slot, link]
                        u[waiting, local[slot, link]] += share * direct[t, 0, slot, link] * stiffness
                for kind in range(kinds):
                    for slot in range(slots):
                        weighted = weight[t, kind * count + link] * direct[t, kind, slot, link]
                        if weighted:
                            i = local[slot, link]
                            u[waiting, i] -= weighted * pull[t, kind, link]
                            block[i, i] += weighted * direct[t, kind, slot, link] / 2
                            for other in range(slot):
                                block[i, local[other, link]] += weighted * direct[t, kind, other, link]
            waiting += 1
            if waiting == PERIODS_AT_ONCE or t == periods - 1:
                for i in range(width):
                    for row in range(waiting):
                        factor = v[row, i]
                        if factor:
                            for j in range(width):
                                block[i, j] += factor * u[row, j]
                waiting = 0
        for i in range(width):
            for j in range(width):
                entries[target[done + i * width + j]] += block[i, j] + block[j, i]
        for i in range(width):
            for j in range(width):
                block[i, j] = 0.0
        done += width * width
