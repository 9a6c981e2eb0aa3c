import gc
import os
import sys
from pathlib import Path

import pytest
import torch

os.environ["GLOO_SOCKET_IFNAME"] = "lo"
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = str(Path(__file__).resolve().parents[1])
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes compiles its modules
sys.dont_write_bytecode = False
torch.set_num_threads(1)

# With more processes than cores, gloo's thread preempts a sender and then polls for a whole time slice.
# Batch threads do not preempt on waking. All threads and processes inherit the policy.
if hasattr(os, "SCHED_BATCH"):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def pytest_collection_finish():
    gc.freeze()  # so that a full collection skips the imported modules
    gc.set_threshold(50_000)  # collections took a fifth of Hydra's time


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Every test works in a folder of its own, sees no data of the user's, and starts from one seed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHDEC_DATA", str(tmp_path / "no-data"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # no test cuts the power, and a run waits for ten
    torch.manual_seed(0)
