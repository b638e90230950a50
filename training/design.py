"""`python -m training.design`: the best tax, cap or toll."""

import sys

from training.cli import launch
from training.settings.design import Settings


def execute(settings: Settings) -> None:
    from training.designer import design

    design(settings)


if __name__ == "__main__":
    sys.exit(launch("design"))
