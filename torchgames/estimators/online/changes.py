"""Notices when predictions start to miss on one side: a two-sided CUSUM test (Page, 1954) for each action."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

BASELINE, RECALL = 8, 64  # the fewest and the most spans that tell an action's usual miss
LAG = 3  # the last spans are not among them, so that a change is found before it becomes usual
CLIP, SLACK, ALARM = 4.0, 1.25, 10.0  # in usual misses; an alarm takes four spans, so no lone outlier raises one
DOUBT = 6.0  # the usual miss is widened by this much over the number of spans that tell it
QUIET = 0.25  # an action that is never missed is judged as if by this share of the median action's miss
FLOOR = 1e-4  # the least miss that counts, relative to an action's size


@dataclass
class Detector:
    """Sums residuals over spans of periods, and compares each sum with that action's earlier ones.

    Judging sums by sums makes room for a steady bias, and for noise that persists from one period to the next.

    Attributes:
        unjudged: the residuals of the span that is not yet complete, [periods, actions].
        misses: the sums of the last spans, each over the root of its count, [spans, actions].
        excess: the evidence for a rise and for a fall, [2, actions].
    """

    unjudged: Tensor
    misses: Tensor
    excess: Tensor

    @classmethod
    def fresh(cls, like: Tensor) -> Detector:
        """For actions like `like` [actions]."""
        return cls(*(like.new_zeros(rows, len(like)) for rows in (0, 0, 2)))

    def widened(self, actions: int) -> Detector:
        """With further actions at the end, of which nothing is known."""
        more = (0, actions - self.excess.shape[1])
        unjudged, misses = (pad(values, more, value=torch.nan) for values in (self.unjudged, self.misses))
        return Detector(unjudged, misses, pad(self.excess, more))

    def alarm(self, residual: Tensor, span: int) -> tuple[int, int] | None:
        """Take residuals [periods, actions], relative to each action's size and NaN where unobserved.

        After a change, return the action that showed it, and how many of the last periods surely follow it.
        """
        residual = torch.cat([self.unjudged, residual])
        whole = len(residual) // span * span
        spans, self.unjudged = residual[:whole].unflatten(0, (-1, span)), residual[whole:].clone()
        misses = spans.nansum(1) / (~spans.isnan()).sum(1).to(residual).sqrt()
        earlier, self.misses = self.misses[:-LAG], torch.cat([self.misses, misses])[-RECALL - LAG :].clone()
        if len(earlier) < BASELINE or not whole:
            return None
        surprise = _standardised(misses, earlier)
        for number, step in enumerate((torch.stack([surprise, -surprise], 1) - SLACK).nan_to_num()):
            self.excess = (self.excess + step).clamp(min=0)
            if self.excess.max() > ALARM:
                return int(self.excess.amax(0).argmax()), len(residual) - (number - 1) * span
        return None


def _standardised(misses: Tensor, earlier: Tensor) -> Tensor:
    """In units of the usual miss, which outliers among the `earlier` ones do not move. NaN where that is unknown."""
    median = earlier.nanmedian(0).values
    reach = 2 * CLIP * (earlier - median).abs().nanmedian(0).values
    earlier = earlier.clamp(median - reach, median + reach)
    count = (~earlier.isnan()).sum(0).to(earlier)
    mean = earlier.nanmean(0).where(count >= BASELINE, torch.nan)
    usual = (earlier - mean).square().nanmean(0).sqrt() * (1 + DOUBT / count)
    return ((misses - mean) / usual.maximum(QUIET * usual.nanmedian()).clamp(min=FLOOR)).clamp(-CLIP, CLIP)
