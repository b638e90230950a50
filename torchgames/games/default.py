"""The game that a table is taken to describe, unless another is named."""

from torchgames.games.cournot.game import Cournot

DEFAULT_GAME = Cournot
