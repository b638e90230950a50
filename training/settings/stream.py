"""The flags of `torchgames stream`."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from training.flags import CONDUCT, LAGS, NEURAL, ConductFlag, Lags, Location, Many, Seed, TableFlags, Widths


class Settings(TableFlags):
    """Learn from a table period by period, predicting each one first. The same command again goes on from the last
    checkpoint."""

    data: Location = Field(description="the table, with each period's rows together; - is standard input")
    out: Location = Field(description="the run folder: a new one, or that of a stream or a fit to go on in")
    start: Location | None = Field(None, description="a run folder whose fit to start from, and to leave as it is")
    game: str | None = Field(None, description="cournot (the default), bertrand, logit, or MODULE:NAME for your own")
    method: Literal["likelihood", "sub", "gmm"] | None = Field(
        None, description="the estimator; by default likelihood, where the game has it"
    )
    shocks: Literal["auto", "none"] | None = Field(
        None, description="auto, the default for a new stream, keeps the hidden shocks that the data support"
    )
    conduct: ConductFlag = Field(None, description=CONDUCT)
    neural: Many[str] = Field([], description=NEURAL)
    lags: Lags = Field([], description=LAGS)
    hidden: Widths = Field([], description="the networks' layer widths; by default 64 64")
    seed: Seed = Field(0, description="for the networks' first weights and batches")
    follow: bool = Field(False, description="wait for the file to grow, until interrupted")
    half_life: float | None = Field(None, ge=1, description="forget: after this many periods, a period counts half")
    checkpoint_every: float = Field(2.0, ge=0, description="seconds between checkpoints, while periods keep coming")

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.hidden and not (self.neural or self.lags):
            raise ValueError("--hidden needs --neural")
        return self

    @field_validator("game")
    @classmethod
    def _known_game(cls, game: str | None) -> str | None:
        if game not in (None, "cournot", "bertrand", "logit") and ":" not in str(game):
            raise ValueError(
                "choose cournot, bertrand, logit or MODULE:NAME; for routing, train first and pass --start"
            )
        return game
