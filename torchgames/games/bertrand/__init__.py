from torchgames.games.bertrand.game import Bertrand

__all__ = ["Bertrand"]
