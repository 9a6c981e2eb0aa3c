"""The commands, as a user runs them."""

import random
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from benchmarks import faults
from tests.support import ROOT, finish, metrics, spawn, start, torchrun, train, weights
from torchdec import cli
from torchdec.training.config.settings import CONF
from torchdec.training.internal import as_meant
from torchdec.training.tasks.convex import ConvexTask


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("setps=3", "no setting 'setps'"),
        ("+setps=3", "setps"),
        ("algorithm.lrr=3", "no setting 'algorithm.lrr'"),
        ("steps=many", "many"),
        ("timeout=1e30", "timeout must be"),
        (f"seed={2**64}", "seed must be"),
        ("algorithm=mudga", "options are acc_dngd"),
        *((f"{group}=null", "names no option") for group in ("algorithm", "data", "model", "topology", "experiment")),
        ("algorithm=pmgt_saga algorithm.estimator=3", "needs a _target_"),
        ("algorithm=pmgt_saga +algorithm.estimator.batch_size=10000000", "over the limit of 2e+08"),
        pytest.param(f"out={300 * 'a'}", "cannot write", id="a long out"),
        ("algorithm._target_=3", "needs a _target_"),
        ("model._target_=os", "neither a class nor a function"),
        ("topology=complete agents=5000", "455 rows"),
        ("algorithm.rounds=1e9", "algorithm.rounds must be"),
        ("model=mlp algorithm.lr=1e308", "algorithm.lr must be"),
        ("prox=nuclear_norm optimizer=adam", "NuclearNorm takes one step"),
        ("batch_size=1e9", "batch_size must be"),
        ("batch_size=1e7", "over the limit of 2e+08"),
        ("model=mlp batch_size=1e7", "over the limit of 2e+08"),
        ("experiment=dda_lasso comparison.seeds=1000000000", "comparison.seeds must be"),
        ("data=file data.path=absent.csv", "absent.csv"),
        ("model=least_squares algorithm.lr=5", "diverged at step"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, cause):
    code, _, errors = command(cli.train, *arguments.split())
    assert code == 1
    assert cause in errors
    assert len(errors.splitlines()) == 1
    assert not any(Path().glob("runs/*")) or "diverged" in cause


@pytest.mark.parametrize("path", [r"\\srv\share\x.csv", r"\\srv\share$\my data.csv", r"C:\Users\José\(2)\.x.csv"])
def test_a_windows_path_arrives_as_it_was_typed(path):
    assert cli.compose(as_meant(["data=table", f"data.path={path}"])).data["path"] == path


@pytest.mark.parametrize("key", ["group", "columns", "confirmed"])
def test_a_list_of_columns_arrives_as_a_list(key):
    for typed, meant in (("[centre,patient]", ["centre", "patient"]), ("[Größe (cm),1.5,2]", ["Größe (cm)", "1.5", 2])):
        assert cli.compose(as_meant(["data=table", "data.path=x", f"data.{key}={typed}"])).data[key] == meant


def test_help_lists_the_groups_and_three_examples(command):
    code, output, _ = command(cli.train, "--help")
    assert not code
    assert all(f"{group.name}: " in output for group in CONF.iterdir() if any(group.glob("*.yaml")))
    assert len(output.split("Examples\n")[1].split("\n\n")[0].splitlines()) == 3


def test_a_multirun_resumes_in_its_folders(command):
    for more in ("steps=10", "steps=20 resume=true tol=1e-12"):
        assert command(cli.train, "--multirun", "l2=1e-1,1e-2", "out=both", *more.split())[0] == 0
    assert {path.name: metrics(path)[-1]["step"] for path in Path("both").iterdir()} == {
        "0_l2=0.1": 20,
        "1_l2=0.01": 20,
    }


def test_a_multirun_and_its_figure(command, drawn):
    assert command(cli.train, "--multirun", "algorithm=nids,mudag", "steps=30")[0] == 0
    (folder,) = Path("runs").iterdir()
    assert sorted(path.name for path in folder.iterdir()) == ["0_algorithm=nids", "1_algorithm=mudag"]
    assert command(cli.plot, str(folder), "--axes", "step", "cost")[0] == 0
    for label, name in {"algorithm=nids": "0_algorithm=nids", "algorithm=mudag": "1_algorithm=mudag"}.items():
        rows = metrics(folder / name)
        assert drawn[0][label] == [[row["step"], row["suboptimality"]] for row in rows]
        assert [cost for cost, _ in drawn[1][label]] == [
            r["gradient_evaluations"] / 8 + 250 * r["rounds"] for r in rows
        ]
    assert "holds no run" in command(cli.plot, "nowhere")[2]


def test_curves_are_labelled_by_the_settings_that_differ(command, drawn):
    for out, settings in {"a": "l2=0.1", "b": "l2=0.2", "c": "l2=0.2 topology=star", "d": "l2=0.2"}.items():
        train(settings, out, steps=1)
    command(cli.plot, "a", "b", "c")
    assert list(drawn[0]) == ["topology=ring l2=0.1", "topology=ring l2=0.2", "topology=star l2=0.2"]
    command(cli.plot, "b", "d")
    assert list(drawn[0]) == ["b", "d"]


def test_describing_a_topology(command):
    code, output, _ = command(cli.describe, "topology=ring", "topology.weights=laplacian", "agents=32")
    assert not code
    assert all(fact in output for fact in ("2 to 2", "0.009607", "1,432", "120", "74"))
    pixels = np.array(Image.open("topology.png")).astype(int)
    is_node = ndimage.binary_opening(ndimage.binary_closing(pixels[..., 2] > pixels[..., 0] + 40), iterations=2)
    assert ndimage.label(ndimage.binary_fill_holes(is_node))[1] == 32
    assert ndimage.label(pixels.min(2) < 250)[1] == 1  # the links join them all


def test_torchrun_trains_four_agents_as_the_simulator_does():
    code, output = finish(start([*torchrun(4), ROOT / "train.py", "steps=100"]))
    assert code == 0, output
    assert output.count("finished after 100 steps") == 1
    (folder,) = Path("runs").iterdir()
    train("agents=4 steps=100")
    assert weights(folder)["weight"].tolist()[0] == pytest.approx(weights()["weight"].tolist()[0], abs=1e-12)


def test_a_bad_file_on_one_rank_is_told_once():
    Path("0.csv").write_text("1,2,0\n2,1,1\n")
    Path("1.csv").write_text("1,2,0\n2,NaN,1\n")
    settings = ["data=file", "data.path=${oc.env:RANK}.csv", "partition=local"]
    code, output = finish(start([*torchrun(2), "-m", "torchdec", *settings]))
    assert code != 0
    assert output.count("error: agent 1: data: 1.csv, line 2") == 1, output
    assert "torchdec/" not in output  # torchrun adds a traceback of its own, but no rank does


def nan_on_one(rank, where):
    def backward(task, step, real=ConvexTask.backward):
        real(task, step)
        if rank == 1 and step >= 30:
            getattr(task.model.weight, where).fill_(float("nan"))

    with mock.patch.object(ConvexTask, "backward", backward):
        return train("steps=100000")


@pytest.mark.parametrize("where", ["data", "grad"])
def test_a_nan_that_stays_on_one_rank_ends_all(where):
    assert all(result["status"] == "diverged" and result["steps"] < 100 for result in spawn(3, nan_on_one, where))


def test_sigterm_leaves_a_checkpoint_that_resumes_exactly():
    process = start([sys.executable, ROOT / "train.py", "steps=1000000", "checkpoint_every=0", "out=run"])
    faults.wait_for(lambda: Path("run/metrics.csv").exists() and len(metrics()) > 1, process)
    process.send_signal(signal.SIGTERM)
    code, output = finish(process)
    assert code == 128 + signal.SIGTERM
    assert "resume=true" in output
    steps = int(next(Path("run/checkpoints").iterdir()).name[5:14]) + 10
    train("", steps=steps, resume=True)
    train("", "unbroken", steps=steps)
    assert weights()["weight"].equal(weights("unbroken")["weight"])


def unbroken(rank):
    train(faults.JOB, "unbroken", steps=faults.STEPS)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
@pytest.mark.parametrize(("in_write", "launcher"), [(True, faults.FORKING), (False, faults.TORCHRUN)])
def test_torchrun_carries_on_after_a_worker_is_killed(in_write, launcher):
    spawn(2, unbroken)
    faults.killed_run(Path("run"), random.Random(5), in_write, launcher)
    assert faults.outcome(Path("run")) == faults.outcome(Path("unbroken"))
