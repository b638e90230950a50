"""Linear markets: their affine forms and their equilibria. Arrays are [periods, links] unless noted."""

from __future__ import annotations

from collections.abc import Iterable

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


def supply(action: np.ndarray, market: np.ndarray) -> np.ndarray:
    """For each link, its market's total Q."""
    _supply.in_parts(len(action), action.size, action, market, result := np.empty(action.shape))
    return result


def evaluate(terms: np.ndarray, factors: np.ndarray, regressors: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
    """The parts [3, periods, links] of an affine form. Each term adds factor · coefficient · regressor to one.

    Args:
        terms: the part, the slot and the regressor of each, [terms, 3].
        regressors: [regressors, periods, links].
        by_slot: each link's coefficients, [slots, links].
    """
    parts = np.zeros((3, *regressors.shape[1:]))
    _evaluate.in_parts(parts.shape[1], parts.size, terms, factors, regressors, by_slot, parts)
    return parts


def add_derivatives(
    form: tuple[np.ndarray, ...],
    action: np.ndarray,
    total: np.ndarray,
    weight: np.ndarray,
    direct: np.ndarray,
    kind: int,
) -> None:
    """Add weight · d form / d coefficient, at this action and total, to direct[:, kind] [periods, slots, links]."""
    _add_derivatives.in_parts(len(action), action.size, *form, action, total, weight, direct, kind)


def responses(
    conditions: np.ndarray, action: np.ndarray, upper: np.ndarray, leak: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each action is between its bounds, and how it follows its margin: (1, or `leak` at a bound) / stiffness.

    It also writes crowding times that response to pull[:, 0].
    """
    found = np.empty(action.shape), np.empty(action.shape)
    _responses.in_parts(len(action), action.size, conditions, action, upper, leak, pull, *found)
    return found


def clear(
    conditions: Iterable[np.ndarray], lower: np.ndarray, upper: np.ndarray, members: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve x = clip((margin − crowding · Q) / stiffness) by Newton's method on each Q, guarded by bisection.

    Returns:
        x, what the clipping cuts off, and each period's residual. That is infinite unless every stiffness is positive,
        and every market's total rises more slowly than Q, which makes the equilibrium unique.
    """
    found = np.empty(upper.shape), np.empty(upper.shape), np.zeros(len(upper))
    _clear.in_parts(len(upper), upper.size, *conditions, lower, upper, *members, *found)
    return found


@kernel
def _supply(action: np.ndarray, market: np.ndarray, result: np.ndarray, first: int, last: int) -> None:
    totals = np.zeros(len(market))
    for t in range(first, last):
        for link in range(len(market)):
            totals[link] = 0.0
        for link in range(len(market)):
            totals[market[link]] += action[t, link]
        for link in range(len(market)):
            result[t, link] = totals[market[link]]


@kernel
def _evaluate(
    terms: np.ndarray,
    factors: np.ndarray,
    regressors: np.ndarray,
    by_slot: np.ndarray,
    parts: np.ndarray,
    first: int,
    last: int,
) -> None:
    for t in range(first, last):
        for term in range(len(terms)):
            part, slot, column, factor = terms[term, 0], terms[term, 1], terms[term, 2], factors[term]
            for link in range(parts.shape[2]):
                coefficient = 1.0 if slot == NONE else by_slot[slot, link]
                parts[part, t, link] += factor * coefficient * (1.0 if column == NONE else regressors[column, t, link])


@kernel
def _add_derivatives(
    terms: np.ndarray,
    factors: np.ndarray,
    regressors: np.ndarray,
    action: np.ndarray,
    total: np.ndarray,
    weight: np.ndarray,
    direct: np.ndarray,
    kind: int,
    first: int,
    last: int,
) -> None:
    for t in range(first, last):
        for term in range(len(terms)):
            part, slot, column = terms[term, 0], terms[term, 1], terms[term, 2]
            factor = factors[term] if part == LEVEL else -factors[term]
            for link in range(action.shape[1] * (slot != NONE)):
                value = factor * weight[t, link] * (1.0 if column == NONE else regressors[column, t, link])
                variable = 1.0 if part == LEVEL else action[t, link] if part == OWN else total[t, link]
                direct[t, kind, slot, link] += value * variable


@kernel
def _responses(
    conditions: np.ndarray,
    action: np.ndarray,
    upper: np.ndarray,
    leak: np.ndarray,
    pull: np.ndarray,
    free: np.ndarray,
    response: np.ndarray,
    first: int,
    last: int,
) -> None:
    for t in range(first, last):
        for link in range(action.shape[1]):
            free[t, link] = (action[t, link] > 0) & (action[t, link] < upper[t, link])
            response[t, link] = (1.0 if free[t, link] else leak[t, link]) / conditions[OWN, t, link]
            pull[t, 0, link] = conditions[TOTAL, t, link] * response[t, link]


@kernel
def _clear(
    margin: np.ndarray,
    stiffness: np.ndarray,
    crowding: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    links: np.ndarray,
    starts: np.ndarray,
    action: np.ndarray,
    excess: np.ndarray,
    residual: np.ndarray,
    first: int,
    last: int,
) -> None:
    own = np.zeros((len(links), 4))  # of one market's links
    for t in range(first, last):
        for market in range(len(starts) - 1):
            start, count = starts[market], starts[market + 1] - starts[market]
            size, unbounded, damping, push, regular = 0.0, 0.0, 1.0, 0.0, True
            for i in range(count):
                link = np.uint64(links[start + i])
                low, high = lower[t, link], upper[t, link]
                reach, slope = margin[t, link] / stiffness[t, link], -crowding[t, link] / stiffness[t, link]
                regular &= (stiffness[t, link] > 0) & (abs(reach + slope) < np.inf) & (low <= high)
                reach, slope = (reach, slope) if low < high else (low, 0.0)
                own[i, 0], own[i, 1], own[i, 2], own[i, 3] = reach, slope, low, high
                size, unbounded = size + clip(reach, low, high), unbounded + clip(reach, 0.0, np.inf)
                damping, push = damping - clip(slope, -np.inf, 0.0), push + clip(slope, 0.0, np.inf)
            total, low, high, gap = min(unbounded / damping, size), -np.inf, np.inf, 0.0
            for iteration in range(MAX_STEPS):
                gap, rise = -total, 0.0
                for i in range(count):
                    wanted = own[i, 0] + own[i, 1] * total
                    played = clip(wanted, own[i, 2], own[i, 3])
                    gap, rise = gap + played, rise + own[i, 1] * (played == wanted)
                if not min(abs(gap), (high - low) * (1 - rise)) > TOLERANCE * abs(total) * (1 - rise):
                    break
                if iteration >= UNGUARDED_STEPS:
                    low, high = (total, high) if gap > 0 else (low, total)
                newton = total + gap / (1 - rise)
                total = newton if low < newton < high else (low + high) / 2
            for i in range(count):
                link, wanted = np.uint64(links[start + i]), own[i, 0] + own[i, 1] * total
                action[t, link] = clip(wanted, own[i, 2], own[i, 3])
                excess[t, link] = wanted - action[t, link]
            error = abs(gap) / max(abs(size), 1e-300)
            residual[t] = max(residual[t], error if regular and push < 1 and error < np.inf else np.inf)


@kernel
def clip(value: float, low: float, high: float) -> float:
    """In a form that needs no branches, and keeps NaN."""
    value = low if value < low else value
    return high if value > high else value
