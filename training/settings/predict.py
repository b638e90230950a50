"""The flags of `torchgames predict`."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from training.flags import Location, Many, TableFlags


class Settings(TableFlags):
    """Write the rows of a table, in order, with the equilibrium that a fitted game predicts for them."""

    positional: ClassVar = ("run",)

    run: Location = Field(description="the run folder, or its checkpoint")
    data: Many[Location] = Field([], description="the table to predict; it needs no observed action")
    out: Location = Field(description="the table to write; its extension chooses the format")
    interval: float | None = Field(None, gt=0, lt=1, description="add low and high, at a level such as 0.9")
    forecast_interval: float | None = Field(
        None, gt=0, lt=1, description="add forecast_low and forecast_high, which bound what will be observed"
    )
    newcomers: Literal["refuse", "typical"] = Field(
        "refuse", description="typical gives an unknown firm its market's typical parameters, and marks its rows"
    )
    game: str | None = Field(None, description="MODULE:NAME, if the run is of a game of your own")

    baseline: Location | None = Field(None, description="what-if: compare with this table, of the same periods")
    exit: Many[str] = Field([], description="what-if: these firms leave, written FIRM,FIRM")
    merge: Many[str] = Field([], description="what-if: these firms merge, written FIRM,FIRM; repeat for other mergers")
    saving: float = Field(0.0, ge=-1, le=1, description="what-if: the share of marginal costs that merging firms save")
    tax: float | str | None = Field(
        None, union_mode="left_to_right", description="what-if: a tax on each unit, or the column that holds it"
    )
    shocks: Literal["auto", "observed", "none"] = Field(
        "auto", description="what-if: observed keeps each period's own shocks; auto does if the fit has found any"
    )

    markups: bool = Field(False, description="write each observed row's marginal cost, markup and elasticity instead")
    substitution: bool = Field(False, description="write one market's cross elasticities and diversion ratios instead")
    market: str | None = Field(None, description="with --substitution: the market, if there are several")
    period: str | None = Field(None, description="with --substitution: the period; by default the last")

    trips: Location | None = Field(None, description="routing: another TNTP trips file")
    demand_scale: float | None = Field(None, gt=0, description="routing: multiply all trips by this")
    close: Many[str] = Field([], description="routing: close these links, each written FROM-TO")

    @property
    def is_what_if(self) -> bool:
        return self.baseline is not None or self.tax is not None or bool(self.exit or self.merge)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.is_what_if and self.forecast_interval:
            raise ValueError("--forecast-interval is for a forecast; a what-if takes --interval")
        if self.is_what_if and self.newcomers != "refuse":
            raise ValueError("--newcomers is for a forecast; for a what-if, train on a table that has the new firms")
        if (self.saving and not self.merge) or (self.shocks != "auto" and not self.is_what_if):
            raise ValueError("--saving needs --merge" if self.saving else "--shocks is for a what-if")
        if (self.market or self.period) and not self.substitution:
            raise ValueError("--market and --period are for --substitution")
        forecasting = self.forecast_interval or self.newcomers != "refuse"
        if self.markups + self.substitution + bool(self.is_what_if or forecasting) > 1:
            raise ValueError(
                "--markups and --substitution each describe observed rows, and take a command of their own"
            )
        return self
