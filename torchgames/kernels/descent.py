"""Mirror descent on a linear market's suboptimality loss. `solvers.mirror` explains the steps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchgames.kernels.compiling import inner_loop, kernel
from torchgames.kernels.markets import clip

OBSERVED, UPPER, RIVALS, SHIFTERS = range(4)  # the rows of a link's data
LEVEL, CURVATURE, CROWDING, EFFECTS = range(4)  # a link's parameters
TINY, HUGE, ROUNDING = np.finfo(float).tiny, np.finfo(float).max, np.finfo(float).eps ** 0.75
FLAT = TINY**0.5  # the least curvature


class AffineMap(NamedTuple):
    """y = offset, and then y[rows] += gains · x[columns]. The indices are unsigned, which makes them quicker."""

    offset: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, offset: np.ndarray, rows: np.ndarray, columns: np.ndarray, gains: np.ndarray) -> AffineMap:
        return cls(offset.ravel(), rows.ravel().astype(np.uint64), columns.ravel().astype(np.uint64), gains.ravel())


class Deviations(NamedTuple):
    """Playing y earns a link y (level + effects · shifters − crowding · rivals − curvature y / 2).

    Attributes:
        data: [links, rows, periods], with at least one shifter.
        parameters: from the game's coefficients to the links' parameters, [rows · links].
    """

    data: np.ndarray
    parameters: AffineMap


@kernel
def descend(
    deviations: Deviations,
    model: AffineMap,
    weights: np.ndarray,
    curved: int,
    steps: int,
    lr: float,
    first_distance: float,
    entropic: bool,
    averaged: bool,
) -> bool:
    """Move the weights in place. False if a gradient is not finite.

    Args:
        model: from the weights to the coefficients. It has no entries if they are the same.
        weights: one simplex of `curved` weights, and then one for each pair.
        first_distance: of the adaptive step, or zero for a constant step.
    """
    data, to_parameters = deviations
    size, simplices, plain = len(weights), 1 + (len(weights) - curved) // 2, len(model.gains) == 0
    start, average, gradient = np.zeros(size), np.zeros(size), np.zeros(size)
    coefficients = weights if plain else np.zeros(len(model.offset))
    by_coefficient = gradient if plain else np.zeros(len(model.offset))
    parameters, by_parameter = np.zeros(len(to_parameters.offset)), np.zeros(len(to_parameters.offset))
    by_link, gradient_by_link = parameters.reshape(-1, len(data)), by_parameter.reshape(-1, len(data))
    mass, state, scratch = np.zeros(simplices), np.zeros(2 * simplices), np.zeros(data.shape[2])
    for i in range(size):
        simplex = max((i - curved) // 2 + 1, 0)
        start[i], mass[simplex] = weights[i], mass[simplex] + weights[i]
        state[2 * simplex], state[2 * simplex + 1] = first_distance, TINY
    for step in range(1, steps + 1):
        if not plain:
            _apply(model, weights, coefficients)
        _apply(to_parameters, coefficients, parameters)
        _subgradient(data, by_link, gradient_by_link, scratch)
        _apply_transposed(to_parameters, by_parameter, by_coefficient)
        if not plain:
            _apply_transposed(model, by_coefficient, gradient)
        if not _clean(gradient, curved):
            return False
        for simplex in range(simplices):
            part = slice(curved + 2 * simplex - 2 if simplex else 0, curved + 2 * simplex)
            if first_distance:
                _normalise(weights[part], start[part], gradient[part], mass[simplex], state[2 * simplex :], entropic)
            if entropic:
                _exponentiate(weights[part], gradient[part], lr, mass[simplex])
            else:
                _project(weights[part], gradient[part], lr, mass[simplex])
        for i in range(size * averaged):
            average[i] += (weights[i] - average[i]) * (2 / (step + 1))
    for i in range(size * averaged):
        weights[i] = average[i]
    return True


@inner_loop
def _apply(affine: AffineMap, x: np.ndarray, y: np.ndarray) -> None:
    offset, rows, columns, gains = affine
    for i in range(len(y)):
        y[i] = offset[i]
    for entry in range(len(gains)):
        y[rows[entry]] += gains[entry] * x[columns[entry]]


@inner_loop
def _apply_transposed(affine: AffineMap, y: np.ndarray, x: np.ndarray) -> None:
    _, rows, columns, gains = affine
    for i in range(len(x)):
        x[i] = 0.0
    for entry in range(len(gains)):
        x[columns[entry]] += gains[entry] * y[rows[entry]]


@inner_loop
def _subgradient(data: np.ndarray, parameters: np.ndarray, gradient: np.ndarray, shift: np.ndarray) -> None:
    """Of the mean gain from best responses, by each parameter [rows, links]. It inverts the curvatures.

    Several shifters are summed into one `shift` [periods], so that the loop for the usual single one stays short.
    """
    links, rows, periods = data.shape
    mean, several = 1 / periods, rows > SHIFTERS + 1
    for link in range(links):
        parameters[CURVATURE, link] = 1 / (parameters[CURVATURE, link] if parameters[CURVATURE, link] > FLAT else FLAT)
    for link in range(links):
        own, give = data[link], parameters[CURVATURE, link]
        level, crowding = parameters[LEVEL, link] * give, parameters[CROWDING, link] * give
        shifter, effect = own[SHIFTERS], parameters[EFFECTS, link] * give
        if several:
            shifter, effect = shift, give
            for row in range(SHIFTERS, rows):
                for t in range(periods):
                    shift[t] = shift[t] * (row > SHIFTERS) + parameters[row, link] * own[row, t]
        moved, squares, crowded, shifted = 0.0, 0.0, 0.0, 0.0
        for t in range(periods):
            response = clip(level - crowding * own[RIVALS, t] + effect * shifter[t], 0.0, own[UPPER, t])
            change = response - own[OBSERVED, t]
            moved, squares = moved + change, squares + change * (response + own[OBSERVED, t])
            crowded, shifted = crowded + change * own[RIVALS, t], shifted + change * shifter[t]
        gradient[LEVEL, link], gradient[CURVATURE, link] = moved * mean, -squares * mean / 2
        gradient[CROWDING, link], gradient[EFFECTS, link] = -crowded * mean, shifted * mean
        for row in range(SHIFTERS, rows * several):
            shifted = 0.0
            for t in range(periods):
                response = clip(level - crowding * own[RIVALS, t] + effect * shifter[t], 0.0, own[UPPER, t])
                shifted += (response - own[OBSERVED, t]) * own[row, t]
            gradient[row, link] = shifted * mean


@inner_loop
def _clean(gradient: np.ndarray, curved: int) -> bool:
    """Zero what is mere rounding in the pairs' gradient, and tell whether all is finite."""
    finite, largest, pairs = True, 0.0, gradient[curved:]
    for i in range(len(gradient)):
        finite &= abs(gradient[i]) <= HUGE
    for i in range(len(pairs)):
        largest = max(largest, abs(pairs[i]))
    for i in range(len(pairs)):
        pairs[i] *= abs(pairs[i]) > ROUNDING * largest
    return finite


@kernel
def _normalise(
    weights: np.ndarray, start: np.ndarray, gradient: np.ndarray, mass: float, state: np.ndarray, entropic: bool
) -> None:
    """`state` starts with the furthest distance from the start, and the norm of all gradients so far."""
    largest, centre, square, moved = TINY, 0.0, 0.0, 0.0
    for i in range(len(weights)):
        largest, moved = max(largest, abs(gradient[i])), moved + abs(weights[i] - start[i])
    for i in range(len(weights)):
        gradient[i] /= largest
        centre += gradient[i] * (weights[i] / mass if entropic else 1 / len(weights))
    for i in range(len(weights)):
        gradient[i] -= centre
        square += gradient[i] ** 2 * (weights[i] / mass if entropic else 1.0)
    state[0], state[1] = max(state[0], min(moved / mass, 1.0)), math.hypot(state[1], math.sqrt(square) * largest)
    for i in range(len(weights)):
        if gradient[i]:
            step = gradient[i] * (largest / state[1] * state[0])
            gradient[i] = min(max(step, -1.0), 1.0) * (1.0 if entropic else mass)


@kernel
def _exponentiate(weights: np.ndarray, gradient: np.ndarray, lr: float, mass: float) -> None:
    largest, total = -np.inf, 0.0
    for i in range(len(weights)):
        weights[i] = math.log(weights[i]) - min(max(lr * gradient[i], -HUGE), HUGE)
        largest = max(largest, weights[i])
    for i in range(len(weights)):
        weights[i] = math.exp(weights[i] - largest)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] = max(weights[i] / total * mass, TINY)


@inner_loop
def _project(weights: np.ndarray, point: np.ndarray, lr: float, mass: float) -> None:
    """Michelot's method, from the threshold of the weights in use. `point` starts as the gradient."""
    far = False
    for i in range(len(weights)):
        point[i] = weights[i] - lr * point[i]
        far |= abs(point[i]) > 2 * mass
    if far:  # the weights would drown in the rounding of so long a step
        largest = -np.inf
        for i in range(len(weights)):
            largest = max(largest, point[i])
        for i in range(len(weights)):
            point[i] = max(point[i] - largest, -mass)
    for attempt in range(len(weights) + 1):
        total, count, changed = 0.0, 0.0, False
        for i in range(len(weights)):
            total, count = total + (point[i] if weights[i] > 0 else 0.0), count + (1.0 if weights[i] > 0 else 0.0)
        threshold = (total - mass) / count
        for i in range(len(weights)):
            kept = (point[i] > threshold) & ((weights[i] > 0) | (attempt == 0))
            changed |= kept != (weights[i] > 0)
            weights[i] = point[i] - threshold if kept else 0.0
        if not changed:
            break
