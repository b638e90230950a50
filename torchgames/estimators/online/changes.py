"""Notices when predictions start to miss on one side: a two-sided CUSUM test (Page, 1954) for each action."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

BASELINE, RECALL = 10, 64  # spans that an action is watched before it is judged, and over which its usual miss is kept
CLIP, SLACK, ALARM = 4.0, 1.25, 10.0  # in usual misses; an alarm takes four spans, so no lone outlier raises one
QUIET = 0.25  # an action that is never missed is judged as if by this share of the median action's miss
FLOOR = 1e-4  # the least miss that counts, relative to an action's size


@dataclass
class Detector:
    """Sums residuals over spans of periods, and compares each sum with that action's earlier ones.

    Judging sums by sums makes room for a steady bias, and for noise that persists from one period to the next.

    Attributes:
        unjudged: the residuals of the span that is not yet complete, [periods, actions].
        spans, mean, variance: the count and moments of each action's earlier sums, [actions].
        excess: the evidence for a rise and for a fall, [2, actions].
    """

    unjudged: Tensor
    spans: Tensor
    mean: Tensor
    variance: Tensor
    excess: Tensor

    @classmethod
    def fresh(cls, like: Tensor) -> Detector:
        """For actions like `like` [actions]."""
        return cls(*(like.new_zeros(*leading, len(like)) for leading in ([0], [], [], [], [2])))

    def widened(self, actions: int) -> Detector:
        """With further actions at the end, of which nothing is known."""
        padding = (0, actions - len(self.mean))
        return Detector(*(torch.nn.functional.pad(values, padding) for values in vars(self).values()))

    def alarm(self, residual: Tensor, span: int) -> tuple[int, int] | None:
        """Take residuals [periods, actions], relative to each action's size and NaN where unobserved.

        After a change, return the action that showed it, and how many of the last periods surely follow it.
        """
        residual = torch.cat([self.unjudged, residual])
        whole = len(residual) // span * span
        spans, self.unjudged = residual[:whole].unflatten(0, (-1, span)), residual[whole:].clone()
        counts = (~spans.isnan()).sum(1).to(residual)
        for number, (total, count) in enumerate(zip(spans.nansum(1), counts, strict=True)):
            self._judge(total / count.clamp(min=1).sqrt(), count > 0)
            if self.excess.max() > ALARM:
                return int(self.excess.amax(0).argmax()), len(residual) - (number - 1) * span
        return None

    def _judge(self, miss: Tensor, seen: Tensor) -> None:
        usual = self.variance.clamp(min=max(QUIET**2 * float(self.variance.median()), FLOOR**2)).sqrt()
        judged = seen & (self.spans >= BASELINE)
        surprise = torch.where(judged, (miss - self.mean).clamp(-CLIP * usual, CLIP * usual), miss - self.mean)
        rise = judged * surprise / usual
        self.excess = (self.excess + torch.stack([rise, -rise]) - SLACK * seen).clamp(min=0)
        calm = seen & (self.excess.amax(0) < ALARM / 2)  # a change must not become the baseline before it is found
        self.spans = self.spans + calm
        rate = calm / self.spans.clamp(1, RECALL)
        self.mean = self.mean + rate * surprise
        self.variance = self.variance + rate * (surprise.square() - self.variance)
