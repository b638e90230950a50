"""The run without a table."""

import re
import shlex

import numpy as np
import pytest

from tests.test_report import Page
from training.cli import main
from training.flags import parse
from training.settings.train import Settings


def test_it_recovers_the_market_and_its_next_steps_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--out", "my run"]) == 0
    printed, said = capsys.readouterr()
    assert len(printed.splitlines()) < 30 and "note:" not in said and "baseline wins" not in printed
    costs = np.array(re.findall(r"^  \w+ +([\d.]+) +([\d.]+) +[\d.]+ to", printed, re.MULTILINE), dtype=float)
    assert len(costs) == 5 and costs[:, 1] == pytest.approx(costs[:, 0], rel=0.1)
    for answer in (r"by (\S+) .* effect is (\S+)\.", r"is (\S+) a unit.* best is (\S+)\."):
        found, true = map(float, re.search(answer, printed).groups())
        assert found == pytest.approx(true, rel=0.2)
    assert main(shlex.split(re.search(r"torchgames (predict .* --merge .*)", printed)[1])) == 0
    text = Page(tmp_path / "my run" / "report.html").text
    assert "this model" in text["error"] and "certifies" in text["certificate"] and "By firm" in text["deviations"]
    assert float(text["costs"].split("Alder")[1].split()[1]) == pytest.approx(costs[0, 0], rel=0.1)
    repeated = parse(Settings, ["--config", "my run/config.yaml"], "train").with_simulation()
    assert (repeated.simulation, repeated.periods) == ("market", 400)


@pytest.mark.parametrize(
    ("flags", "simulation", "periods"),
    [
        ("--seed 3", "market", 400),
        ("--simulation market --periods 200", "market", 200),
        ("--periods 200", "paper", 200),
        ("--method likelihood", "paper", 200),
        ("--config paper-sub", "paper", 20),
    ],
)
def test_released_flags_keep_the_papers_game(flags, simulation, periods):
    settings = parse(Settings, flags.split(), "train").with_simulation()
    assert (settings.simulation, settings.periods) == (simulation, periods)


def test_too_few_periods_leave_answers_out(tmp_path, capsys, no_report):
    assert main(["train", "--simulation", "market", "--periods", "1", "--steps", "5", "--out", str(tmp_path)]) == 0
    assert "Saved to" in capsys.readouterr().out
