from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # tests run side by side, on small tensors


@pytest.fixture(scope="session")
def shared_data():
    """Public data that is not ours to ship. docs/development.md says how to lay it out."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the project")
    return folder
