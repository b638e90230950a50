"""Moves traffic between alternative stretches of road. The reference is the Newton step in `routing/newton.py`."""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernel

OVER_RELAXATION = 1.5


@kernel
def balance(
    first: np.ndarray,
    links: np.ndarray,
    signs: np.ndarray,
    slope: np.ndarray,
    excess: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    goal: float,
    sweeps: int,
    shift: np.ndarray,
) -> None:
    """Minimise excess · shift + slope · (shift D)² / 2 within the bounds, by projected successive over-relaxation.

    It ends once all that the detours could save at their present prices is within `goal`.

    Args:
        first, links, signs: the matrix D [detours, links], by compressed rows.
        shift: zeros, which are replaced by the answer, [detours].
    """
    rise = np.zeros(len(slope))  # of each link's cost
    for _ in range(sweeps):
        saving = 0.0
        for detour in range(len(shift)):
            price, curvature = excess[detour], 0.0
            for place in range(first[detour], first[detour + 1]):
                price += signs[place] * rise[links[place]]
                curvature += slope[links[place]]
            bound = lower[detour] if price > 0 else upper[detour]
            if price == 0 or shift[detour] == bound:
                continue
            saving += price * (shift[detour] - bound)
            moved = min(max(shift[detour] - OVER_RELAXATION * price / curvature, lower[detour]), upper[detour])
            for place in range(first[detour], first[detour + 1]):
                rise[links[place]] += signs[place] * slope[links[place]] * (moved - shift[detour])
            shift[detour] = moved
        if saving <= goal:
            break
