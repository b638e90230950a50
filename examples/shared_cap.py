"""A market-wide output cap: learn from play under one cap, then predict a tighter one.

The cap is a constraint that firms share, so what each may produce depends on its rivals. The losses let a firm use
only what the others leave. Predictions are the variational equilibrium, in which all face one shadow price.
"""

import numpy as np
import pandas as pd

import torchgames as tg

simulator = tg.Simulator(seed=0, links=[(firm, "power") for firm in ("ann", "bob", "cy", "dee")])
game, random = simulator.game, np.random.default_rng(0)


def play(periods: int, cap: float) -> pd.DataFrame:
    """A table with the cap in `market_capacity`, and the true equilibrium under it in `exact`."""
    table = simulator.table(periods).drop(columns="quantity").assign(market_capacity=cap)
    context = game.read(tg.read_table(table)).batch.context
    return table.assign(exact=game.equilibrium(simulator.coefficients, context).action.flatten().numpy())


past = play(60, cap=1.2)
past["quantity"] = past["exact"] * random.uniform(0.97, 1.0, len(past))
future = tg.fit(past).predict(play(20, cap=0.8))

print(future.groupby("firm")[["exact", "predicted"]].mean().round(3))
print(f"Largest total predicted under a cap of 0.8: {future.groupby('period')['predicted'].sum().max():.3f}")
