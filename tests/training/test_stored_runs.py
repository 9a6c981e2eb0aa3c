"""Folders that earlier releases wrote go on as they would have there.

Each fixture has the stored `run`, without its events and figures, and under `expected` what the same release
made of the longer run. b3634ad wrote `runs-b3634ad`, 1122454 `tuning-format-1` and `deaths-format-1`,
and 93c2f6b `earlier-presets`.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch

from tests.support import ROOT, metrics, spawn, train, weights
from torchdec import cli

COUNTS = ("step", "rounds", "bytes_sent", "gradient_evaluations")


def unpack(name):
    shutil.copytree(ROOT / "tests" / "fixtures" / name, ".", dirs_exist_ok=True)


def assert_as_expected(place=""):
    run, expected = Path("run", place), Path("expected", place)
    torch.testing.assert_close(weights(run), weights(expected), rtol=0, atol=1e-13)
    for row, theirs in zip(metrics(run), metrics(expected), strict=True):
        assert [row[name] for name in COUNTS] == [theirs[name] for name in COUNTS]
        assert row["objective"] == pytest.approx(theirs["objective"], rel=0, abs=1e-13)


def test_a_tuned_experiment_resumes_at_its_recorded_step_size(command, figures):
    unpack("tuning-format-1")
    record = Path("run/ring/extra/tuning.json").read_text()
    assert json.loads(record)["format"] == 1
    settings = "--config-dir . experiment=own out=run resume=true tol=0 steps=15"
    assert command(cli.train, *settings.split())[::2] == (0, "")
    for seed in ("ring/extra", "ring/extra_seed=1"):
        assert_as_expected(seed)
    assert Path("run/ring/extra/tuning.json").read_text() == record


def test_a_run_that_has_had_deaths_and_a_return_resumes_through_the_next_return():
    unpack("deaths-format-1")
    assert json.loads(Path("run/result.json").read_text())["missing_agents"] == [3]
    result = train(Path("settings.txt").read_text(), steps=30, resume=True)
    assert_as_expected()
    assert result["changes"] == json.loads(Path("expected/result.json").read_text())["changes"]
    assert result["missing_agents"] == []


def resumed(rank, name):
    settings = json.loads(Path("settings.json").read_text())[name]
    train(settings.format(rank=rank), f"run/{name}", steps=20, resume=True)


@pytest.mark.parametrize("name", ["small-labels", "local-steps", "low-rank"])
def test_a_run_of_the_third_release_resumes_with_the_same_iterates(name):
    unpack("runs-b3634ad")
    resumed(0, name)
    assert_as_expected(name)


def test_its_sites_go_on_with_the_rare_category_and_the_unshared_column_that_they_began_with():
    unpack("runs-b3634ad")
    spawn(2, resumed, "sites")
    assert_as_expected("sites")


PROBLEM = (
    "data=file data.path=sixty.csv data.rows=60 partition=contiguous agents=20 l2=1.628e-2 tol=1e-15 prox=l1 "
    "prox.weight=3.07125307125e-5 topology=erdos_renyi topology.weights=laplacian topology.gap=0.05"
)
CURVES = {
    "pmgt_rounds/l2_1.628e-2/k=3": "algorithm=pmgt_lsvrg algorithm.rounds=3 algorithm.acceleration=fastmix",
    "pmgt_comparison/l2_1.628e-2_gap_0.05/pmgt-saga": "algorithm=pmgt_saga",
}


@pytest.mark.parametrize("place", CURVES)
def test_a_run_of_a_preset_that_has_since_changed_plots_and_resumes_singly(place, command, drawn):
    unpack("earlier-presets")
    folder = Path("run", place)
    assert command(cli.plot, str(folder.parents[1]), "--axes", "step")[0] == 0
    assert list(drawn[0].values()) == [[[row["step"], row["suboptimality"]] for row in metrics(folder)]]
    train(f"{PROBLEM} {CURVES[place]}", folder, steps=20, resume=True)
    assert_as_expected(place)
