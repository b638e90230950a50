"""Tables of price competition, solved with NumPy from the textbook's first-order conditions."""

import numpy as np
import pandas as pd


def price_table(periods, seed=0, *, firms=(2, 3, 4), noise=0.0, shock=0.0, by_firm=True, absent=0.0):
    """One market for each count of `firms`. The columns that start with `true_` are what a fit should find.

    `noise` is the error in recorded prices and quantities, and `shock` is demand that the table does not show. An
    `absent` firm is priced out: its rivals see the price at which it sells nothing.
    """
    random, parts = np.random.default_rng(seed), []
    for market, count in enumerate(firms):
        slope, cost, pass_on, taste = (random.uniform(*ends, count) for ends in [(1, 3), (2, 4), (0.5, 1.5), (1, 2)])
        cross = slope * random.uniform(0.3, 0.7, count) / max(count - 1, 1)
        effects = np.diag(slope) - cross[:, None] * (1 - np.eye(count))
        signal, hidden = random.normal(size=(2, periods, 1))
        fuel = random.uniform(1, 3, (periods, count if by_firm else 1)) + 0 * cost
        demand = slope * random.uniform(8, 12, count) + taste * signal + shock * slope * hidden
        marginal, present = cost + pass_on * fuel, random.random((periods, count)) >= absent
        own = present * slope
        price = np.linalg.solve(effects + own[..., None] * np.eye(count), (demand + own * marginal)[..., None])[..., 0]
        quantity = demand - price @ effects.T
        columns = {
            "period": np.arange(periods)[:, None],
            "firm": np.array(list("ABCDEFGHIJKL"[:count])),
            "market": f"m{market}",
            "signal": signal,
            "cost_fuel": fuel,
            "price": price + noise * random.normal(size=price.shape),
            "quantity": quantity + noise * slope * random.normal(size=price.shape),
            "true_price": price,
            "true_quantity": quantity,
            "true_marginal_cost": marginal,
            "true_pass_on": pass_on,
            "true_slope": slope,
        }
        parts.append(pd.DataFrame({name: np.broadcast_to(x, price.shape)[present] for name, x in columns.items()}))
    return pd.concat(parts).sort_values("period", kind="stable", ignore_index=True)
