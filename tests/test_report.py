import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.test_counterfactuals import Tracking
from training.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.errors.FitWarning")

NAMES = ["<script>alert(1)</script>", '"><img src=x onerror=f()>', "$x$ {{ 7 * 7 }} &amp;", "Société", "東京電力"]
METRICS = {
    "held_out": {"periods": 8, "model_rmse": 0.25, "line_rmse": 0.5, "mean_rmse": 2.0},
    "certificate": {"statement": "It is <b>certain</b>.", "monotonicity": 0.125, "bound": None},
    "warnings": ["Mind <the> gap."],
}


class Page(HTMLParser):
    """The tags, the attributes and each section's text, as a browser would find them."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text, self.section = [], [], {"": ""}, ""
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = {section: " ".join(text.split()) for section, text in self.text.items()}

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        if tag == "section":
            self.section = dict(attributes)["id"]

    def handle_data(self, data):
        self.text[self.section] = f"{self.text.get(self.section, '')} {data}"


@pytest.fixture
def render(tmp_path):
    def render(fit, observations, metrics=METRICS, deviations=None):
        write_report(tmp_path / "report.html", fit, observations, metrics, deviations)
        page = Page(tmp_path / "report.html")
        assert not re.search(r"\b(nan|inf|None)\b", page.source)
        return page

    return render


@pytest.fixture(scope="module")
def run():
    table = tg.Simulator(0, [(firm, market) for firm in [*NAMES, "x" * 5000] for market in NAMES[:2]]).table(40, 0.05)
    table["period"] = "<i>" + table["period"]
    fit = tg.fit(table)
    return fit, fit.game.read(table)


def test_names_stay_text_and_nothing_is_fetched(run, render):
    page = render(*run, deviations=run[0].deviations(run[1]))
    assert not {"script", "img", "link", "iframe", "object", "i"} & set(page.tags)
    assert not [name for name, _ in page.attributes if name == "src" or name.startswith("on")]
    assert all(value.startswith("#") for name, value in page.attributes if name == "href")
    assert not re.search(r"https?:|url\(|@import", page.source) and "x" * 300 not in page.source
    for section in ("parameters", "network", "deviations"):
        assert all(name in page.text[section] for name in NAMES)
    assert "Mind <the> gap." in page.text["warnings"] and "<b>certain</b>" in page.text["certificate"]


def test_unidentified_parameters_show_the_reason_and_no_number(run, render):
    fit, observations = run
    start = fit.coefficients.clone()
    start[-2:] = torch.tensor([1.234, 5.678])
    notes = [""] * (len(start) - 1) + ["Nobody can tell."]
    fit = replace(fit, model=tg.InverseGame(fit.game, start=start), unidentified=notes)
    page, row = render(fit, observations), fit.parameters().iloc[-2]
    text = page.text["parameters"]
    assert f"1.234 {row['low']:.3g} to {row['high']:.3g}" in text
    assert "Nobody can tell." in text and "not identified" in text and "5.678" not in page.source
    assert f"do not identify 1 of the {len(start)}" in page.text["warnings"]


def test_error_is_set_beside_the_best_baseline(run, render):
    page = render(*run)
    assert "50.0% below that of the best baseline, a line per link" in page.text["findings"]
    assert "worse" not in page.text["warnings"]
    beaten = render(*run, {"held_out": {"periods": 8, "model_rmse": 3.0, "line_rmse": None, "mean_rmse": 2.0}})
    assert "A baseline wins from a fixed origin: the model's error is 50.0% larger" in beaten.text["findings"]
    assert "each link's mean 2" in beaten.text["error"] and "worse than each link's mean" in beaten.text["warnings"]


def test_hidden_shocks_are_drawn_where_there_are_any(run, render):
    simulator = tg.Simulator(0, [(firm, NAMES[1]) for firm in NAMES[:3]], shocks=0.1)
    observations = simulator.sample(60, 0.01, prices=True)
    text = render(tg.fit(observations, simulator.game), observations).text
    assert f"Demand by market {NAMES[1]}" in text["shocks"] and NAMES[0] in text["shocks"]
    assert "one step ahead" in text["histories"] and "shocks" not in render(*run).text


def test_a_firm_that_withholds_leads_the_deviations(run, render):
    fit, observations = run
    action = observations.batch.action.clone()
    action[:, fit.game.owner == NAMES.index("Société")] = 0
    deviations = fit.deviations(tg.Observations(observations.batch.context, action))
    assert "top 6 of 6 Société" in render(*run, deviations=deviations).text["deviations"]


def test_dots_lie_below_the_diagonal_where_play_exceeds_the_prediction(render):
    game = Tracking()
    fit = tg.Fit(tg.InverseGame(game, start=torch.tensor([1.0, 2.0, 1.0])), "sub")
    context = {"target": torch.linspace(1, 2, 9).double()}
    page = render(fit, tg.Observations(context, fit.model(context).detach() + 1), {})
    dots = np.array(re.findall(r'cx="([\d.]+)%" cy="([\d.]+)%" r="2.2"', page.source), dtype=float)
    assert len(dots) == 18 and dots.sum(1) - 100 == pytest.approx(100 / 4 / 1.08, abs=0.2)
    assert "not assessed" in page.text["parameters"] and "No certificate" in page.text["certificate"]


def test_a_game_that_cannot_be_solved_still_has_a_report(run, render, monkeypatch):
    def fail(*arguments):
        raise tg.SolverError("it has none")

    monkeypatch.setattr(tg.Cournot, "equilibrium", fail)
    page = render(*run, {})
    assert "could not be solved" in page.text["warnings"] and "no predictions" in page.text["predictions"]


def test_no_periods_still_have_a_report(run, render):
    assert "no predictions" in render(run[0], run[1].split(0)[0], {}).text["predictions"]


@pytest.mark.parametrize(("firms", "periods"), [(2_000, 10), (4, 100_000)])
def test_large_data_give_a_small_page_that_says_what_is_left_out(render, firms, periods):
    simulator = tg.Simulator(0, [(f"firm {number}", f"market {number // 4}") for number in range(firms)])
    fit = tg.Fit(tg.InverseGame(simulator.game, start=simulator.coefficients), "sub")
    observations = simulator.sample(periods, 0.1)
    page = render(fit, observations, deviations=fit.deviations(observations))
    assert len(page.source) < 250_000 and f"1,500 of {firms * periods:,} are shown" in page.text["predictions"]
    assert all(("40 of 2,000" in page.text[section]) == (firms > 40) for section in ("parameters", "network"))


def test_roads_are_drawn_as_a_map(render):
    links = pd.DataFrame({"from": [1, 1, 2], "to": [2, 3, 3], "capacity": 5.0, "free_flow_time": [1.0, 3.0, 1.0]})
    game = tg.Routing(links, [(1, 3, 10.0)], degree=1)
    observations = game.read(tg.read_table(links[["from", "to"]].assign(flow=[7.0, 3.0, 7.0])))
    page = render(tg.Fit(tg.InverseGame(game), "vi"), observations)
    assert "Junctions" in page.text["network"] and sorted(page.text["network"].split()[-3:]) == ["1", "2", "3"]
