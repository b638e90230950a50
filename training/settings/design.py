"""The flags of `torchgames design`."""

from typing import ClassVar, Literal

from pydantic import Field

from training.flags import Location, Many, TableFlags


class Settings(TableFlags):
    """Find the best tax, cap or toll for a fitted game, and write the rows of a table with it and the play under it."""

    positional: ClassVar = ("run",)

    run: Location = Field(description="the run folder, or its checkpoint")
    data: Many[Location] = Field([], description="the periods that the policy is for; they need no observed action")
    out: Location = Field(description="the table to write; the other tables and the page go beside it")
    game: str | None = Field(None, description="MODULE:NAME, if the run is of a game of your own")

    lever: Literal["tax", "cap", "toll"] | None = Field(None, description="what to set; a tax, or on roads a toll")
    per: Literal["all", "market", "firm", "link"] | None = Field(
        None, description="which rows share a value; all, or on roads each link has its own"
    )
    objective: Literal["total_surplus", "consumer_surplus", "tax_revenue", "travel_time"] | None = Field(
        None, description="what to aim for; total surplus, or on roads travel time"
    )
    lower: float | None = Field(None, description="the least value of the lever; 0 forbids subsidies")
    upper: float | None = Field(None, description="the greatest value of the lever")
    only: str | None = Field(None, description="a column that is 1 in the rows that the lever applies to, and else 0")

    damage: str | None = Field(None, description="the column of the damage that each unit does, such as emissions")
    damage_price: float = Field(1.0, description="what surplus is charged for a unit of damage")
    budget: float | None = Field(None, description="the most to spend on subsidies, net of taxes, per period")
    max_quantity: float | None = Field(None, description="a limit on the total quantity per period")
    max_damage: float | None = Field(None, description="a limit on the total damage per period")

    shocks: Literal["auto", "observed", "none"] = Field(
        "auto", description="whether rows with observed play keep the hidden shocks that it implies, as in a what-if"
    )
    interval: float = Field(0.9, gt=0, lt=1, description="the level of the intervals")
    starts: int = Field(8, ge=1, le=10_000, description="the most starts to search from")
    evaluations: int | None = Field(None, description="the most policies to try; by default set by the problem's size")

    roads: Many[str] = Field([], description="routing: toll only these links, each written FROM-TO")
    trips: Location | None = Field(None, description="routing: another TNTP trips file")
    demand_scale: float | None = Field(None, gt=0, description="routing: multiply all trips by this")
    close: Many[str] = Field([], description="routing: close these links, each written FROM-TO")
