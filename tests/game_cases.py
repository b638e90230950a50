"""One small example of every kind of game, for the shared suite. A new game needs one line in `CASES`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch

import torchgames as tg
from examples import log_utility
from tests.routing_cases import small_routing

LINKS = [("a", "north"), ("a", "south"), ("b", "north"), ("b", "south"), ("c", "north")]
BUDGETS = {"matrix": torch.eye(2).repeat_interleave(2, 1), "limit": 1.3, "directions": "pairs"}


@dataclass
class Case:
    """A game, its true coefficients, and a function from a number of periods to a random context.

    Attributes:
        steps: of mirror descent, few where best responses are slow.
        descent_error: what those steps may leave, relative to how much play varies.
        cold: whether an online learner starts from nothing, which takes many best responses, or from a fit.
    """

    game: tg.Game
    truth: torch.Tensor
    draw: Callable
    steps: int = 300
    descent_error: float = 0.1
    periods: int = 30
    cold: bool = True
    fits: dict = field(default_factory=dict)

    def sample(self, periods, seed):
        """Exact equilibria."""
        torch.manual_seed(seed)
        context = self.draw(periods)
        return tg.Batch(context, self.game.equilibrium(self.truth, context).action)

    @cached_property
    def past(self):
        return self.sample(self.periods, seed=1)

    @cached_property
    def future(self):
        return self.sample(12, seed=2)

    @cached_property
    def mistaken(self):
        """Feasible play that is no equilibrium: most of the way to that of other coefficients."""
        context, action, _ = self.future.take(slice(4))
        torch.manual_seed(3)
        other = self.truth * (0.5 * torch.randn_like(self.truth)).exp()
        return tg.Batch(context, action.lerp(self.game.equilibrium(other, context).action, 0.9))

    def fit(self, method):
        if method not in self.fits:
            descent = tg.Descent(self.steps if method == "sub" else min(self.steps, 10))
            self.fits[method] = tg.fit(tg.Observations(*self.past), self.game, method=method, descent=descent)
        return self.fits[method]

    def error(self, model):
        """In fresh contexts, relative to that of always predicting the mean."""
        context, action, _ = self.future
        return float((model(context).detach() - action).norm() / (action - action.mean(0)).norm())


def uniform(low, high, *shape):
    return low + (high - low) * torch.rand(shape, dtype=torch.float64)


def random_truth(game, **ranges):
    return game.join({block.name: uniform(*ranges[block.name], block.size) for block in game.blocks})


def cournot(shared=None, **settings):
    game = tg.Cournot(LINKS, oracle="cvxpylayers" if shared == "firm_capacity" else None)
    ranges = {"intercept": (0.9, 1.2), "signal": (0.1, 0.3), "slope": (0.2, 0.4), "cost": (0.1, 0.3)}
    limits = {"firm_capacity": (0.6, 1.6, 3), "market_capacity": (0.8, 1.8, 2)}

    def draw(periods):
        context = {"capacity": uniform(0.4, 1.2, periods, 5), "signal": uniform(-3, 3, periods, 2, 1)[:, game.market]}
        if shared:
            low, high, count = limits[shared]
            context[shared] = uniform(low, high, periods, count)
        return context

    return Case(game, random_truth(game, **ranges, quadratic_cost=(0.5, 1)), draw, **settings)


def quadratic(sets, **settings):
    game = tg.Quadratic(["a", "b"], 2, upper=1.2, **sets)
    ranges = {"intercept": (1, 1.5), "signal": (0.5, 1), "interaction": (-0.1, 0.3), "curvature": (1, 2)}
    truth = random_truth(game, **ranges, joint_curvature=(0, 0.4))
    return Case(game, truth, lambda periods: {"signal": uniform(-1.5, 1.5, periods, 4, 1)}, **settings)


def polymatrix(**settings):
    """Zero-sum, so that there is one equilibrium to predict."""
    game = tg.Polymatrix({"a": ["x", "y"], "b": ["x", "y", "z"], "c": ["x", "y"]})
    payoffs = uniform(-1, 1, 7, 7)
    truth = game.encode(payoffs - payoffs.T)
    return Case(game, truth, lambda periods: {"reward": uniform(-1, 1, periods, 7)}, **settings)


def bertrand():
    game = tg.Bertrand(LINKS, cost_shifters=["fuel"])
    ranges = {"intercept": (8, 12), "signal": (1, 2), "absence": (3, 5), "cross": (0.2, 0.4), "slope": (1, 2)}

    def draw(periods):
        cap = uniform(6, 12, periods, 5)
        cap[::5, 1] = 0
        return {"price_cap": cap, "signal": uniform(-2, 2, periods, 5, 1), "cost": uniform(0, 2, periods, 5, 1)}

    return Case(game, random_truth(game, **ranges, scaled_cost=(1, 3), scaled_fuel=(1, 2)), draw)


def own_game(**settings):
    def draw(periods):
        return {"budget": uniform(0.5, 1.5, periods, 3), "rate": uniform(0.5, 1.5, periods, 6)}

    return Case(log_utility.game, random_truth(log_utility.game, taste=(1, 3), crowding=(0.4, 0.6)), draw, **settings)


def routing(**settings):
    game, truth, contexts = small_routing()
    return Case(game, truth, lambda periods: contexts(periods, torch.initial_seed()), **settings)


CASES = {
    "cournot": cournot,
    "cournot-cvxpylayers": lambda: cournot("firm_capacity", steps=80, descent_error=0.3, periods=16, cold=False),
    "cournot-shared": lambda: cournot("market_capacity"),
    "quadratic-box": lambda: quadratic({}),
    "quadratic-polyhedral": lambda: quadratic(BUDGETS, steps=40, descent_error=0.3, cold=False),
    "polymatrix": lambda: polymatrix(steps=500, descent_error=0.3, periods=80),
    "bertrand": bertrand,
    "log-utility": lambda: own_game(steps=20, descent_error=0.3, periods=10, cold=False),
    "routing": lambda: routing(steps=100, periods=6, cold=False),
}
