"""`python -m training.reproduce`: the figures of Feik, Pinson and Paccagnan, measured again."""

import sys

from training.cli import launch
from training.settings.reproduce import Settings


def execute(settings: Settings) -> None:
    from training.paper.reproduction import reproduce

    reproduce(settings)


if __name__ == "__main__":
    sys.exit(launch("reproduce"))
