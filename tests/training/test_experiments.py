"""Presets: that they run, how they tune, and what they report."""

import csv
import json
import math
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import torchdec
from tests.support import metrics, spawn, train
from torchdec import cli
from torchdec.training.config.settings import CONF
from torchdec.training.experiments import comparison, grid, summary
from torchdec.training.reports.curves import Curve
from torchdec.training.tasks.convex import ConvexTask

PRESETS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
PLAN = """# @package _global_
model:
  bias: true
l2: 0.1
agents: 4
tol: 1.0e-9
steps: 400
eval_every: 2
comparison:
  tune: true
  seeds: 2
  curves:
    EXTRA: algorithm=pg_extra
  panels:
    ring: {}
"""


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.fixture
def own(command, figures):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text(PLAN)
    return lambda *settings: command(cli.train, "--config-dir", "mine", "experiment=own", "out=run", *settings)


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_takes_a_few_steps_on_each_curve(preset, command, figures, monkeypatch):
    def stand_in(name, *_):
        rng = np.random.default_rng(0)
        features, labels = rng.normal(size=(400, 4)) / 2, rng.integers(2, size=400)
        return torchdec.data.Data(scipy.sparse.csr_array(features) if name[1] in "98" else features, labels)

    monkeypatch.setattr("torchdec.data.datasets.named._load", stand_in)
    few = "steps=3 tol=0 data.rows=400 comparison.tune=false comparison.seeds=1 out=run"
    code, _, errors = command(cli.train, f"experiment={preset}", *few.split())
    assert code == 0, errors
    plan = cli.compose([f"experiment={preset}"]).comparison
    curves = [len(panel.get("curves", plan.get("curves"))) for panel in plan["panels"].values()]
    folders = [path.parent for path in Path("run").rglob("result.json")]
    assert [(result(each)["status"], result(each)["steps"]) for each in folders] == [("finished", 3)] * sum(curves)
    assert all(metrics(each)[-1]["objective"] != metrics(each)[0]["objective"] for each in folders)
    assert {len(chart.lines) for chart in figures[0].axes} == set(curves)


def test_a_named_algorithm_replaces_the_curves_and_is_drawn_in_three_formats(command, drawn):
    few = "algorithm=dda algorithm.lr=0.1 steps=25 comparison.seeds=1 out=run"
    assert command(cli.train, "experiment=dda_lasso", *few.split())[0] == 0
    results = [result(path) for path in Path("run").glob("*/dda")]
    assert [(each["steps"], each["lr"]) for each in results] == [(25, 0.1)] * 6
    assert sorted(chart["dda"][-1] for chart in drawn) == sorted([25, each["suboptimality"]] for each in results)
    starts = [Path(f"run/figure.{kind}").read_bytes()[:5] for kind in ("png", "pdf", "svg")]
    assert starts == [b"\x89PNG\r", b"%PDF-", b"<?xml"]


def test_the_search_finds_the_best_point_for_the_worst_seed():
    rng = np.random.default_rng(0)
    for _ in range(300):
        best, edges, budget = rng.integers(-30, 30), rng.integers(-30, 30) + rng.integers(4, size=3), rng.integers(2000)

        def trial(point, seed, most_steps, best=best, edges=edges, budget=budget):
            """Steps grow away from the best point, and each seed diverges beyond an edge of its own."""
            steps = 100 * 1.1 ** abs(point - best)
            return (
                grid.Score(steps if steps <= min(most_steps, budget) else math.inf, steps)
                if point <= edges[seed]
                else grid.Score()
            )

        assert grid.search(trial, 3) == min(best, edges.min())


def test_tuning_beats_the_automatic_step_and_its_neighbours_and_is_kept_on_resuming(own):
    assert own()[0] == 0
    assert sorted(path.name for path in Path("run/ring").iterdir()) == ["extra", "extra_seed=1"]
    tuned = [result(path) for path in sorted(Path("run/ring").iterdir())]
    lr, steps = tuned[0]["lr"], max(each["steps"] for each in tuned)
    assert [(each["status"], each["lr"]) for each in tuned] == [("converged", lr)] * 2
    problem = "model.bias=true l2=0.1 agents=4 tol=1e-9 steps=400 eval_every=2 algorithm=pg_extra"
    automatic = train(problem, "auto")
    assert steps < automatic["steps"]
    assert (point := 4 * math.log2(lr / automatic["lr"])) == pytest.approx(round(point))
    for k, other in enumerate((lr * 2**0.25, lr / 2**0.25)):
        runs = [train(f"{problem} algorithm.lr={other}", f"{k}-{seed}", seed=seed) for seed in (0, 1)]
        assert any(each["status"] != "converged" or each["steps"] >= steps for each in runs)
    (row,) = csv.DictReader(Path("run/summary.csv").read_text().splitlines())
    firsts = [next(r for r in metrics(each) if r["suboptimality"] < 1e-9) for each in Path("run/ring").iterdir()]
    assert (float(row["lr"]), int(row["rounds"])) == (lr, np.median([first["rounds"] for first in firsts]))

    record = Path("run/ring/extra/tuning.json").stat().st_mtime_ns
    assert "already holds a run" in own()[2]
    assert own("resume=true", "tol=1e-12")[0] == 0
    assert result("run/ring/extra")["steps"] > steps and result("run/ring/extra")["lr"] == lr
    assert Path("run/ring/extra/tuning.json").stat().st_mtime_ns == record


def test_tuning_keeps_the_default_tolerance(own):
    assert own("steps=null", "tol=null", "comparison.seeds=1")[0] == 0
    trials = json.loads(Path("run/ring/extra/tuning.json").read_text())["trials"]
    assert result("run/ring/extra")["steps"] < trials[0]["steps"]


def test_an_experiment_resumes_past_a_curve_that_diverged(own, figures):
    wild = "+comparison.curves.wild='algorithm=nids algorithm.lr=1e4'", "comparison.tune=false", "comparison.seeds=1"
    assert own(*wild, "steps=10", "tol=0", "model=least_squares")[0] == 0
    assert own(*wild, "steps=20", "tol=0", "model=least_squares", "resume=true")[::2] == (0, "")
    assert (result("run/ring/wild")["status"], result("run/ring/extra")["steps"]) == ("diverged", 20)
    assert len(figures[-1].axes[0].lines) == 2


def test_a_panel_adds_settings_to_some_curves(own):
    own("+comparison.panels.ring.also={EXTRA:l2\\=0.3}", "comparison.tune=false", "steps=1")
    assert "l2: 0.3" in Path("run/ring/extra/config.yaml").read_text()


def tuned_under_torchrun(rank):
    settings = ["l2=0.1", "agents=4", "steps=60", "algorithm=nids"]
    config = cli.compose(settings)
    config.comparison = {"tune": True, "panels": {"ring": {}}}
    return comparison.compare(config, Path("one" if rank is None else "two"), settings, cli.compose)


def test_several_processes_tune_as_one_does():
    assert tuned_under_torchrun(None) and all(spawn(2, tuned_under_torchrun))
    assert result("two/ring/nids")["lr"] == pytest.approx(result("one/ring/nids")["lr"])
    assert [path.name for path in Path("two/ring").iterdir()] == ["nids"]


def test_a_signal_in_a_trial_names_the_experiments_folder_and_leaves_no_trial(own, monkeypatch):
    monkeypatch.setattr(ConvexTask, "is_bouncing", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    code, _, errors = own()
    assert code == 128 + signal.SIGTERM and errors.endswith("add out=run resume=true to carry on\n")
    assert not list(Path("run/ring").iterdir())


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("comparison.seeds=0", "comparison.seeds must be"),
        ("comparison.tune=often", "comparison.tune must be true or false"),
        ("+comparison.axes=rounds", "axes must be a list"),
        ("+comparison.axes=[round]", "an axis must be"),
        ("+comparison.metric=gap", "the metric must be"),
        ("+comparison.tau=-1", "comparison.tau must be"),
    ],
)
def test_a_bad_plan_is_refused_before_any_run(own, setting, cause):
    assert cause in own(setting)[2]
    assert not Path("run").exists()


def test_the_cheapest_curve_changes_where_two_costs_meet():
    def curve(gradients, rounds, last=0.0):
        columns = {
            "suboptimality": [1, last, last],
            "gradients_an_agent": [0, gradients, 1e9],
            "rounds": [0, rounds, 1e9],
        }
        return Curve([{name: np.array(values) for name, values in columns.items()}], tol=0.5)

    curves = {
        "a": curve(100, 50),
        "b": curve(500, 10),
        "c": curve(12_500, 2),
        "dear": curve(600, 40),
        "no": curve(1, 1, 1),
    }
    assert summary.cheapest(curves) == "cheapest: a up to τ = 10, b up to τ = 1,500, then c"
    assert summary.cheapest({name: curves[name] for name in ("b", "dear")}) == "cheapest: b at any τ"
    assert not summary.cheapest({"no": curves["no"]})
