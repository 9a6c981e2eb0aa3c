import os

import pytest
import torch

os.environ["GLOO_SOCKET_IFNAME"] = "lo"
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Every test works in a folder of its own, sees no data of the user's, and starts from one seed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHDEC_DATA", str(tmp_path / "no-data"))
    torch.manual_seed(0)
