"""Two real processes on loopback, launched once. distributed_worker.py is what they do."""

import os
import socket
import subprocess
import sys

import pytest
import torch
from torch.distributed.run import get_args_parser

import torchgames as tg
from tests import distributed_worker as worker
from training import cli, run

pytestmark = [pytest.mark.filterwarnings("ignore::torchgames.FitWarning"), pytest.mark.xdist_group("distributed")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("distributed")
    (folder / "taken").mkdir()
    (folder / "taken" / "notes.txt").write_text("mine")
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": loopback}
    shared |= {"WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, folder], env=os.environ | shared | {"RANK": rank})
        for rank in "01"
    ]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


@pytest.mark.parametrize("case", worker.CASES)
def test_two_processes_match_one(ranks, case):
    torch.testing.assert_close(ranks[0][case], ranks[1][case], rtol=0, atol=0)
    torch.testing.assert_close(ranks[0][case], worker.numbers(worker.CASES[case]()), rtol=0, atol=1e-8)
    assert ranks[0][f"{case} is sparse"] == (case == "sparse")


def test_a_failure_on_one_process_reaches_both(ranks):
    for results in ranks:
        assert results["failure"] == "process 1: a bad period"
        assert "(process 1: a bad period), so this is the SUB fit" in results["fallback"][-1]


def test_a_taken_folder_ends_both_with_one_message(ranks, folder):
    (first, message), (second, silence) = (results["taken folder"] for results in ranks)
    assert (first, second, silence) == (2, 2, "")
    assert message.count("\n") == 1 and "already exists" in message
    assert [file.name for file in (folder / "taken").iterdir()] == ["notes.txt"]


def test_only_the_first_process_writes(ranks, folder):
    assert ranks[0]["run"][0] == 0 and ranks[1]["run"] == (0, "")
    assert not (folder / "run1").exists()
    assert cli.main(["train", "--periods", "11", "--out", str(folder / "alone")]) == 0
    shared, alone = (tg.Fit.load(folder / name).coefficients for name in ("run0", "alone"))
    torch.testing.assert_close(shared, alone, rtol=0, atol=1e-8)


def test_example(ranks):
    assert float(ranks[0]["example"].partition("2 processes differ from one by")[2]) < 1e-8


def test_torchrun_passes_every_flag_on():
    flags = ["--config", *(f"--{name.replace('_', '-')}" for name in run.Settings.model_fields)]
    parsed = get_args_parser().parse_args(["--nproc-per-node", "2", "-m", "training.run", *flags])
    assert parsed.training_script_args == flags


def test_a_distributed_fit_needs_a_process_group():
    with pytest.raises(tg.InputError, match="init_process_group"):
        tg.fit(worker.table(), distributed=True)
