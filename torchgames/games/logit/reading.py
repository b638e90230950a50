"""What a table must hold for logit demand, and which effects it supports."""

from __future__ import annotations

import warnings
from typing import Literal

import numpy as np
import pandas as pd

from torchgames.data import checks
from torchgames.data.panel import Panel
from torchgames.errors import FitWarning
from torchgames.games.markets.links import Links

Effects = Literal["product_market", "product", "none"]

RECURRING: dict[Effects, int] = {"product_market": 8, "product": 4}  # the rows that make an effect worth estimating


def supported_effects(links: Links, rows: np.ndarray) -> Effects:
    """The finest effects under which the typical row's product recurs often enough. `rows` counts each link's."""
    for effects, least in RECURRING.items():
        number = links.numbers(*columns_of(effects, links)).numpy()
        if rows.any() and np.median(np.bincount(number, rows)[number].repeat(rows)) >= least:
            return effects
    return "none"


def columns_of(effects: Effects, links: Links) -> tuple[str, ...]:
    """Those whose names tell one effect from another."""
    product = "product" if "product" in links.labels else "firm"
    return {"product_market": (product, "market"), "product": (product,), "none": ()}[effects]


def market_sizes(panel: Panel, market: np.ndarray) -> np.ndarray:
    """For each row. `market` numbers each link's market."""
    table = panel.table
    size = checks.finite(table, "market_size")
    table.refuse(size <= 0, "'market_size' must be positive: it is the potential sales, in the units of quantity")
    size = panel.shared(size, market, "'market_size' differs from another row of that period and market").numpy()
    size = size[panel.period, market[panel.action]]
    table.refuse(np.isnan(size), "'market_size' is empty in all rows of this period and market; fill it in")
    return size


def unsold(panel: Panel, market: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The rows with zero sales, after a check that the others give every share of their market."""
    table = panel.table
    quantity, price = checks.finite(table, "quantity"), checks.finite(table, "price")
    cell = pd.factorize(panel.period * (market.max() + 1) + market[panel.action])[0]
    table.refuse(quantity < 0, "'quantity' is negative, and so is no share of a market; correct or remove the row")
    sold, zero = np.bincount(cell, np.nan_to_num(quantity))[cell], quantity == 0
    for column, gap in (("quantity", np.isnan(quantity)), ("price", np.isnan(price) & ~zero)):
        table.refuse(
            gap & (sold > 0),
            f"'{column}' is empty, and logit demand needs it for all of a market's products in a period, or for none. "
            "Fill it in, or remove the row, which counts its sales as the outside good's",
        )
    table.refuse(
        sold >= size * (1 - 1e-9),
        lambda row: (
            f"the quantities of this period and market sum to {sold[row]:g}, which reaches its 'market_size' of "
            f"{size[row]:g} and leaves no outside good. The size is the potential sales, with those who buy nothing"
        ),
    )
    table.refuse((price <= 0) & (quantity > 0), "'price' must be positive; correct or remove the row")
    if "price_cap" in table:
        table.refuse(
            (price >= checks.limit(table, "price_cap")) & (quantity > 0),
            "the price is at its 'price_cap', and logit markups are read from freely chosen prices; leave out this "
            "period of the market, or use the Bertrand game",
        )
    if zero.any():
        notice = (
            f"{table.where(int(zero.argmax()))}: the quantity is zero, as it is in {zero.sum():,} of the rows in all. "
            "Logit shares are never zero, so those products count as not on sale then, and get no markup. If they "
            "were on sale, that biases the slope toward zero; longer periods would cure it."
        )
        warnings.warn(notice, FitWarning, stacklevel=3)
    return zero
