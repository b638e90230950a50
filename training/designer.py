"""From a run folder and a table to a policy: its rows, the tables beside them, and its page."""

from __future__ import annotations

from training.settings.design import Settings

TABLES = {"policy": "values", "by_market": "by_market", "by_firm": "by_firm", "by_origin": "by_origin"}


def design(settings: Settings) -> None:
    pass
