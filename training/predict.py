"""`python -m training.predict`: play in new periods, and what-ifs."""

import sys

from training.cli import launch
from training.settings.predict import Settings


def execute(settings: Settings) -> None:
    from training.predictor import predict

    predict(settings)


if __name__ == "__main__":
    sys.exit(launch("predict"))
