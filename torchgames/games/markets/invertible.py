"""Markets whose shocks are linear in what is observed, once a few coefficients are given. GMM fits those."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.games.markets.market import Market

SlopeFrom = Literal["auto", "instruments", "covariance", "least_squares"]


class Inversion(NamedTuple):
    """The observed offers, [rows] or [rows, columns]. With the blocks `slope` α, `nesting` ρ and `conduct` λ,

        log_odds + α price − ρ log_within = intercept + the demand shifters' effects + demand shock,
        price − tax − markup(ρ, λ) / α = cost + the cost shifters' effects + cost shock.

    Attributes:
        demand_shifters, cost_shifters: by the name of their block.
        instruments: by name, what moves prices or shares within nests, and is taken to be unrelated to demand shocks.
        rival_shifters: more of those, for when they are too weak: the sums of rivals' shifters in the nest.
        collusive_gain: from mean utilities and ρ, to how much larger `markup` would be under collusion there.
    """

    period: Tensor
    link: Tensor
    log_odds: Tensor
    log_within: Tensor
    price: Tensor
    tax: Tensor
    demand_shifters: dict[str, Tensor]
    cost_shifters: dict[str, Tensor]
    instruments: dict[str, Tensor]
    rival_shifters: dict[str, Tensor]
    markup: Callable[[float, float], Tensor]
    collusive_gain: Callable[[Tensor, float], Tensor]


class InvertibleMarket(Market):
    """A market for the method "gmm".

    Attributes:
        slope_from: what identifies the slope. "auto" takes instruments where they are strong and credible.
        gmm_steps: 1 for two-stage least squares, or 2 for efficient GMM.
    """

    methods: tuple[str, ...] = ("gmm",)
    linear_in_coefficients: bool | None = False
    slope_from: SlopeFrom
    gmm_steps: int

    @abstractmethod
    def inversion(self, batch: Batch) -> Inversion:
        """Of a batch [periods, ...]."""

    @abstractmethod
    def around(self, coefficients: Tensor, batch: Batch) -> Self:
        """This game, with its reference values at these coefficients."""

    def refined(self, batch: Batch) -> Self:
        """The game with as many effects as these periods support, if it is free to choose; and else this one."""
        return self

    def screened(self, batch: Batch) -> Self:
        return self
