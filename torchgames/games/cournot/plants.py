"""What has a quadratic cost of its own: each firm, or each link if the links name products."""

from torch import Tensor

from torchgames.games.markets.market import Market
from torchgames.solvers.jacobian import sum_by


def plants(game: Market) -> Tensor:
    """The number of each link's, [links]."""
    return game.slots[-1] - game.slots[-1, 0]


def per_plant(game: Market, values: Tensor) -> Tensor:
    """Sum [..., links] to [..., plants]."""
    plant = plants(game)
    return sum_by(values, plant, int(plant.max()) + 1)
