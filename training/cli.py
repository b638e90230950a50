"""The command line. A command is a module with a `Settings` class, whose fields are its flags, and `execute`.

Commands import torch only inside `execute`, so that `--help` and errors in flags are quick.
"""

from __future__ import annotations

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from torchgames import __version__
from torchgames.errors import FitWarning, InputError, SolverError
from training.flags import parse

COMMANDS = {
    "train": ("training.run", "learn a game from a table, or from the paper's simulator"),
    "predict": ("training.predict", "predict play, or answer a what-if, from a run folder"),
    "design": ("training.design", "find the best tax, cap or toll for a run folder's game"),
    "stream": ("training.stream", "learn from a file or standard input as periods arrive"),
    "simulate": ("training.simulate", "write a table of the paper's game"),
    "reproduce": ("training.reproduce", "redraw the paper's figures"),
}
BAD_INPUT, SOLVER_FAILED, INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """`torchgames COMMAND ...`. Returns the exit status."""
    _print_anything()
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(prog="torchgames", description="Learn hidden utilities from observed play.")
    parser.add_argument("--version", action="version", version=f"torchgames {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, purpose) in COMMANDS.items():
        commands.add_parser(name, help=purpose, add_help=False)
    return launch(parser.parse_args(arguments[:1]).command, arguments[1:])


def launch(command: str, arguments: Sequence[str] | None = None) -> int:
    """Run one command. Whatever the user can mend gets one message, and no traceback."""
    _print_anything()
    _choose_allocators()
    module = import_module(COMMANDS[command][0])
    with warnings.catch_warnings(), _showing_compilation():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _Notices()
        try:
            settings = parse(module.Settings, sys.argv[1:] if arguments is None else arguments, f"torchgames {command}")
            module.execute(settings)
        except (InputError, SolverError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return SOLVER_FAILED if isinstance(error, SolverError) else BAD_INPUT
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
    return 0


def notices() -> list[str]:
    """The warnings that the running command has shown so far."""
    return list(warnings.showwarning.shown) if isinstance(warnings.showwarning, _Notices) else []


def _choose_allocators() -> None:
    """Torch and Arrow read these when they are imported."""
    if sys.platform == "linux":
        import resource

        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages are five times quicker to fill
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own reserves a gigabyte of addresses


def _print_anything() -> None:
    """A character that the console's encoding lacks is shown as an escape, and stops nothing."""
    for console in (sys.stdout, sys.stderr):
        if isinstance(console, io.TextIOWrapper):
            console.reconfigure(errors="backslashreplace")


@contextmanager
def _showing_compilation() -> Iterator[None]:
    """The library logs that it must compile. That explains a wait, and is no warning about the run."""
    log, console = logging.getLogger("torchgames.kernels"), logging.StreamHandler(sys.stderr)
    console.setFormatter(logging.Formatter("note: %(message)s"))
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(console)
    try:
        yield
    finally:
        log.removeHandler(console)
        log.setLevel(level)


class _Notices:
    """Shows each distinct warning once, in plain words."""

    def __init__(self) -> None:
        self.shown: list[str] = []

    def __call__(self, message: Warning | str, *origin: object, **more: object) -> None:
        if str(message) not in self.shown:
            from tqdm import tqdm

            self.shown.append(str(message))
            tqdm.write(f"note: {message}", file=sys.stderr)
