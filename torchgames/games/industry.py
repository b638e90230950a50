"""What a game of firms in markets must know, beyond `Game`, to answer for an exit, a tax or a merger."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

from torch import Tensor

from torchgames.data.batch import Context
from torchgames.games.base import Game
from torchgames.games.bertrand.game import Bertrand
from torchgames.games.bertrand.industry import BertrandIndustry
from torchgames.games.cournot.game import Cournot
from torchgames.games.cournot.industry import CournotIndustry
from torchgames.solvers.result import Equilibrium


class Industry(Protocol):
    """Each action is one firm's offer in one market. Methods broadcast over leading dimensions, as a game's do.

    The context may hold `tax` [..., actions], which a firm pays on each unit that it sells. `seller` [actions] gives
    one number to the actions that have the same owner and the same market.

    Attributes:
        markets, market: their names, and the number of each action's, [actions].
        gauges: the blocks that play alone never identifies, but only in ways that change no play.
        surplus_needs: why a market may have no consumer surplus, and the cure.
    """

    markets: list[str]
    market: Tensor
    surplus_needs: str

    @property
    def gauges(self) -> Collection[str]: ...

    def present(self, context: Context) -> Tensor:
        """Whether each action is on offer, [..., actions]."""

    def without(self, context: Context, gone: Tensor) -> Context:
        """The context with the actions in the mask `gone` [actions] out of their markets."""

    def equilibrium(self, coefficients: Tensor, context: Context, seller: Tensor) -> Equilibrium:
        """Where each owner's first-order conditions hold for the sum of its profits after tax."""

    def concave(self, coefficients: Tensor, context: Context, seller: Tensor) -> Tensor:
        """Whether those conditions prove that each action's owner can do no better, [..., actions]."""

    def sales(self, coefficients: Tensor, action: Tensor, context: Context) -> dict[str, Tensor]:
        """`quantity`, `price` and `profit` before tax, each [..., actions]."""

    def consumer_surplus(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """[..., markets]."""

    def has_surplus(self, coefficients: Tensor) -> Tensor:
        """Where `consumer_surplus` has a meaning, [markets]."""


def industry_of(game: Game) -> Industry | None:
    """The game's own `industry()`, if it has one. A subclass with other utilities does not inherit a built-in one."""
    if hasattr(game, "industry"):
        return game.industry()  # type: ignore[operator]
    if isinstance(game, Cournot) and type(game).utilities is Cournot.utilities:
        return CournotIndustry(game)
    if isinstance(game, Bertrand) and type(game).utilities is Bertrand.utilities:
        return BertrandIndustry(game)
    return None
