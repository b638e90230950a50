import logging
import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # tests run side by side, on small tensors
logging.getLogger("torchgames.kernels").disabled = True  # which test has to compile is a matter of chance


@pytest.fixture(scope="session")
def shared_data():
    """Public data that is not ours to ship. docs/reference/development.md says how to lay it out."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the project")
    return folder


@pytest.fixture
def no_report(monkeypatch):
    """Drawing a run's report takes longer than all the rest."""
    monkeypatch.setattr("training.report.write_report", lambda *arguments, **options: None)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Commands note their outputs in the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MPLCONFIGDIR", os.environ.get("MPLCONFIGDIR", str(Path.home() / ".cache" / "matplotlib")))
        yield
