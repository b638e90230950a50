"""A program written against a release keeps working: the package may add to its surface, and take nothing away."""

from itertools import takewhile
from pathlib import Path

import pytest
import yaml

import torchgames as tg
from tests import public_surface


@pytest.fixture(params=sorted((Path(__file__).parent / "fixtures").glob("surface-*.yaml")), ids=lambda file: file.stem)
def released(request):
    return yaml.safe_load(request.param.read_text(encoding="utf-8"))


def breaks(before, now):
    """How calls that suit the arguments `before` could fail or change their meaning with those of `now`."""

    def by_name(arguments):
        return dict(argument.partition("=")[::2] for argument in arguments if argument != "*")

    def in_order(arguments):
        return list(by_name(takewhile(lambda argument: not argument.startswith("*"), arguments)))

    old, new = by_name(before), by_name(now)
    found = [f"{name} is gone" for name in old if name not in new]
    found += [f"{name} has another default" for name in old if old[name] and new.get(name, old[name]) != old[name]]
    found += [f"{name} is new and required" for name in new if name not in old and not new[name] and name[0] != "*"]
    return found + ["the order has changed"] * (in_order(now)[: len(in_order(before))] != in_order(before))


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (["a", "b=1", "d=0", "*", "e=0", "c=2", "**more"], []),
        (["a=0", "b=1", "c=2"], []),
        (["a", "b=1"], ["c is gone"]),
        (["a", "b=3", "*", "c"], ["b has another default", "c has another default"]),
        (["a", "b=1", "*", "c=2", "d"], ["d is new and required"]),
        (["a", "d=0", "b=1", "*", "c=2"], ["the order has changed"]),
        (["a", "*", "b=1", "c=2"], ["the order has changed"]),
    ],
)
def test_additions_are_told_from_breaks(now, expected):
    assert breaks(["a", "b=1", "*", "c=2"], now) == expected


def test_every_released_name_takes_the_same_arguments(released):
    current, found = public_surface.library(), {}
    for name, before in released["library"].items():
        if before is None:  # it may have moved from the class to its objects, which the next test covers
            kind, _, member = name.partition(".")
            if name not in current and member not in released["attributes"].get(kind, ()):
                found[name] = ["it is gone"]
        elif current.get(name) is None:
            found[name] = ["it can no longer be called"]
        elif reasons := breaks(before, current[name]):
            found[name] = reasons
    assert found == {}


def test_objects_keep_their_attributes(released):
    current = public_surface.attributes()
    kinds = released["attributes"].items()
    assert [f"{kind}.{name}" for kind, names in kinds for name in names if name not in current[kind]] == []


def test_handlers_catch_what_they_caught():
    assert issubclass(tg.InputError, ValueError)
    assert issubclass(tg.SolverError, RuntimeError)
    assert issubclass(tg.FitWarning, UserWarning)


def test_records_unpack_as_before():
    context, action, outcomes = tg.Batch("context", "action", "outcomes")
    assert (context, action, outcomes) == ("context", "action", "outcomes")


def test_commands_keep_their_flags(released):
    current = public_surface.commands()
    for command, before in released["commands"].items():
        assert_flags_are_kept(before, current[command])


def assert_flags_are_kept(before, now):
    assert (now["module"], now["positional"]) == (before["module"], before["positional"])
    assert set(before["flags"]) <= set(now["flags"])
    assert set(before["lists"]) <= set(now["lists"])
    assert set(now["required"]) <= set(before["required"])
    assert {name: now["defaults"].get(name, "gone") for name in before["defaults"]} == before["defaults"]
    for flag, choices in before["choices"].items():
        assert set(choices) <= set(now["choices"][flag])
