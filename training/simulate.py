"""`python -m training.simulate`: a table of the paper's game."""

from __future__ import annotations

import shlex
import sys

from pydantic import Field

import torchgames as tg
from training.cli import launch
from training.flags import Flags, Location, Seed

MAX_PERIODS = 1_500_000


class Settings(Flags):
    """Draw one of the paper's Cournot games, and write noisy observations of it as a table."""

    out: Location = Field(description="the table to write; its extension chooses the format")
    periods: int = Field(200, ge=1, le=MAX_PERIODS, description="how many periods")
    noise: float = Field(0.1, ge=0, le=1e6, description="the noise level, relative to the size of the equilibrium")
    seed: Seed = Field(0, description="chooses the game and the observations")
    prices: bool = Field(False, description="add a price column")
    shocks: float = Field(0.0, ge=0, le=1e6, description="the size of hidden demand and cost shocks, such as 0.1")
    persistence: float = Field(0.9, ge=0, lt=1, description="their autocorrelation from one period to the next")
    outages: float = Field(0.0, ge=0, lt=0.8, description="the share of periods in which a link has no capacity")
    cost_shifter: bool = Field(False, description="add a cost_fuel column, which moves costs")


def execute(settings: Settings) -> None:
    from training.results_file import require_writable, write_result

    require_writable(settings.out)
    market = settings.model_dump(include={"shocks", "persistence", "outages", "cost_shifter"})
    table = tg.Simulator(settings.seed, **market).table(settings.periods, settings.noise, prices=settings.prices)
    write_result(table, settings.out, "simulate")
    print(f"Wrote {settings.periods:,} periods, {len(table):,} rows, to {settings.out}", file=sys.stderr)
    if settings.out.is_file():
        print(f"To learn from it: torchgames train --data {shlex.quote(str(settings.out))}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(launch("simulate"))
