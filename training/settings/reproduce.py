"""The flags of `torchgames reproduce`."""

from pydantic import Field

from training.flags import Flags, Location


class Settings(Flags):
    """Run the paper's experiments with its recipes and with our estimators, and write its figures and tables."""

    out: Location = Field(description="the folder for the PNG and CSV files")
    games: int = Field(50, ge=1, le=1000, description="how many random games")
    seed: int = Field(0, ge=0, lt=2**62, description="of the first game; the others follow it")
    workers: int | None = Field(None, ge=1, le=61, description="how many processes; by default one per core, up to 8")
    overwrite: bool = Field(False, description="replace the files of an earlier reproduction")
