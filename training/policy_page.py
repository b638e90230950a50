"""The page of a design: the policy, its gain against the lever, and who gains and who loses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import torchgames as tg
from torchgames.results.design.policy import chance
from training.report import PAGES
from training.report.charts import Axis

VALUES_SHOWN, PARTIES_SHOWN = 60, 24


def policy_page(policy: tg.Policy) -> str:
    """One self-contained page, with no scripts and no requests."""
    names = [column for column in policy.values.columns if column != policy.lever]
    return PAGES.get_template("policy.html").render(
        policy=policy,
        names=names,
        values=policy.largest(VALUES_SHOWN).to_dict("records"),
        curves=_curves(policy, names),
        parties=[section for section in _parties(policy) if section],
        chance=chance,
    )


def _curves(policy: tg.Policy, names: list[str]) -> list[dict[str, Any]]:
    curves = []
    if len(policy.values) > 1:
        curves.append(_curve(policy, policy.by_strength, "strength", 1.0) | {"labels": ["the whole policy, scaled"]})
    for _, rows in policy.curves.groupby("value", sort=False):
        chosen = policy.values.iloc[rows["value"].iloc[0]]
        labels = [f"{name} {chosen[name]}" for name in names]
        curves.append(_curve(policy, rows, policy.lever, chosen[policy.lever]) | {"labels": labels})
    return [curve for curve in curves if curve["segments"]]


def _curve(policy: tg.Policy, rows: pd.DataFrame, along: str, chosen: float) -> dict[str, Any]:
    """Only a lone curve shows the gain's interval, which would flatten that of one value among many."""
    rows, alone = rows.dropna(subset="gain"), along == "strength" or len(policy.values) == 1
    interval = (policy.gain_low, policy.gain_high) if alone and policy.interval else ()
    across, up = Axis.around(rows[along]), Axis.around(rows["gain"], policy.gain, interval)
    points = list(zip(across(rows[along]), 1 - up(rows["gain"]), strict=True))
    kept = rows["within_limits"].to_numpy()
    return {
        "along": along,
        "across": across,
        "up": up,
        "segments": list(zip(points[:-1], points[1:], kept[:-1] & kept[1:], strict=True)),
        "chosen": chosen if np.isfinite(chosen) else None,
        "interval": interval,
    }


def _parties(policy: tg.Policy) -> list[dict[str, Any] | None]:
    if len(policy.by_origin):
        title = "Drivers, by origin: the change in a trip's cost, in time and tolls"
        return [_changes(title, policy.by_origin, "origin", gains=-1)]
    if not (policy.total["measure"] == "profit").any():
        return [_changes("Firms: the change in play", policy.by_firm, "firm")]
    sides = {"consumer_surplus": "consumers", "profit": "firms", "tax_revenue": "the treasury"}
    total = policy.total.assign(side=policy.total["measure"].map(sides)).dropna(subset="side")
    return [
        _changes("In all", total, "side"),
        _changes("Consumers, by market: surplus", policy.by_market.query("measure == 'consumer_surplus'"), "market"),
        _changes("Firms: profit", policy.by_firm.query("measure == 'profit'"), "firm"),
    ]


def _changes(title: str, table: pd.DataFrame, label: str, gains: int = 1) -> dict[str, Any] | None:
    """The largest changes, from winners to losers. `gains` is the sign of a change that is welcome."""
    if not len(table := table.dropna(subset="change").reset_index(drop=True)):
        return None
    shown = table.loc[table["change"].abs().nlargest(PARTIES_SHOWN).index]
    shown = shown.assign(label=shown[label], gain=gains * shown["change"]).sort_values("gain", ascending=False)
    return {
        "title": title,
        "rows": shown.to_dict("records"),
        "axis": Axis.around(0.0, shown.filter(["change", "change_low", "change_high"])),
        "count": len(table),
        "winners": int((gains * table["change"] > 0).sum()),
        "losers": int((gains * table["change"] < 0).sum()),
    }
