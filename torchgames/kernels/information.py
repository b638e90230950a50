"""Scores and the information matrix of an aggregative game, with the arrays of `AggregativeJacobian`.

Market m has the links[starts[m] : starts[m + 1]].
"""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import inner_loop, kernel

PERIODS_AT_ONCE = 64  # few enough for a market's numbers to stay in the cache
WEIGHT, COUNTED, PULL, DIRECT = range(4)  # the rows that are gathered for each response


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
def gram(
    direct: np.ndarray,
    pull: np.ndarray,
    counted: np.ndarray,
    weight: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
    widths: np.ndarray,
    local: np.ndarray,
    blocks: np.ndarray,
    first_market: int,
    last_market: int,
) -> None:
    """Fill `blocks` with Σ_t J_tᵀ diag(w_t) J_t: one square block for each market, row by row.

    Args:
        weight: [periods, responses].
        widths: the number of coefficients in each market's block.
        local: the place of each link's coefficients in its market's block, [slots, links].
    """
    periods, kinds, slots, count = direct.shape
    widest, most, done, length = 0, 0, 0, min(periods, PERIODS_AT_ONCE)
    for market in range(len(widths)):
        widest, most = max(widest, widths[market]), max(most, starts[market + 1] - starts[market])
        done += widths[market] ** 2 * (market < first_market)
    block, work = np.zeros((widest, widest)), np.zeros((2, widest + 1, length))
    rows, places = np.zeros((most * kinds, DIRECT + slots, length)), np.zeros((most * kinds, slots), np.int64)
    for market in range(first_market, last_market):
        width = widths[market]
        for first in range(0, periods, length):
            span, used = min(length, periods - first), 0
            for member in range(starts[market], starts[market + 1]):
                link = links[member]
                for kind in range(kinds):
                    matters = False
                    for t in range(span):
                        rows[used, WEIGHT, t] = weight[first + t, kind * count + link]
                        rows[used, COUNTED, t] = counted[first + t, link] if kind == 0 else 0.0
                        matters |= (rows[used, WEIGHT, t] != 0) | (rows[used, COUNTED, t] != 0)
                    for t in range(span * matters):
                        rows[used, PULL, t] = pull[first + t, kind, link]
                        for slot in range(slots):
                            rows[used, DIRECT + slot, t] = direct[first + t, kind, slot, link]
                    for slot in range(slots):
                        places[used, slot] = local[slot, link]
                    used += matters
            _add_block(rows[:used], places, span, width, work, block)
        for i in range(width):
            for j in range(width):
                blocks[done + i * width + j] = block[i, j] + block[j, i]
        for i in range(width):
            for j in range(width):
                block[i, j] = 0.0
        done += width * width


@inner_loop
def _add_block(
    rows: np.ndarray, places: np.ndarray, span: int, width: int, work: np.ndarray, block: np.ndarray
) -> None:
    """Add B, such that B + Bᵀ is one market's matrix over `span` periods, from its responses' `rows`.

    With v = dQ and u = Σ w pull (pull v / 2 − direct), a market adds u vᵀ + v uᵀ to the links' own terms.
    """
    u, v, damping, stiffness = work[0], work[1], work[0, width], work[1, width]
    for i in range(width + 1):
        for t in range(span):
            u[i, t], v[i, t] = 0.0, 0.0
    for response in range(len(rows)):
        row = rows[response]
        for t in range(span):
            damping[t] += row[COUNTED, t] * row[PULL, t]
            stiffness[t] += row[WEIGHT, t] * row[PULL, t] * row[PULL, t]
        for slot in range(places.shape[1]):
            i, own = places[response, slot], row[DIRECT + slot]
            for t in range(span):
                v[i, t] += row[COUNTED, t] * own[t]
                u[i, t] -= row[WEIGHT, t] * row[PULL, t] * own[t]
            for other in range(slot + 1):
                total = 0.0
                for t in range(span):
                    total += row[WEIGHT, t] * own[t] * row[DIRECT + other, t]
                block[i, places[response, other]] += total / 2 if other == slot else total
    for i in range(width):
        moves = False
        for t in range(span):
            v[i, t] /= 1 + damping[t]
            u[i, t] += stiffness[t] / 2 * v[i, t]
            moves |= (u[i, t] != 0) | (v[i, t] != 0)
        for j in range((i + 1) * moves):
            total = 0.0
            for t in range(span):
                total += u[i, t] * v[j, t] + v[i, t] * u[j, t]
            block[i, j] += total / 2 if j == i else total
