"""`python -m training.stream`: learn from periods as they arrive."""

import sys

from training.cli import launch
from training.settings.stream import Settings


def execute(settings: Settings) -> None:
    from training.streaming.session import stream

    stream(settings)


if __name__ == "__main__":
    sys.exit(launch("stream"))
