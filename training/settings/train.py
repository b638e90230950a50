"""The flags of `torchgames train`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from training.flags import Location, Many, Seed, TableFlags, pairs
from training.simulate import MAX_PERIODS

ROUTING_ONLY = ("network", "trips", "degree", "length_weight", "toll_weight")
DESCENT_ONLY = ("steps", "batch_size", "mirror", "lr", "average")
SIMULATED_ONLY = ("periods", "noise")


class Settings(TableFlags):
    """Learn a game from a table, or without one from a simulation of the paper's game, and write a run folder."""

    data: Many[Location] = Field([], description="the table; for routing, one flow file per day")
    out: Location | None = Field(None, description="the run folder; by default a new one under runs/")
    game: str = Field("cournot", description="cournot, bertrand, routing, or MODULE:NAME for a game of your own")
    method: Literal["likelihood", "sub", "vi"] | None = Field(
        None, description="the estimator; by default likelihood, where the game has it"
    )
    oracle: Literal["closed-form", "cvxpylayers"] | None = Field(
        None, description="how Cournot's best responses are found; by default in closed form, where there is one"
    )
    restrict: Many[Annotated[dict[str, str], BeforeValidator(pairs)]] = Field(
        [], description="fix, bound or tie parameters: parameter=cost,firm=A,value=20 or parameter=slope,tie=market"
    )
    shocks: Literal["auto", "none"] = Field(
        "auto", description="auto keeps the hidden shocks that the data support; none takes all noise as independent"
    )
    holdout: float = Field(0.2, ge=0, lt=1, description="the last share of the periods, on which error is reported")
    seed: Seed = Field(0, description="for the simulation, the batches and a network's first weights")

    periods: int = Field(200, ge=1, le=MAX_PERIODS, description="without a table: how many periods to simulate")
    noise: float = Field(0.1, ge=0, le=1e6, description="without a table: the noise level η")

    steps: int | None = Field(None, ge=1, description="of mirror descent, or of neural training")
    batch_size: int | None = Field(None, ge=1, description="periods per step; by default all of a table, or 32")
    mirror: Literal["entropic", "euclidean"] = Field("entropic", description="the mirror map")
    lr: PositiveFloat | None = Field(None, description="a constant step size, in place of the adaptive one")
    average: bool = Field(True, description="end at the average of the iterates, rather than at the last")
    normalisation: Literal["curvature", "simplex"] = Field(
        "curvature", description="simplex is the paper's, and can collapse"
    )
    total: PositiveFloat | Literal["truth"] = Field(
        1.0, description="the sum of θ on the plain simplex; 'truth' takes the simulated game's"
    )
    ridge: float = Field(0.0, ge=0, description="for vi: the weight of ‖θ‖² / 2")

    neural: Many[str] = Field(
        [], description="let a network of the feature_* columns, or else of the signals, move these parameters"
    )
    hidden: Many[Annotated[int, Field(ge=1, le=10_000)]] = Field([64, 64], description="that network's layer widths")

    network: Location | None = Field(None, description="routing: the TNTP network file")
    trips: Many[Location] = Field([], description="routing: the TNTP trips file, or one per day")
    degree: int | None = Field(None, ge=1, le=20, description="routing: the degree of the congestion curve")
    length_weight: float | None = Field(None, ge=0, description="routing: the cost of a unit of length")
    toll_weight: float | None = Field(None, ge=0, description="routing: the cost of a unit of toll")

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        """A setting that would be ignored is a mistake that the user should hear of."""
        if self.game not in ("cournot", "bertrand", "routing") and ":" not in self.game:
            raise ValueError(f"unknown game '{self.game}'; choose cournot, bertrand, routing or MODULE:NAME")
        if self.game == "routing" and not (self.network and self.trips and self.data):
            raise ValueError("--game routing needs --network, --trips and --data")
        if self.game != "cournot" and not self.data:
            raise ValueError(f"--game {self.game} needs --data; only the paper's Cournot game is simulated")
        if self.game != "routing" and len(self.data) > 1:
            raise ValueError("--data takes one table; only routing takes several files")
        if self.data and self.total == "truth":
            raise ValueError("a table has no true total; give --total a number")
        if self.neural and not self.data:
            raise ValueError("--neural needs --data")
        if self.neural and self.method not in (None, "sub"):
            raise ValueError(f"--neural trains on the SUB loss; leave out --method {self.method}")
        unused = {
            "is for --game routing": ROUTING_ONLY * (self.game != "routing"),
            "is for --game cournot": ("oracle",) * (self.game != "cournot"),
            "is for a simulation, not for --data": SIMULATED_ONLY * bool(self.data),
            "is for a table, and needs --data": tuple(TableFlags.model_fields) * (not self.data),
            "is for --normalisation simplex": ("total",) * (self.normalisation != "simplex"),
            "is for mirror descent, not for --method vi": DESCENT_ONLY * (self.method == "vi"),
            "needs --neural": ("hidden",) * (not self.neural),
            "does not work with --neural": ("restrict", "mirror", "normalisation", "ridge", "average")
            * bool(self.neural),
        }
        for reason, names in unused.items():
            for name in names:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise ValueError(f"--{name.replace('_', '-')} {reason}")
        return self
