"""Every command of the README runs as it stands, and so do the docs' commands for sites."""

import json
import os
import re
import runpy
import shlex
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
import torch

import torchdec
from tests.links.sites import NAMES, Named
from tests.studies.common import patients
from tests.support import ROOT, finish, spawn, start
from tests.survival.launching import launch
from torchdec import cli

README = (ROOT / "README.md").read_text()
SCRIPT = """
import os, torch
torch.manual_seed(int(os.environ["RANK"]))
model, loss_fn, rows = torch.nn.Linear(4, 2), torch.nn.functional.cross_entropy, torch.randn(20, 16, 4)
loader = [(x, (x[:, 0] > 0).long()) for x in rows]
{readme}
torch.save(model.weight.detach(), f"weight-{{os.environ['RANK']}}.pt")
"""


def commands(text, start=""):
    blocks = "".join(re.findall(r"^```(?:sh|text)\n(.*?)^```", text, re.S | re.M)).replace("\\\n", "")
    return [shlex.split(line, comments=True) for line in blocks.splitlines() if line.startswith(start)]


def make(target, *arguments):
    """With the interpreter of the tests in place of an installation of its own."""
    installed = ["-o", ".venv/installed", "-o", ".venv/installed-dev", f"BIN={Path(sys.executable).parent}"]
    return start(["make", "-C", ROOT, *installed, target, *arguments], start_new_session=True)


def test_no_command_is_left_without_a_test():
    assert {" ".join(words[:2]) for words in commands(README) if words[0] != "torchdec-train"} == {
        "make train",
        "make test",
        "python -m",
    }


def test_make_train():
    code, output = finish(make("train", f"ARGS=out={Path.cwd() / 'run'}"))
    assert code == 0 and "4 agents in 4 processes" in output and "standard errors" not in output, output
    assert json.loads(Path("run/result.json").read_text())["status"] == "converged"


def test_make_test_finds_the_tests():
    code, output = finish(make("test", "ARGS=--collect-only -q -p no:cacheprovider tests/test_structure.py"))
    assert code == 0 and "tests collected" in output, output


def test_make_tensorboard_serves_on_loopback():
    process = make("tensorboard")
    try:
        assert any("at http://127.0.0.1:" in line for line in process.stdout)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def run_script(rank):
    runpy.run_path("script.py")


@pytest.mark.parametrize("has_peers", [False, True])
def test_the_two_lines_train_four_agents_as_one(has_peers):
    (code,) = re.findall(r"^```python\n(.*?)^```", README, re.S | re.M)
    Path("script.py").write_text(SCRIPT.format(readme=code))
    if has_peers:
        status, output = launch("--agents", 4, "script.py")
        assert status == 0, output
    else:
        spawn(4, run_script)
    first, *others = (torch.load(f"weight-{rank}.pt") for rank in range(4))
    assert all(first.equal(other) for other in others)
    moved = first - torch.nn.Linear(4, 2).weight  # from where agent 0 began, with the same seed
    assert moved[1, 0] > 0.01 and moved[0, 0] < -0.01  # the first feature tells the class


def test_the_headline_experiment_tunes_and_draws_on_rows_that_stand_in_for_a9a(monkeypatch):
    (words,) = commands(README, "torchdec-train experiment=")
    rng = np.random.default_rng(0)
    rows = torchdec.data.Data(scipy.sparse.csr_array(rng.normal(size=(200, 4))), rng.integers(2, size=200))
    monkeypatch.setattr("torchdec.data.datasets.named._load", lambda *_: rows)
    monkeypatch.setattr(sys, "argv", [*words, "data.rows=200", "steps=2", "comparison.seeds=1", "algorithm=mudag"])
    cli.train()
    assert len(list(Path().glob("runs/*/figure.png"))) == len(list(Path().glob("runs/*/summary.csv"))) == 1


def at_site(agent, arguments):
    os.environ.update({name: os.path.abspath(os.environ[name]) for name in ("TORCHDEC_SITES", "TORCHDEC_KEY")})
    top, sys.argv = os.getcwd(), ["torchdec", *arguments]
    os.chdir(NAMES[agent])
    try:
        cli.train()
    finally:
        os.chdir(top)


@pytest.mark.parametrize("page", ["README.md", "docs/tables.md", "docs/sites.md"])
def test_the_command_for_sites_fits_the_pooled_rows(page):
    (words,) = commands((ROOT / page).read_text(), "python -m torchdec")
    keys = dict(word.split("=") for word in words[3:])
    tables = [
        patients(150, seed)[["age", "crp", "ill"]].rename(columns={"ill": keys["data.label"]}) for seed in range(3)
    ]
    for name, table in zip(NAMES, tables, strict=False):
        Path(name).mkdir()
        table.to_csv(Path(name, keys["data.path"]), index=False)
    with Named(3, at_site, words[3:]).start() as crew:
        crew.results()
    fits = [pd.read_csv(next(Path(name).rglob("coefficients.csv")), index_col="term") for name in NAMES[:3]]
    assert all(fit.equals(fits[0]) for fit in fits)
    pooled = pd.concat(tables)
    expected = sm.Logit(pooled[keys["data.label"]], sm.add_constant(pooled[["age", "crp"]])).fit(disp=False)
    # A fifth of the rows is held out, which moves a coefficient by half of its standard error, as a rule.
    assert (abs(fits[0]["coefficient"].to_numpy() - expected.params) < 1.5 * expected.bse).all()
