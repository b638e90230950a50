"""From a run folder and a table to a policy: its rows, the tables beside them, and its page."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

import torchgames as tg
from torchgames.results.newcomers import unobserved
from training import routing
from training.policy_page import policy_page
from training.results_file import require_writable, write_beside, write_result
from training.saved_run import open_run, read_like_run
from training.settings.design import Settings

TABLES = {"policy": "values", "by_market": "by_market", "by_firm": "by_firm", "by_origin": "by_origin"}
QUESTION = {"lever", "per", "objective", "lower", "upper", "only", "damage", "damage_price", "shocks"}
LIMITS = {"budget", "max_quantity", "max_damage"}
EFFORT = {"interval", "starts", "evaluations"}


def design(settings: Settings) -> None:
    fit, layout = open_run(settings.run, settings.game)
    require_writable(settings.out, *settings.data, settings.trips, settings.run)
    changes = {name: getattr(settings, name) for name in ("trips", "demand_scale", "close")}
    if isinstance(fit.game, tg.Routing):
        game, table = routing.scenario(fit.game, settings.data, settings.table_format(), **changes)
        fit = replace(fit, model=tg.InverseGame(game, start=fit.coefficients))
    elif settings.roads or any(changes.values()):
        raise tg.InputError("--roads, --trips, --demand-scale and --close are for a routing run")
    elif len(settings.data) != 1:
        raise tg.InputError("--data needs one table, with the periods that the policy is for")
    else:
        table = read_like_run(settings.data[0], settings.table_format(), layout, fit.game)
    table.as_given = True

    with tqdm(desc="starting", unit=" policies", leave=False, mininterval=0.5) as bar:

        def advance(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        roads = routing.links_named(settings.roads, "--roads")
        policy = fit.design(
            table, roads=roads, on_step=advance, **settings.model_dump(include=QUESTION | LIMITS | EFFORT)
        )
    unobserved(fit.game, table).list_ignored()
    _write(policy, settings.out)
    print(policy.summary(), file=sys.stdout if settings.out.is_file() else sys.stderr)


def _write(policy: tg.Policy, out: Path) -> None:
    """A pipe gets only the rows."""
    write_result(policy.by_row, out, "design")
    print(f"Wrote {len(policy.by_row):,} rows to {out}", file=sys.stderr)
    if out.is_file():
        tables = {f".{name}{out.suffix or '.csv'}": getattr(policy, field) for name, field in TABLES.items()}
        contents = {tail: table for tail, table in tables.items() if len(table)} | {".html": policy_page(policy)}
        for tail, content in contents.items():
            print(f"Wrote {write_beside(content, out, tail, 'design')}", file=sys.stderr)
