import re
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import ROOT, finish, spawn, start


def output_of(rank, name):
    with redirect_stdout(StringIO()) as printed:
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return printed.getvalue()


@pytest.mark.parametrize(
    ("name", "processes"), [("plain.py", 1), ("plain.py", 3), ("simulated.py", 1), ("two_levels.py", 4)]
)
def test_every_agent_learns_all_digits(name, processes):
    for output in spawn(processes, output_of, name):
        assert float(re.search(r"accuracy ([\d.]+)", output)[1]) > 0.83


def test_lightning_launches_the_agents_itself_and_logs_their_traffic():
    code, output = finish(start([sys.executable, ROOT / "examples/with_lightning.py", 2]))
    assert code == 0, output
    assert [float(accuracy) > 0.83 for accuracy in re.findall(r"accuracy (\d\.\d{3})", output)] == [True, True]
    (events,) = Path("runs").rglob("events.out.*")
    assert b"torchdec/bytes_sent" in events.read_bytes() and b"torchdec/consensus_error" in events.read_bytes()


def test_the_mixing_example_follows_the_rings_matrix():
    ring = sum(np.roll(np.eye(8), shift, 0) for shift in (-1, 0, 1)) / 3
    assert output_of(0, "mixing.py").endswith(f"holds {8 * np.linalg.matrix_power(ring, 10)[0, 0]:.3f}\n")
    assert Path("mixing.png").exists()


def text_example(rank):
    sys.argv = ["text.py", str(ROOT / "README.md"), str(ROOT / "LICENSE"), "--steps", "70"]
    return output_of(rank, "text.py")


def test_the_transformer_learns_both_texts():
    for output in spawn(2, text_example):
        assert float(re.search(r"([\d.]+) bits", output)[1]) < 5.5  # guessing takes 8


def test_the_sparse_example_saves_exact_zeros():
    spawn(3, output_of, "sparse.py")
    assert torch.load("sparse.pt")["weight"][0].nonzero().flatten().tolist() == [0, 1, 2, 3, 4]
