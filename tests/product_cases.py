"""Markets with several products, simulated in NumPy from dense first-order conditions, and pyblp's specifications."""

import numpy as np
import pandas as pd

import torchgames as tg

FIRMS, NESTS = np.array(list("AABBCD")), np.array(list("xyxyxy"))
SLOPE = 1.5

# The folder, the table's nests, the options, and whether the intercept is left out.
SPECIFICATIONS = {
    "logit": ("nevo_cereal", None, {"effects": "product"}, False),
    "one_nest": ("nevo_cereal", "market_size", {"effects": "none"}, True),
    "mushy_nests": ("nevo_cereal", "signal_mushy", {"effects": "none"}, True),
    "logit_iv": ("blp_cars", None, {"effects": "none", "gmm_steps": 1}, False),
}


def differences_from_pyblp(data, name):
    folder, nest, options, bare = SPECIFICATIONS[name]
    table, truth, reference = (pd.read_csv(data / folder / f"{part}.csv") for part in ("table", "truth", "reference"))
    table = table.assign(nest=table[nest]) if nest else table
    table = table.drop(columns=table.filter(regex="^(cost|signal)_" if bare else "^cost_").columns)
    game = tg.Logit.from_table(table, **options)
    fit = tg.fit(table, game, restrictions=[tg.Restriction("intercept", value=0)] * bare)
    found = fit.parameters().groupby("parameter")["estimate"].first()
    reference = reference.query("model == @name").set_index("quantity")["value"]
    merged = fit.counterfactual(table, merge=["18", "19"] if folder == "blp_cars" else ["1", "2"]).by_row["predicted"]
    return {
        "slope": abs(found["slope"] / reference["price_coefficient"] + 1),
        **({"nesting": abs(found["nesting"] / reference["rho"] - 1)} if nest else {}),
        "costs": ((fit.markups(table)["marginal_cost"] - truth[f"{name}_cost"]) / table["price"]).abs().max(),
        "merger prices": (merged / truth[f"{name}_merger_price"] - 1).abs().max(),
    }


def care(firms, conduct):
    return np.where(firms[:, None] == firms, 1.0, conduct)


def logit_demand(utility, nesting):
    """Shares [periods, products], and the derivative of the column's by the row's price."""
    together = NESTS[:, None] == NESTS
    weight = np.exp(utility / (1 - nesting))
    total = weight @ together
    share = weight * total**-nesting / (1 + (weight * total**-nesting).sum(1, keepdims=True))
    own = (np.eye(len(NESTS)) - nesting * together * (weight / total)[:, None]) / (1 - nesting)
    return share, SLOPE * share[..., None] * (share[:, None] - own)


def logit_prices(quality, cost, weights, nesting=0.0):
    price = cost + 1 / SLOPE
    for _ in range(2000):
        share, slopes = logit_demand(quality - SLOPE * price, nesting)
        step = cost - np.linalg.solve(weights * slopes, share[..., None])[..., 0] - price
        if abs(step).max() < 1e-11:
            return price, share
        price = price + 0.3 * step
    raise AssertionError("the reference solver did not converge")


def long(periods, firms=FIRMS, **columns):
    table = pd.DataFrame({name: np.broadcast_to(x, (periods, len(firms))).ravel() for name, x in columns.items()})
    products = [f"p{number}" for number in range(len(firms))]
    return table.assign(
        period=np.arange(len(table)) // len(firms), firm=np.tile(firms, periods), product=products * periods
    )


def logit_market(seed=0, periods=200, conduct=0.0, nesting=0.0, pass_through=0.4):
    """`quality` and `true_cost` hold the truth."""
    draw = np.random.default_rng(seed)
    signal, fuel, taste, luck = draw.normal(size=(4, periods, len(FIRMS)))
    quality = draw.uniform(2.5, 3.5, len(FIRMS)) + 0.8 * signal + 0.3 * taste
    cost = draw.uniform(2, 3, len(FIRMS)) + pass_through * fuel + 0.15 * luck
    price, share = logit_prices(quality, cost, care(FIRMS, conduct), nesting)
    table = long(periods, price=price, quantity=1000 * share, market_size=1000, signal=signal, cost_fuel=fuel)
    return table.assign(
        quality=quality.ravel(), true_cost=cost.ravel(), **({"nest": np.tile(NESTS, periods)} if nesting else {})
    )


def cournot_market(seed=0, periods=150, conduct=0.0, firms=FIRMS, noise=0.3, quadratic_cost=2.0):
    """The price is 100 + 8 signal − Q. Noise is on what is seen; `exact` is the quantity without it."""
    draw, count = np.random.default_rng(seed), len(firms)
    signal, fuel = draw.normal(size=(periods, 1)), draw.uniform(-3, 3, (periods, count))
    demand, cost = 100 + 8 * signal, np.linspace(18, 22, count) + fuel
    exact = np.linalg.solve(1 + care(firms, conduct) + quadratic_cost * np.eye(count), (demand - cost).T).T
    price = demand - exact.sum(1, keepdims=True) + noise * draw.normal(size=exact.shape)
    quantity = exact + noise * draw.normal(size=exact.shape)
    return long(
        periods,
        firms,
        quantity=quantity,
        price=price,
        signal=signal,
        cost_fuel=fuel,
        exact=exact,
        true_cost=cost + quadratic_cost * exact,
    )


def bertrand_market(seed=0, periods=150, conduct=0.0, firms=FIRMS, noise=0.05):
    """Sales are 20 + 2 signal − 4 · own price + 0.4 · the others'."""
    draw, count = np.random.default_rng(seed), len(firms)
    signal, fuel = draw.normal(size=(2, periods, count))
    demand, cost, slopes = 20 + 2 * signal, np.linspace(2, 3, count) + 0.5 * fuel, 0.4 - 4.4 * np.eye(count)
    weighed = care(firms, conduct) * slopes
    exact = np.linalg.solve(slopes + weighed, (cost @ weighed - demand).T).T
    price, quantity = (
        x + scale * noise * draw.normal(size=x.shape) for x, scale in ((exact, 1), (demand + exact @ slopes, 4))
    )
    return long(
        periods, firms, price=price, quantity=quantity, signal=signal, cost_fuel=fuel, exact=exact, true_cost=cost
    )
