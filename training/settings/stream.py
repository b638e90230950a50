"""The flags of `torchgames stream`."""

from typing import Literal

from pydantic import Field, field_validator

from training.flags import CONDUCT, ConductFlag, Location, TableFlags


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
    follow: bool = Field(False, description="wait for the file to grow, until interrupted")
    half_life: float | None = Field(None, ge=1, description="forget: after this many periods, a period counts half")
    checkpoint_every: float = Field(2.0, ge=0, description="seconds between checkpoints, while periods keep coming")

    @field_validator("game")
    @classmethod
    def _known_game(cls, game: str | None) -> str | None:
        if game not in (None, "cournot", "bertrand", "logit") and ":" not in str(game):
            raise ValueError(
                "choose cournot, bertrand, logit or MODULE:NAME; for routing, train first and pass --start"
            )
        return game
