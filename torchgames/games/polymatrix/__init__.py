from torchgames.games.polymatrix.game import Polymatrix

__all__ = ["Polymatrix"]
