"""The trainer with peers, and torchdec-run."""

import json
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT, finish, metrics, spawn, start, train, weights
from tests.survival.crew import L2, LABELS, PATIENCE, ROWS, Board, Crew, optimum
from tests.survival.launching import launch
from torchdec.training._loop import Loop

JOB = f"data=file partition=local data.min_count=1 l2={L2} patience={PATIENCE}"
RUN = [sys.executable, "-m", "torchdec.launcher"]


@pytest.fixture(autouse=True)
def _files():
    for agent, (rows, labels) in enumerate(zip(ROWS, LABELS, strict=True)):
        np.savez(f"rows-{agent}.npz", X=rows, y=labels)


def trainer(agent, settings, held_at=()):
    """It shows its steps, and crawls from those at which it is `held_at` until the test makes a file of that name."""
    board, advance = Board(), Loop._advance

    def showing(loop, stop):
        board.show(loop._optimizer, loop._task.model.weight[0, 0] if hasattr(loop._task.model, "weight") else None)
        if any(stop > step and not Path(f"{step}").exists() for step in held_at):
            time.sleep(0.3)
        return advance(loop, stop)

    Loop._advance = showing
    return train(f"{JOB} data.path=rows-{agent}.npz {settings}")


def test_the_folder_goes_on_when_its_writer_dies_and_says_whose_data_the_model_lacks():
    with Crew(4, trainer, "algorithm=mudag tol=0 steps=600 checkpoint_every=50", [50]).start() as crew:
        crew.until_stepping(range(4), 30)
        crew.kill(0)
        crew.until_stepping([1, 2, 3])
        crew.start(0)
        crew.until_stepping(range(4))
        crew.signal(0)
        crew.until_stepping([1, 2, 3])
        Path("50").touch()
        results = crew.results(1, 2, 3)
    stored = json.loads(Path("run/result.json").read_text())
    assert (stored["live_agents"], stored["missing_agents"]) == ([1, 2, 3], [0])
    assert [len(change["live_agents"]) for change in stored["changes"]] == [3, 4, 3]
    assert all(result["objective"] == stored["objective"] for result in results)
    np.testing.assert_allclose(weights()["weight"][0], optimum([1, 2, 3], by_rows=True), atol=1e-8)
    rows = metrics()
    assert [row["step"] for row in rows] == sorted({row["step"] for row in rows}) and len(rows) >= 22
    assert (rows[0]["live_agents"], rows[-1]["live_agents"], rows[-1]["step"]) == (4, 3, 600)
    assert rows[-1]["suboptimality"] < 1e-12
    assert all(np.diff([row["gradient_evaluations"] for row in rows]) > 0)
    shown = [event.value for event in EventAccumulator("run").Reload().Scalars("by_step/live_agents")]
    assert [count for k, count in enumerate(shown) if k == 0 or count != shown[k - 1]] == [4, 3, 4, 3]
    assert {path.name for path in Path("run/checkpoints").glob("step-000000600*")} == {
        f"step-000000600.agents-{agent}-{agent}.pt" for agent in (1, 2, 3)
    }


def plainly(rank, settings):
    return train(f"{JOB} data.path=rows-{rank}.npz {settings}", out="plain")


def test_without_faults_and_after_the_death_of_all_a_net_ends_as_in_a_plain_group():
    settings = "model=mlp optimizer=adam batch_size=4 steps=60 checkpoint_every=20 schedule=cosine"
    with Crew(3, trainer, settings, [21]).start() as crew:
        crew.until(lambda: len(list(Path().glob("run/checkpoints/*20.agents*.pt"))) == 3)
        crew.kill(0, 1, 2)
        Path("21").touch()
        assert [result["changes"] for result in crew.start().results()] == [[]] * 3
    spawn(3, plainly, settings)
    assert all(torch.equal(weights()[name], value) for name, value in weights("plain").items())
    assert [row["objective"] for row in metrics()] == [row["objective"] for row in metrics("plain")]


def test_after_the_death_of_all_a_majority_resumes_from_whatever_file_is_newest():
    settings = "algorithm=pmgt_saga tol=1e-14 checkpoint_every=25 timeout=6"
    with Crew(3, trainer, settings, [26]).start() as crew:
        crew.until(lambda: len(list(Path().glob("run/checkpoints/*25.agents*.pt"))) == 3)
        crew.kill(0, 1, 2)
        for path in Path("run/checkpoints").glob("*.agents-[12]*"):
            path.unlink()
        Path("26").touch()
        result = crew.start(1, 2).results()[0]
    assert (result["status"], result["missing_agents"]) == ("converged", [0])
    assert result["changes"][0]["step"] >= 25
    # A gap of 1e-14 at a strong convexity of 0.5 leaves a distance of 2e-7.
    np.testing.assert_allclose(weights()["weight"][0], optimum([1, 2], by_rows=True), atol=2e-7)


def test_a_signal_stops_only_its_own_agent():
    with Crew(3, trainer, "tol=0 steps=300", [30]).start() as crew:
        crew.until_stepping(range(3), 10)
        crew.signal(1, signal.SIGTERM)
        assert "stopped by SIGTERM" in crew.outcome(1)
        crew.until_stepping([0, 2])
        Path("30").touch()
        assert [result["missing_agents"] for result in crew.results()] == [[1], [1]]


DIES_ONCE = """
import os, pathlib, runpy, time, torchdec
step = torchdec.LowRank.step
def stepping(self):
    if self.steps == 30 and self.network.local_agents[0] == 0 and not pathlib.Path("died").exists():
        pathlib.Path("died").write_text(os.environ["TORCHDEC_PEERS"] + " " + os.environ["TORCHDEC_SECRET"])
        os.kill(os.getpid(), 9)
    time.sleep(0.3 * (len(self.network.live_agents) < 3))
    step(self)
torchdec.LowRank.step = stepping
runpy.run_path({path!r})
"""


def test_the_launcher_restarts_an_agent_of_the_unchanged_example():
    Path("script.py").write_text(DIES_ONCE.format(path=str(ROOT / "examples/plain.py")))
    code, output = launch("--agents", 3, "script.py")
    assert code == 0, output
    assert "agent 0 was killed by signal 9; restart 1 of 5" in output and "agent 0 joined" in output
    accuracies = set(re.findall(r"accuracy (\d\.\d{3})", output))
    assert output.count("accuracy") == 3 and len(accuracies) == 1 and float(accuracies.pop()) > 0.85, output
    peers, secret = Path("died").read_text().split()
    assert re.fullmatch(r"(127\.0\.0\.1:\d+,?){3}", peers) and len(secret) == 64 and secret not in output


def test_the_launcher_gives_up_after_its_restarts():
    Path("script.py").write_text("import os, sys\nprint(f'ran {sys.argv[1:]}')\nsys.exit(int(os.environ['RANK']))")
    code, output = finish(start([*RUN, "--agents", 2, "--max-restarts", 2, "script.py", "--agents", "x"]))
    assert code == 1 and output.count("ran ['--agents', 'x']") == 4
    assert "agent 1 exited with 1, and has had its 2 restarts" in output


def test_ctrl_c_ends_all_agents_of_the_trainer_after_a_checkpoint():
    process = start([*RUN, "--agents", 2, "-m", "torchdec", "tol=0", "out=run"])
    deadline = time.monotonic() + 120
    while not (Path("run/metrics.csv").exists() and len(metrics()) > 2):
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    code, output = finish(process)
    assert code == 130 and output.count("stopped by SIGINT") == 2, output
    assert not any(Path(f"/proc/{pid}").exists() for pid in re.findall(r"is process (\d+)", output))
    assert len(list(Path("run/checkpoints").glob("*.pt"))) >= 2
