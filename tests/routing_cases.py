"""Small road networks with known congestion curves."""

import numpy as np
import torch

from torchgames.data.batch import Observations
from torchgames.games.routing.game import Routing


def small_routing():
    """A one-way network of five nodes, its true coefficients, and a function from (periods, seed) to contexts."""
    links = {
        "from": [1, 1, 2, 2, 3, 3, 4, 1],
        "to": [2, 3, 3, 4, 4, 5, 5, 4],
        "capacity": [2.0, 1.5, 1.0, 1.2, 1.8, 1.0, 2.5, 1.0],
        "free_flow_time": [1.0, 2.0, 0.7, 2.1, 1.2, 2.6, 1.1, 3.6],
    }
    game = Routing(links, [(1, 4, 2.0), (1, 5, 2.0), (2, 5, 1.0)], degree=2)

    def contexts(periods, seed=0):
        return {
            "demand": torch.from_numpy(game.trips[""] * np.random.default_rng(seed).uniform(0.5, 1.5, (periods, 3)))
        }

    return game, torch.tensor([1.0, 0.2, 0.5], dtype=torch.float64), contexts


def town(seed, side=4, zones=6):
    """Links and trips of a two-way grid with tolls, parallel links, one of constant cost, and zones 1 to `zones`."""
    random = np.random.default_rng(seed)
    grid = np.arange(side**2).reshape(side, side) + zones + 1
    streets = np.concatenate([np.column_stack([way[:-1].ravel(), way[1:].ravel()]) for way in (grid, grid.T)])
    connectors = np.column_stack([np.arange(zones) + 1, random.choice(grid.ravel(), zones, replace=False)])
    ends = np.concatenate([streets, streets[:, ::-1], streets[:3], connectors, connectors[:, ::-1]])
    count = len(ends)
    links = {
        "from": ends[:, 0],
        "to": ends[:, 1],
        "capacity": random.uniform(300, 900, count) * (np.arange(count) != 5),
        "length": random.uniform(1, 5, count),
        "free_flow_time": random.uniform(2, 4, count) * (np.arange(count) < count - 2 * zones),
        "toll": random.uniform(0, 50, count) * (random.random(count) < 0.3),
    }
    origin, destination = np.divmod(np.arange(zones**2), zones)
    return links, np.column_stack([origin + 1, destination + 1, random.uniform(100, 500, zones**2)])


def curve(game, **terms):
    """Coefficients with power_0 = 1, these terms, and no others."""
    return game.join({block.name: 0.0 for block in game.blocks} | {"power_0": 1.0} | terms)


def days(game, coefficients, scales=(1.0,)):
    """The equilibria at these multiples of the game's trips."""
    context = {"demand": torch.from_numpy(np.outer(scales, game.trips[""]))}
    return Observations(context, game.equilibrium(coefficients, context).action)
