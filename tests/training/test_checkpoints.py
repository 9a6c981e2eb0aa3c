import errno
import os
import pickle
import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT, metrics, spawn, train, weights
from torchdec import InputError

JOB = "agents=6 topology=bernoulli optimizer=adam batch_size=4 eval_every=5 checkpoint_every=10"
SAGA = "agents=6 algorithm=pmgt_saga partition=dirichlet eval_every=5"


def newest():
    return max(Path("run/checkpoints").iterdir())


def assert_as_unbroken(settings, steps, out="run", tolerance=0.0):
    train(settings, "unbroken", steps=steps)
    torch.testing.assert_close(weights(out), weights("unbroken"), rtol=0, atol=tolerance)
    counts = [
        [(row["step"], row["bytes_sent"], row["gradient_evaluations"]) for row in metrics(o)] for o in (out, "unbroken")
    ]
    assert counts[0] == counts[1]
    assert [point.step for point in EventAccumulator(out).Reload().Scalars("by_step/objective")] == [
        c[0] for c in counts[0]
    ]


def leg(rank, settings, steps, outs=None):
    return train(settings, outs[rank] if outs else "run", steps=steps, resume=steps > 12)["steps"]


@pytest.mark.parametrize(
    "settings", [JOB, SAGA, "agents=6 algorithm=gossip algorithm.overlap=true topology=random_directed"]
)
def test_four_processes_resume_in_two_and_in_one(settings):
    spawn(4, leg, settings, 12)
    spawn(2, leg, settings.replace("agents=6", ""), 23)
    leg(0, settings, 40)
    assert_as_unbroken(settings, 40, tolerance=1e-12)


def test_hosts_without_a_shared_disk_agree_on_a_step_and_may_swap_ranks():
    spawn(2, leg, JOB, 12, ["a", "b"])
    max(Path("b/checkpoints").iterdir()).unlink()
    spawn(2, leg, JOB, 20, ["b", "a"])
    assert_as_unbroken(JOB, 20, "b", tolerance=1e-12)


def flip_a_weight(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["model"]["weight"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


class Payload:
    def __reduce__(self):
        return os.mkdir, ("code-ran",)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_weight,
        lambda path: path.write_bytes(path.read_bytes()[:-99]),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(pickle.dumps(Payload())),
        lambda path: torch.save({"format": 1, "run": Payload()}, path),
    ],
)
def test_a_damaged_checkpoint_falls_back_and_runs_no_code(damage):
    train(JOB, steps=30)
    assert len(list(newest().parent.iterdir())) == 2
    damage(newest())
    with pytest.warns(UserWarning, match="step 30 is damaged"):
        train(JOB, steps=40, resume=True)
    assert_as_unbroken(JOB, 40)
    assert not Path("code-ran").exists()


def contents():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("", "already holds a run"),
        ("resume=true l2=0.5", "l2 was 0.01 and is now 0.5"),
        ("resume=true prox=l1", "prox._target_ was None"),
        ("resume=true agents=7", "agents was 6 and is now 7"),
        ("resume=true partition=shards", "partition"),
        ("resume=true seed=1", "seed"),
        ("resume=true steps=5", "beyond steps=5"),
    ],
)
def test_a_refused_run_leaves_the_folder_as_it_was(change, cause):
    train(JOB, steps=10)
    before = contents()
    with pytest.raises(InputError, match=cause):
        train(f"{JOB} {change}")
    assert contents() == before


@pytest.mark.parametrize(("first", "second"), [("", "+optimizer.dampening=0.5"), ("+optimizer.dampening=0.5", "")])
def test_an_added_or_dropped_key_is_a_change_unless_it_is_the_default(first, second):
    train(f"{JOB} optimizer=momentum {first}", steps=5)
    with pytest.raises(InputError, match=r"optimizer\.dampening was"):
        train(f"{JOB} optimizer=momentum {second}", steps=10, resume=True)
    assert train(f"{JOB} optimizer=momentum {first} +optimizer.maximize=false", steps=10, resume=True)["steps"] == 10


def test_a_file_may_move_but_not_change():
    Path("a.csv").write_text("1,2,0\n2,1,1\n3,5,0\n")
    train("data=file data.path=a.csv agents=2 steps=5")
    shutil.move("a.csv", "b.csv")
    assert train("data=file data.path=b.csv steps=6 resume=true")["steps"] == 6
    Path("b.csv").write_text("1,2,0\n2,1,1\n3,4,0\n")
    with pytest.raises(InputError, match="the data was"):
        train("data=file data.path=b.csv steps=7 resume=true")


def test_a_newer_format_and_total_loss_are_refused():
    train(JOB, steps=10)
    torch.save(torch.load(newest()) | {"format": 2}, newest())
    with pytest.raises(InputError, match="format 2"):
        train(JOB, resume=True)
    newest().write_bytes(b"")
    with pytest.warns(UserWarning), pytest.raises(InputError, match="no checkpoint that is whole"):
        train(JOB, resume=True)


def test_a_full_disk_is_named_and_spares_the_last_checkpoint():
    train(JOB, steps=10)
    kept, real = newest().read_bytes(), os.fsync

    def full_for_checkpoints(descriptor):
        if any(Path("run/checkpoints").glob("*.partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    with mock.patch("os.fsync", full_for_checkpoints), pytest.raises(InputError, match=r"step-0+20.*No space left"):
        train(JOB, steps=30, resume=True)
    assert newest().read_bytes() == kept


def test_a_stored_run_of_format_1_resumes():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", "run")
    shutil.copy("run/rows.csv", ".")
    settings = Path("run/settings.txt").read_text()
    train(settings, steps=20, resume=True)
    assert_as_unbroken(settings, 20, tolerance=1e-10)
