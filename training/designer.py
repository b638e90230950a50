"""From a run folder and a table to a policy: its rows, the tables beside them, and its page."""

from __future__ import annotations

import sys

from tqdm import tqdm

from torchgames.data.writing import write_table
from torchgames.results.prediction import unobserved
from training import predictor, routing
from training.policy_page import policy_page
from training.settings import predict
from training.settings.design import Settings
from training.what_if import beside

TABLES = {"policy": "values", "by_market": "by_market", "by_firm": "by_firm", "by_origin": "by_origin"}


def design(settings: Settings) -> None:
    pass
