import re
import runpy
from contextlib import redirect_stdout
from io import StringIO

import pytest
import torch

from tests.support import ROOT, spawn


def output_of(rank, name):
    with redirect_stdout(StringIO()) as printed:
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return printed.getvalue()


@pytest.mark.parametrize(
    ("name", "processes"), [("plain.py", 1), ("plain.py", 3), ("simulated.py", 1), ("with_lightning.py", 2)]
)
def test_every_agent_learns_all_digits(name, processes):
    for output in spawn(processes, output_of, name):
        assert float(re.search(r"accuracy ([\d.]+)", output)[1]) > 0.83


def test_the_sparse_example_saves_exact_zeros():
    spawn(3, output_of, "sparse.py")
    assert torch.load("sparse.pt")["weight"][0].nonzero().flatten().tolist() == [0, 1, 2, 3, 4]
