"""The loops of `likelihood.censored` and `likelihood.noise`, which give the formulas. Arrays are [periods, responses].

A `deviation` or a `period_factor` may have one row for all periods.
"""

from __future__ import annotations

import math

import numpy as np

from torchgames.kernels.compiling import kernel

ROOT_HALF, ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2 * math.pi)


@kernel
def terms(
    predicted: np.ndarray,
    excess: np.ndarray,
    censoring: np.ndarray,
    deviation: np.ndarray,
    observed: np.ndarray,
    known: np.ndarray,
    sides: np.ndarray,
    huber: float,
    far: float,
    found: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Fill zeros [5, periods, responses] with `Terms`, where the latent mean is predicted + censoring · excess."""
    losses, scores, weights, squares, exposures = found[0], found[1], found[2], found[3], found[4]
    for t in range(first, last):
        row = min(t, len(deviation) - 1)
        for r in range(observed.shape[1]):
            if not known[t, r]:
                continue
            mean, precision = (
                predicted[t, r] + excess[t, r] * censoring[int(excess[t, r] > 0), r],
                1 / deviation[row, r],
            )
            residual, beyond = (observed[t, r] - mean) * precision, 1.0
            if abs(residual) > far:
                residual, beyond = math.copysign(far, residual), abs(residual) / far
            side = sides[t, r]
            if side:
                distance = side * residual
                near = min(distance, huber)
                smaller = math.erfc(abs(near) * ROOT_HALF) / 2
                mass = smaller if near > 0 else 1 - smaller
                hazard = math.exp(-near * near / 2) / (ROOT_TWO_PI * mass)
                loss, score = hazard * (distance - near) - math.log(mass), side * hazard
                weight = hazard * (hazard - near) * huber / max(distance, huber)
                squares[t, r], exposures[t, r] = hazard * max(near, 0.0), hazard * max(-near, 0.0)
            else:
                score = min(max(residual, -huber), huber)
                loss, weight = score * (residual - score / 2), huber / max(abs(residual), huber)
                squares[t, r], exposures[t, r] = score * score, 1.0
            if beyond > 1:
                loss, precision = loss + score * residual * math.log(beyond), precision / beyond
            losses[t, r], scores[t, r], weights[t, r] = loss, score * precision, weight * precision * precision


@kernel
def residual_sums(
    square: np.ndarray, exposure: np.ndarray, period_factor: np.ndarray, prior: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next τ [periods, 1]; and under it each response's squares, in units of σ², and their count."""
    periods, responses = square.shape
    factor, squares, counts = np.zeros((periods, 1)), np.zeros(responses), np.zeros(responses)
    for t in range(periods):
        earlier, total, count = period_factor[min(t, len(period_factor) - 1), 0] ** 2, 0.0, 0.0
        for r in range(responses):
            total, count = total + square[t, r], count + exposure[t, r]
        variance = (prior + earlier * total) / (prior + count)
        factor[t, 0] = math.sqrt(variance)
        for r in range(responses):
            squares[r] += square[t, r] * (earlier / variance)
            counts[r] += exposure[t, r]
    return factor, squares, counts


@kernel
def response_scales(
    squares: np.ndarray, counts: np.ndarray, size: np.ndarray, floor: float, quietest: float
) -> np.ndarray:
    """σ. All are [kinds, actions]."""
    scales, actions = np.zeros(size.shape), size.shape[1]
    evidence, log_size, own, line = np.zeros(actions), np.zeros(actions), np.zeros(actions), np.zeros(actions)
    for kind in range(len(size)):
        total, centre, variance, excess = 0.0, 0.0, 0.01, 0.0
        for a in range(actions):
            evidence[a], log_size[a] = min(counts[kind, a], 100.0) + 1e-9, math.log(size[kind, a])
            total, centre, sample = total + evidence[a], centre + evidence[a] * log_size[a], max(counts[kind, a], 1.0)
            own[a] = math.log(max(squares[kind, a] / sample / size[kind, a] ** 2, floor**2)) + 1 / sample
        for a in range(actions):
            evidence[a], log_size[a] = evidence[a] / total, log_size[a] - centre / total
            variance += evidence[a] * log_size[a] ** 2
        for _ in range(2):
            level, covariance = 0.0, 0.0
            for a in range(actions):
                level, covariance = level + evidence[a] * own[a], covariance + evidence[a] * own[a] * log_size[a]
            for a in range(actions):
                line[a] = level + log_size[a] * min(max(covariance / variance, -2.0), 0.0)
                own[a] = max(own[a], line[a] - 2 * math.log(quietest))
        for a in range(actions):
            excess += evidence[a] * ((own[a] - line[a]) ** 2 - 3 / max(counts[kind, a], 1.0))
        for a in range(actions):
            trust = min(counts[kind, a], 1.0) * max(excess, 0.0) / (max(excess, 0.0) + 3 / max(counts[kind, a], 1.0))
            scales[kind, a] = size[kind, a] * math.exp((line[a] + (own[a] - line[a]) * trust) / 2)
    return scales


@kernel
def bound_tally(excess: np.ndarray, known: np.ndarray, sides: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[1 + weights, 2, responses]."""
    tally = np.zeros((1 + len(weights), 2, excess.shape[1]))
    for t in range(len(excess)):
        for r in range(excess.shape[1]):
            if known[t, r] and excess[t, r]:
                bound = int(excess[t, r] > 0)
                tally[0, bound, r] += sides[t, r] * excess[t, r] > 0
                for n in range(len(weights)):
                    tally[1 + n, bound, r] += (1 + math.erf(weights[n] * abs(excess[t, r]) * ROOT_HALF)) / 2
    return tally


@kernel
def pressure_sums(predicted: np.ndarray, excess: np.ndarray, observed: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[8, responses], as `likelihood.continuation` lists them."""
    sums = np.zeros((8, excess.shape[1]))
    for t in range(len(excess)):
        for r in range(excess.shape[1]):
            sums[2, r] += known[t, r]
            if known[t, r] and excess[t, r]:
                x, y = abs(observed[t, r] - predicted[t, r]), abs(excess[t, r])
                sums[0, r], sums[1, r] = sums[0, r] + (x > 0), sums[1, r] + 1
                sums[3, r], sums[4, r] = sums[3, r] + x, sums[4, r] + y
                sums[5, r], sums[6, r], sums[7, r] = sums[5, r] + x * x, sums[6, r] + y * y, sums[7, r] + x * y
    return sums
