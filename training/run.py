"""`python -m training.run`: learn a game, and write a run folder."""

import sys

from training.cli import launch
from training.settings.train import Settings


def execute(settings: Settings) -> None:
    from training.trainer import train

    train(settings)


if __name__ == "__main__":
    sys.exit(launch("train"))
