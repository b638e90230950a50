"""Linear markets: their affine forms and their equilibria. Arrays are [periods, links] unless noted."""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernel

LEVEL, OWN, TOTAL = range(3)  # the parts of an affine form, level − own · x − total · Q
NONE = -1  # in place of a term's slot or regressor, a factor of one
TOLERANCE, UNGUARDED_STEPS, MAX_STEPS = 64 * np.finfo(float).eps, 5, 200
CONVERGED = np.finfo(float).eps ** 0.5  # the largest residual to accept


@kernel
def members_of(market: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(links, starts) such that market m has links[starts[m] : starts[m + 1]], by counting sort."""
    count = 0
    for number in market:
        count = max(count, number + 1)
    links, starts = np.zeros(len(market), np.int64), np.zeros(count + 2, np.int64)
    for number in market:
        starts[number + 2] += 1
    for number in range(count):
        starts[number + 2] += starts[number + 1]
    for link in range(len(market)):
        links[starts[market[link] + 1]] = link
        starts[market[link] + 1] += 1
    return links, starts[:-1]


@kernel
def supply(action: np.ndarray, market: np.ndarray) -> np.ndarray:
    """For each link, its market's total Q."""
    result, totals = np.zeros(action.shape), np.zeros(len(market))
    for t in range(len(action)):
        for link in range(len(market)):
            totals[link] = 0.0
        for link in range(len(market)):
            totals[market[link]] += action[t, link]
        for link in range(len(market)):
            result[t, link] = totals[market[link]]
    return result


@kernel
def evaluate(terms: np.ndarray, factors: np.ndarray, regressors: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
    """The parts [3, periods, links] of an affine form. Each term adds factor · coefficient · regressor to one.

    Args:
        terms: the part, the slot and the regressor of each, [terms, 3].
        regressors: [regressors, periods, links].
        by_slot: each link's coefficients, [slots, links].
    """
    _, periods, links = regressors.shape
    parts = np.zeros((3, periods, links))
    for t in range(periods):
        for term in range(len(terms)):
            part, slot, column, factor = terms[term, 0], terms[term, 1], terms[term, 2], factors[term]
            for link in range(links):
                coefficient = 1.0 if slot == NONE else by_slot[slot, link]
                parts[part, t, link] += factor * coefficient * (1.0 if column == NONE else regressors[column, t, link])
    return parts


@kernel
def add_derivatives(
    terms: np.ndarray,
    factors: np.ndarray,
    regressors: np.ndarray,
    action: np.ndarray,
    total: np.ndarray,
    weight: np.ndarray,
    direct: np.ndarray,
    kind: int,
) -> None:
    """Add weight · d form / d coefficient, at this action and total, to direct[:, kind] [periods, slots, links]."""
    for term in range(len(terms)):
        part, slot, column = terms[term, 0], terms[term, 1], terms[term, 2]
        if slot == NONE:
            continue
        factor, variable = factors[term] if part == LEVEL else -factors[term], action if part == OWN else total
        for t in range(len(action)):
            for link in range(action.shape[1]):
                value = factor * weight[t, link] * (1.0 if column == NONE else regressors[column, t, link])
                direct[t, kind, slot, link] += value if part == LEVEL else value * variable[t, link]


@kernel
def clear(
    margin: np.ndarray,
    stiffness: np.ndarray,
    crowding: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve x = clip((margin − crowding · Q) / stiffness) by Newton's method on each Q, guarded by bisection.

    Returns:
        x, what the clipping cuts off, and each period's residual. That is infinite unless every stiffness is positive,
        and every market's total rises more slowly than Q, which makes the equilibrium unique.
    """
    action, excess, residual = np.zeros(margin.shape), np.zeros(margin.shape), np.zeros(len(margin))
    reach, slope = np.zeros(len(links)), np.zeros(len(links))
    for t in range(len(margin)):
        for link in range(len(links)):
            reach[link], slope[link] = margin[t, link] / stiffness[t, link], -crowding[t, link] / stiffness[t, link]
        for market in range(len(starts) - 1):
            members = range(starts[market], starts[market + 1])
            size, unbounded, damping, push, regular = 0.0, 0.0, 1.0, 0.0, True
            for member in members:
                link = links[member]
                regular &= (stiffness[t, link] > 0) & (abs(reach[link] + slope[link]) < np.inf)
                regular &= lower[t, link] <= upper[t, link]
                size += min(max(reach[link], lower[t, link]), upper[t, link])
                if lower[t, link] < upper[t, link]:
                    unbounded += max(reach[link], 0.0)
                    damping, push = damping - min(slope[link], 0.0), push + max(slope[link], 0.0)
            total, low, high, gap = min(unbounded / damping, size), -np.inf, np.inf, 0.0
            for iteration in range(MAX_STEPS):
                gap, rise = -total, 0.0
                for member in members:
                    link = links[member]
                    wanted = reach[link] + slope[link] * total
                    played = min(max(wanted, lower[t, link]), upper[t, link])
                    movable = lower[t, link] < upper[t, link]
                    action[t, link], excess[t, link] = played, (wanted - played) * movable
                    gap, rise = gap + played, rise + slope[link] * ((played == wanted) & movable)
                step = gap / (1 - rise)
                if not min(abs(step), high - low) > TOLERANCE * abs(total):
                    break
                if iteration >= UNGUARDED_STEPS:
                    low, high = (total, high) if step > 0 else (low, total)
                total = total + step if low < total + step < high else (low + high) / 2
            error = abs(gap) / max(abs(size), 1e-300)
            residual[t] = max(residual[t], error if regular and push < 1 and error < np.inf else np.inf)
    return action, excess, residual
