"""The manual's code runs, its links and flags exist, and it lists the public names."""

import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

import torchgames as tg
from training.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ELSEWHERE = ("distributed.py", "neural.py", "sequence.py")  # the first needs torchrun; test_neural.py runs the others
EXAMPLES = sorted(script for script in (ROOT / "examples").glob("*.py") if script.name not in ELSEWHERE)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def python_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if python_in(page)], ids=name_of)
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_in(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["tg"] is tg


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_flags_in_the_manual_exist(command):
    module = COMMANDS[command][0]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", " ")
    calls = re.findall(rf"(?:torchgames {command}|-m {module}) ([^`|\n]*)", manual)
    shown = {flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", " ".join(calls))}
    assert shown and shown - {"config", "help", *import_module(module).Settings.model_fields} == set()


def test_the_site_lists_every_page():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(map(name_of, PAGES[1:]))


def test_every_public_name_has_a_docstring_in_the_reference():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: torchgames\.(\w+)", page, flags=re.MULTILINE)
    assert [name for name in tg.__all__ if name not in listed or not getattr(tg, name).__doc__] == []
