"""The flags of `torchgames train`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from training.flags import CONDUCT, LAGS, NEURAL, ConductFlag, Lags, Location, Many, Seed, TableFlags, Widths, pairs
from training.simulate import MAX_PERIODS

ROUTING_ONLY = ("network", "trips", "degree", "length_weight", "toll_weight")
DESCENT_ONLY = ("steps", "epochs", "batch_size", "mirror", "lr", "average")
SIMULATED_ONLY = ("simulation", "periods", "noise")
MARKET_FLAGS = {"out", "seed", "holdout", "shocks"}  # any other released flag asks for the paper's game
MARKET_DEFAULTS = {"periods": 400, "noise": 0.01}
LOGIT_ONLY = ("effects", "slope_from", "gmm_steps")


class Settings(TableFlags):
    """Learn a game from a table, or without one from a simulated market, and write a run folder."""

    data: Many[Location] = Field([], description="the table; for routing, one flow file per day")
    out: Location | None = Field(None, description="the run folder; by default a new one under runs/")
    game: str = Field("cournot", description="cournot, bertrand, logit, routing, or MODULE:NAME for a game of your own")
    method: Literal["likelihood", "sub", "vi", "gmm"] | None = Field(
        None, description="the estimator; by default likelihood, where the game has it, and gmm for logit"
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
    conduct: ConductFlag = Field(None, description=CONDUCT)
    holdout: float = Field(0.2, ge=0, lt=1, description="the last share of the periods, on which error is reported")
    seed: Seed = Field(0, description="for the simulation, the batches and a network's first weights")

    effects: Literal["auto", "product_market", "product", "none"] = Field(
        "auto", description="logit: what has an intercept and a cost of its own; by default products, if they recur"
    )
    slope_from: Literal["auto", "instruments", "covariance", "least_squares"] = Field(
        "auto", description="logit: what the slope of demand rests on; by default instruments, if they are strong"
    )
    gmm_steps: int = Field(2, ge=1, le=2, description="logit: 1 is two-stage least squares, and 2 efficient GMM")

    simulation: Literal["market", "paper"] | None = Field(
        None,
        description="without a table: a market with prices and hidden shocks, or the paper's game; by default the "
        "paper's only if there are flags beyond --out, --seed, --holdout and --shocks",
    )
    periods: int = Field(200, ge=1, le=MAX_PERIODS, description="without a table: how many periods to simulate")
    noise: float = Field(0.1, ge=0, le=1e6, description="without a table: the noise level")

    steps: int | None = Field(None, ge=1, description="of mirror descent, or of neural training")
    epochs: int | None = Field(
        None, ge=1, description="fit the likelihood by mirror descent alone, in this many passes over the periods"
    )
    batch_size: int | None = Field(None, ge=1, description="periods per step; by default all of a table, or 32")
    mirror: Literal["entropic", "euclidean"] = Field("entropic", description="the mirror map")
    lr: PositiveFloat | None = Field(None, description="a constant step size, in place of the adaptive one")
    average: bool = Field(True, description="end at the average of the iterates, rather than at the last")
    normalisation: Literal["curvature", "simplex"] = Field(
        "curvature", description="simplex is the paper's, and can collapse"
    )
    total: PositiveFloat | Literal["truth"] = Field(
        1.0, description="the sum of theta on the plain simplex; 'truth' takes the simulated game's"
    )
    ridge: float = Field(0.0, ge=0, description="for vi: the weight of |theta|^2 / 2")

    neural: Many[str] = Field([], description=NEURAL)
    lags: Lags = Field([], description=LAGS)
    hidden: Widths = Field([64, 64], description="that network's layer widths")

    network: Location | None = Field(None, description="routing: the TNTP network file")
    trips: Many[Location] = Field([], description="routing: the TNTP trips file, or one per day")
    degree: int | None = Field(None, ge=1, le=20, description="routing: the degree of the congestion curve")
    length_weight: float | None = Field(None, ge=0, description="routing: the cost of a unit of length")
    toll_weight: float | None = Field(None, ge=0, description="routing: the cost of a unit of toll")

    def with_simulation(self) -> Self:
        """With the choice of a simulation made, so that the run's config repeats it."""
        if self.data:
            return self
        given = self.model_fields_set
        simulation = self.simulation or ("market" if given <= MARKET_FLAGS else "paper")
        defaults = {name: x for name, x in MARKET_DEFAULTS.items() if simulation == "market" and name not in given}
        return self.model_copy(update={"simulation": simulation, **defaults})

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        """A setting that would be ignored is a mistake that the user should hear of."""
        if self.game not in ("cournot", "bertrand", "logit", "routing") and ":" not in self.game:
            raise ValueError(f"unknown game '{self.game}'; choose cournot, bertrand, logit, routing or MODULE:NAME")
        if self.game == "routing" and not (self.network and self.trips and self.data):
            raise ValueError("--game routing needs --network, --trips and --data")
        if self.game != "cournot" and not self.data:
            raise ValueError(f"--game {self.game} needs --data; only the paper's Cournot game is simulated")
        if self.game != "routing" and len(self.data) > 1:
            raise ValueError("--data takes one table; only routing takes several files")
        if self.data and self.total == "truth":
            raise ValueError("a table has no true total; give --total a number")
        if self.simulation == "market" and self.method not in (None, "likelihood"):
            raise ValueError(f"--simulation market is fitted by likelihood; leave out --method {self.method}")
        if self.neural and not self.data:
            raise ValueError("--neural needs --data")
        if self.neural and self.method not in (None, "sub"):
            raise ValueError(f"--neural trains on the SUB loss; leave out --method {self.method}")
        unused = {
            "is for --game routing": ROUTING_ONLY * (self.game != "routing"),
            "is for --game cournot": ("oracle",) * (self.game != "cournot"),
            "is for --game logit": LOGIT_ONLY * (self.game != "logit"),
            "is not for --game logit, which is fitted by GMM": (*DESCENT_ONLY, "ridge")
            * (self.game == "logit" and not self.neural),
            "is for a simulation, not for --data": SIMULATED_ONLY * bool(self.data),
            "is for a table, and needs --data": tuple(TableFlags.model_fields) * (not self.data),
            "is for --normalisation simplex": ("total",) * (self.normalisation != "simplex"),
            "is for mirror descent, not for --method vi": DESCENT_ONLY * (self.method == "vi"),
            "needs --neural": ("hidden", "lags") * (not self.neural),
            "does not work with --neural": ("restrict", "epochs", "mirror", "normalisation", "ridge", "average")
            * bool(self.neural),
        }
        for reason, names in unused.items():
            for name in names:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise ValueError(f"--{name.replace('_', '-')} {reason}")
        return self
