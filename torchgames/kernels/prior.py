"""The loops of `likelihood.prior`, which gives the formulas. Arrays are [coefficients], but for those of `shared`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchgames.kernels.compiling import kernel


class Arrays(NamedTuple):
    """A `Prior`'s attributes. `scaled` is whether the scale also multiplies the signed coefficients."""

    centre: np.ndarray
    spread: np.ndarray
    share: np.ndarray
    block: np.ndarray
    positive_block: np.ndarray
    shared_precision: np.ndarray
    scaled: bool
    tails: float


@kernel
def deviation(prior: Arrays, coefficients: np.ndarray, shared: np.ndarray) -> np.ndarray:
    result, total, count = np.zeros(len(coefficients)), 0.0, 0
    for block in range(len(shared) - 1):
        if prior.positive_block[block]:
            total, count = total + math.exp(shared[block]), count + 1
    offset, unit = math.log(total / count) - shared[-1], math.exp(shared[-1] * prior.scaled)
    for i in range(len(coefficients)):
        level = shared[prior.block[i]]
        if prior.share[i] and prior.positive_block[prior.block[i]]:
            result[i] = (math.log(coefficients[i] / prior.centre[i]) + offset - level) / prior.spread[i]
        elif prior.share[i]:
            result[i] = (coefficients[i] / unit - prior.centre[i]) / prior.spread[i] - level
    return result


@kernel
def penalty(prior: Arrays, deviation: np.ndarray, width: np.ndarray, shared: np.ndarray) -> float:
    total = 0.0
    for i in range(len(deviation)):
        total += (prior.tails + 1) * prior.share[i] * math.log1p(deviation[i] ** 2 / (prior.tails * width[i]))
    for level in range(len(shared)):
        total += prior.shared_precision[level] * shared[level] ** 2
    return total / 2


@kernel
def widened(prior: Arrays, deviation: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The next width."""
    totals, counts = np.zeros(len(prior.positive_block)), np.zeros(len(prior.positive_block))
    for i in range(len(deviation)):
        square = deviation[i] ** 2
        totals[prior.block[i]] += prior.share[i] * square * (prior.tails + 1) / (prior.tails + square / width[i])
        counts[prior.block[i]] += prior.share[i]
    wider = np.zeros(len(deviation))
    for i in range(len(deviation)):
        wider[i] = max(totals[prior.block[i]] / max(counts[prior.block[i]], 1.0), 1.0)
    return wider


@kernel
def linearised(
    prior: Arrays, deviation: np.ndarray, width: np.ndarray, coefficients: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The precision, and the deviation's derivatives by its own coefficient and by what is shared."""
    size, blocks, unit = len(coefficients), len(shared) - 1, math.exp(shared[-1] * prior.scaled)
    precision, own, by_shared = np.zeros(size), np.zeros(size), np.zeros((size, blocks + 1))
    shares, total = np.zeros(blocks), 0.0
    for block in range(blocks):
        if prior.positive_block[block]:
            shares[block] = math.exp(shared[block])
            total += shares[block]
    for i in range(size):
        positive = prior.positive_block[prior.block[i]]
        precision[i] = prior.share[i] * (prior.tails + 1) / (prior.tails * width[i] + deviation[i] ** 2)
        if prior.share[i]:
            own[i] = 1 / ((coefficients[i] if positive else unit) * prior.spread[i])
        if positive:
            for block in range(blocks):
                by_shared[i, block] = (shares[block] / total - (block == prior.block[i])) / prior.spread[i]
        else:
            by_shared[i, prior.block[i]] = -1.0
        if positive or prior.scaled:
            by_shared[i, blocks] = -own[i] * coefficients[i]
    return precision, own, by_shared


@kernel
def advance(prior: Arrays, coefficients: np.ndarray, step: np.ndarray) -> np.ndarray:
    moved = np.zeros(len(step))
    for i in range(len(step)):
        fall, moved[i] = step[i] / coefficients[i], coefficients[i] + step[i]
        if prior.positive_block[prior.block[i]] and fall < -0.5:
            moved[i] = coefficients[i] * math.exp(max(2 * fall + 1, -2.0)) / 2
    return moved
