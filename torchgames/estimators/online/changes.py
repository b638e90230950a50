"""Notices when predictions start to miss on one side: a two-sided CUSUM test (Page, 1954) for each action."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

BASELINE, RECALL = 8, 64  # the fewest and the most spans that tell an action's usual miss
LEAST_LAG, LAG = 3, 12  # the last spans are not among them, so that a change is found before it becomes usual
CLIP, SLACK, ALARM = 4.0, 1.25, 10.0  # in usual misses; an alarm takes four spans, so no lone outlier raises one
TOGETHER = 2.5  # the slack of the test on all actions together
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
        excess: the evidence for a rise and for a fall, [2, actions + 1]; the last is that of all actions together.
    """

    unjudged: Tensor
    misses: Tensor
    excess: Tensor

    @classmethod
    def fresh(cls, like: Tensor) -> Detector:
        """For actions like `like` [actions]."""
        return cls(like.new_zeros(0, len(like)), like.new_zeros(0, len(like)), like.new_zeros(2, len(like) + 1))

    def widened(self, actions: int) -> Detector:
        """With further actions at the end, of which nothing is known."""
        more = (0, actions - self.misses.shape[1])
        unjudged, misses = (pad(values, more, value=torch.nan) for values in (self.unjudged, self.misses))
        return Detector(unjudged, misses, pad(self.excess[:, :-1], (0, more[1] + 1)))

    def alarm(self, residual: Tensor, span: int) -> tuple[int, int] | None:
        """Take residuals [periods, actions], relative to each action's size and NaN where unobserved.

        After a change, return the action that showed it, and how many of the last periods surely follow it.
        """
        residual = torch.cat([self.unjudged, residual])
        whole = len(residual) // span * span
        spans, self.unjudged = residual[:whole].unflatten(0, (-1, span)), residual[whole:].clone()
        misses = spans.nansum(1) / (~spans.isnan()).sum(1).to(residual).sqrt()
        history, known = torch.cat([self.misses, misses]), len(self.misses)
        self.misses = history[-RECALL - LAG :].clone()
        baseline = known - min(max(known // 4, LEAST_LAG), LAG)
        if baseline < BASELINE or not whole:
            return None
        surprise = _standardised(history, history[:baseline])
        # Small shifts of many actions show as surprises that repeat from one span to the next.
        repeats = (surprise[1:] * surprise[:-1]).nanmean(1, keepdim=True)
        together = (repeats - repeats[: baseline - 1].nanmean()) / _spread(repeats[: baseline - 1], surprise)
        together = (together[known - 1 :] - TOGETHER).clamp(max=CLIP - SLACK)
        rises, falls = (torch.cat([side - SLACK, together], 1) for side in (surprise[known:], -surprise[known:]))
        for number, step in enumerate(torch.stack([rises, falls], 1).nan_to_num()):
            self.excess = (self.excess + step).clamp(min=0)
            if self.excess.max() > ALARM:
                return int(self.excess[:, :-1].amax(0).argmax()), len(residual) - (number - 1) * span
        return None


def _spread(repeats: Tensor, surprise: Tensor) -> Tensor:
    """Of the earlier `repeats`; at least what independent actions would give."""
    independent = (~surprise[-1].isnan()).sum().clamp(min=1).to(repeats) ** -0.5
    return (repeats - repeats.nanmean()).square().nanmean().sqrt().maximum(independent)


def _standardised(misses: Tensor, earlier: Tensor) -> Tensor:
    """In units of the usual miss, which outliers among the `earlier` ones do not move. NaN where that is unknown."""
    median = earlier.nanmedian(0).values
    reach = 2 * CLIP * (earlier - median).abs().nanmedian(0).values
    earlier = earlier.clamp(median - reach, median + reach)
    count = (~earlier.isnan()).sum(0).to(earlier)
    mean = earlier.nanmean(0).where(count >= BASELINE, torch.nan)
    usual = (earlier - mean).square().nanmean(0).sqrt() * (1 + DOUBT / count)
    return ((misses - mean) / usual.maximum(QUIET * usual.nanmedian()).clamp(min=FLOOR)).clamp(-CLIP, CLIP)
