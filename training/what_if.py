"""From the what-if flags to a counterfactual, and from that to the terminal and to files."""

from __future__ import annotations

import csv
import itertools
import sys
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

import torchgames as tg
from torchgames.data.header import clean
from torchgames.data.table import Table
from torchgames.results.what_if.counterfactual import Counterfactual
from training.results_file import write_result
from training.settings.predict import Settings


def ask(settings: Settings, fit: tg.Fit, table: Table, baseline: Table | None) -> Counterfactual | None:
    """None if no flag asks a what-if."""
    if not settings.is_what_if:
        return None
    firms = {clean(str(name)) for name in fit.game.players}
    mergers = [split_names(text, firms, least=2) for text in settings.merge]
    for text, names in zip(settings.merge, mergers, strict=True):
        if len(set(names)) < 2:
            raise tg.InputError(f"--merge takes two or more different firms with commas between them, not '{text}'")
    exits = [name for text in settings.exit for name in split_names(text, firms)]
    options = settings.model_dump(include={"tax", "interval", "saving", "shocks"})
    return fit.counterfactual(table, baseline=baseline, exit=exits, merge=mergers, **options)


def present(answer: Counterfactual, out: Path) -> None:
    """Write the tables by market and by firm beside `out`, and print the summary. A pipe gets only its rows."""
    for name, table in (("by_market", answer.by_market), ("by_firm", answer.by_firm)):
        if len(table) and out.is_file():
            write_result(table, path := _beside(out, name, table), "predict")
            print(f"Wrote {len(table):,} rows to {path}", file=sys.stderr)
    print(answer.summary(), file=sys.stdout if out.is_file() else sys.stderr)


def split_names(text: str, known: Collection[str], least: int = 1) -> list[str]:
    """Split at the commas that are not part of a known name. Quotes, as in CSV, settle any doubt."""
    parts, longest = text.split(","), 1 + max(name.count(",") for name in known)
    readings: list[list[list[str]]] = [[[]]]  # for each count of parts, a few ways to read that many as names
    for end in range(1, len(parts) + 1):
        starts = range(max(end - longest, 0), end)
        names = {start: name for start in starts if (name := clean(",".join(parts[start:end]))) in known}
        readings.append([[*earlier, name] for start, name in names.items() for earlier in readings[start]][:3])
    found = [names for names in readings[-1] if len(names) >= least] or readings[-1]
    if len(found) > 1:
        raise tg.InputError(f"'{text}' can be read as {found[0]} or as {found[1]}; put each name in double quotes")
    if found:
        return found[0]
    if '"' in text:
        return [clean(name) for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))]
    return _with_unknown(parts, readings)


def _with_unknown(parts: Sequence[str], readings: Sequence[list[list[str]]]) -> list[str]:
    """The names as far as they are known, and then the parts that are not, for the error to point at."""
    reach = max(count for count, ways in enumerate(readings) if ways)
    return [*readings[reach][0], *map(clean, parts[reach:])]


def _beside(out: Path, name: str, table: pd.DataFrame) -> Path:
    """OUT.NAME.csv, or the first of OUT.NAME-2.csv, ... that is free or holds an earlier table of this kind."""
    out = out.resolve() if out.is_symlink() else out
    names = (f"{name}-{number}" if number > 1 else name for number in itertools.count(1))
    paths = (out.with_name(f"{out.stem}.{name}{out.suffix}") for name in names)
    return next(path for path in paths if not path.is_symlink() and (not path.exists() or _is_like(path, table)))


def _is_like(path: Path, table: pd.DataFrame) -> bool:
    intervals = {"low", "high", "change_low", "change_high"}
    try:
        with warnings.catch_warnings(action="ignore"):  # about a file that is no input
            return path.is_file() and set(tg.read_table(path).columns) - intervals == set(table.columns) - intervals
    except tg.InputError:
        return False
