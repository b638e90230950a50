"""What a forecast of the shocks' effect rests on. Each feature is known at the origin, or is context of the target."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgames.forecasting.filters import Filters

LAST, FAST, SLOW, SLOWER, EVER = (
    1e-3,
    0.5 ** (1 / 2),
    0.5 ** (1 / 10),
    0.5 ** (1 / 50),
    1.0,
)  # factors on the past, per tick
SEASONS = 0.5 ** (1 / 4)  # per cycle
DYNAMICS, EFFECT = 0.3, 0.5  # prior deviations of a weight that all series share: on the past, and on a shifter


class Features(NamedTuple):
    """A forecast is `level` [periods, series] + `values` [periods, series, features] · weights.

    Attributes:
        mean, deviation: the prior on the weights one tick ahead, [features].
    """

    level: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def features(
    past: Filters, origin: np.ndarray, horizon: np.ndarray, now: dict[str, np.ndarray], cycles: Sequence[int]
) -> Features:
    """For targets `horizon` ticks after `origin`, both [periods]. `now` holds the targets' own series.

    Levels are measured from the mean up to the origin, which spares short series the bias of a mean that has seen the
    future (So and Shin, 1999). Means over several spans stand for fast and slow shocks (Corsi, 2009).
    """

    def since(name: str, decay: float) -> np.ndarray:
        return now[name] - past.mean(name, origin, decay)

    level, latest, surprise = past.mean("play", origin, EVER), past.at("play", origin), past.at("change", origin)
    last, held = past.mean("play", origin, LAST) - level, past.at("held", origin)
    persisting = [last, past.mean("play", origin, FAST) - level]
    others = [
        past.mean("play", origin, SLOW) - level,
        last * np.isnan(latest),
        surprise,
        surprise - surprise.clip(-1, 1),  # a jump may last longer than a small change, or be an outlier
        past.at("neighbours", origin),
        held,
        since("game", LAST),
        since("game", EVER),
        since("game", LAST) * np.abs(held),
        past.mean("share", origin, LAST) * since("capacity", LAST),
    ]
    for length in cycles:
        same = origin + horizon % -length  # the latest tick with the target's place in the cycle
        usual = past.mean("play", same, SEASONS, length)
        others += [usual - level, usual - past.mean("play", origin - length, SEASONS, length)]
        others += [past.mean("residual", same, EVER, length) - past.mean("residual", origin, EVER)]
        others += [past.at("play", same) - past.at("play", origin - length)]
    change = since("shifters", LAST)
    shifters = np.concatenate([since("shifters", EVER), change, change * np.abs(held)[..., None]], -1)
    parts = [np.stack([*persisting, now["replay"], *others], -1), shifters]
    if (horizon > 1).any():  # further ahead, a link's own past says less, and other markets' shifters may say more
        factors = np.concatenate([since("factors", decay) for decay in (LAST, SLOW, EVER)], -1)
        drifts = [
            past.mean("residual", origin, decay) - past.mean("residual", origin, EVER) for decay in (SLOW, SLOWER)
        ]
        parts += [
            np.stack(drifts, -1),
            since("shifters", SLOW),
            np.broadcast_to(factors[:, None], (*level.shape, factors.shape[-1])),
        ]
    values = np.concatenate(parts, -1)
    mean, deviation = np.zeros(values.shape[-1]), np.full(values.shape[-1], DYNAMICS)
    mean[:3], deviation[3 + len(others) :][: shifters.shape[-1]] = 0.4, EFFECT
    return Features(level, np.nan_to_num(values), mean, deviation)
