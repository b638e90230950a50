"""The decorator that all kernels share: laziness, the cache, the notice and the switch."""

import importlib
import logging
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchgames.kernels import cache
from torchgames.kernels.compiling import kernels_suit, use_kernels
from training import cli

HEADER = "from torchgames.kernels.compiling import kernel\n"
INNER = HEADER + "@kernel\ndef inner(x):\n    return {} * x\n"
OUTER = HEADER + "from toy_inner import inner\n@kernel\ndef outer(x):\n    return inner(x[1])\n"


@pytest.fixture
def fresh_run(tmp_path, monkeypatch, capsys):
    """Load two toy kernels as a new command would, and give their answer and the command's notices."""
    (tmp_path / "toy_inner.py").write_text(INNER.format(2))
    (tmp_path / "toy_outer.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(logging.getLogger("torchgames.kernels"), "disabled", False)

    def run():
        cache._announce.cache_clear()
        outer = importlib.import_module("toy_outer").outer
        with cli._showing_compilation():
            answer = outer.on_tensors(torch.from_numpy(np.arange(6.0))[::3])
        del sys.modules["toy_inner"], sys.modules["toy_outer"]
        return answer, capsys.readouterr().err.splitlines()

    return run


def test_a_kernel_compiles_once_with_one_notice_and_again_when_one_that_it_calls_changes(fresh_run, tmp_path):
    answer, (notice,) = fresh_run()
    assert answer == 6 and notice.startswith("note: Compiling")
    assert fresh_run() == (6, [])
    (tmp_path / "toy_inner.py").write_text(INNER.format(10))
    assert fresh_run() == (30, [notice])


def test_a_damaged_cache_is_replaced(fresh_run, tmp_path):
    first = fresh_run()
    for file in (tmp_path / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:40])
    assert fresh_run() == first
    assert fresh_run() == (6, [])


def test_kernels_work_where_no_cache_can_be_written(fresh_run, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").write_text("a file, where the folder would go")
    for variable in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "__pycache__"))
    answer, (notice,) = fresh_run()
    assert answer == 6 and "NUMBA_CACHE_DIR" in notice


def test_kernels_leave_derivatives_other_precisions_and_other_devices_to_torch():
    x = torch.ones(2, dtype=torch.float64)
    assert kernels_suit(x, x > 0, None)
    assert not any(kernels_suit(x, other) for other in (x.float(), x.to("meta"), x.clone().requires_grad_()))
    assert torch.func.vmap(lambda row: row * kernels_suit(row))(x).sum() == 0
    with use_kernels(False):
        assert not kernels_suit(x)
    assert kernels_suit(x)


def test_importing_the_library_does_not_import_numba():
    program = "import sys, torchgames; torchgames.fit, torchgames.OnlineLearner; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
