"""Real processes and real signals. They are forked from one that has paid for the imports."""

import multiprocessing
import os
import signal
import sys
import time
from contextlib import suppress

import pytest

from tests.streams import expected, lines, metrics, rejects, same, stream, table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def run(*arguments):
    sys.exit(stream(*arguments))


@pytest.fixture
def start():
    context, children = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["tests.conftest", "tests.streams", "training.streaming.session", "torch._dynamo"])

    def started(*arguments):
        children.append(context.Process(target=run, args=arguments))
        children[-1].start()
        return children[-1]

    yield started
    for child in children:
        child.kill()
        child.join()


def wait_for(child, out, periods):
    deadline = time.monotonic() + 120
    while child.is_alive() and time.monotonic() < deadline:
        with suppress(FileNotFoundError):
            if metrics(out)["periods"] >= periods:
                return
        time.sleep(0.01)
    raise AssertionError(f"the stream did not reach {periods} periods; its exit status is {child.exitcode}")


def test_killed_again_and_again_it_ends_as_if_never_stopped(start, tmp_path):
    frame, data, out = table(6000), tmp_path / "data.csv", tmp_path / "run"
    rows = lines(frame)
    data.write_bytes(b"".join(row + b"junk\n" * (number % 1000 == 999) for number, row in enumerate(rows)))
    for number, delay in ((signal.SIGKILL, 0.0), (signal.SIGKILL, 0.03), (signal.SIGTERM, 0.0)):
        child = start(data, out, "--checkpoint-every", 0)
        wait_for(child, out, metrics(out)["periods"] + 1 if out.joinpath("metrics.json").exists() else 1)
        time.sleep(delay)
        os.kill(child.pid, number)
        child.join()
        assert child.exitcode == (-number if number == signal.SIGKILL else 128 + number)
    assert stream(data, out) == 0
    assert same(out, expected(frame)) and metrics(out)["periods"] == 6000
    assert rejects(out)["line"].is_unique and len(rejects(out)) == 24


def test_following_a_file_that_grows_and_is_rotated(start, tmp_path):
    frame, data, out = table(12), tmp_path / "data.csv", tmp_path / "run"
    rows = lines(frame)
    data.write_bytes(b"".join(rows[:13]) + rows[13][:-4])
    child = start(data, out, "--follow")
    wait_for(child, out, 3)
    assert same(out, expected(frame[:12])) and stream(data, out) == 2
    with data.open("ab") as file:
        file.write(rows[13][-4:] + b"".join(rows[14:23]))
    data.rename(tmp_path / "old.csv")
    data.write_bytes(b"".join([rows[0], *rows[23:33]]))
    wait_for(child, out, 8)
    data.write_bytes(b"".join([rows[0], *rows[33:]]))
    wait_for(child, out, 12)
    os.kill(child.pid, signal.SIGINT)
    child.join()
    assert child.exitcode == 0
    assert same(out, expected(frame)) and rejects(out).empty


def test_a_pipe_is_saved_when_told_to_stop(start, tmp_path):
    frame, pipe, out = table(6), tmp_path / "pipe", tmp_path / "run"
    rows = lines(frame)
    os.mkfifo(pipe)
    child = start(pipe, out)
    with pipe.open("wb", buffering=0) as file:
        file.write(b"".join(rows[:15]))
        wait_for(child, out, 3)
        os.kill(child.pid, signal.SIGTERM)
        child.join()
    (tmp_path / "rest.csv").write_bytes(b"".join(rows[15:]))
    assert stream(tmp_path / "rest.csv", out) == 0
    assert same(out, expected(frame))
