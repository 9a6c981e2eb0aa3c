"""NIDS on a9a with 100 agents in float64: train.py against a dense NumPy loop and decent-bench.

    python3.13 -m venv peer && peer/bin/pip install decent-bench
    python -m benchmarks.simulator --peer peer/bin/python

Also the share of a step that is kernels, the share of a run that goes to evaluation and logging,
and the time that importing torchdec takes.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
import torch
from scipy.special import expit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdec
from benchmarks._common import ROOT, scratch, table, task_and_optimizer
from torchdec.cli import compose

AGENTS, ROWS, L2, LR, STEPS = 100, 32_500, 1e-3, 1.0, 3000
SETTINGS = f"data=a9a data.rows={ROWS} agents={AGENTS} partition=contiguous algorithm=nids algorithm.lr={LR} l2={L2}"
KERNELS = {
    "the two sparse products": ("mv",),
    "the sigmoid": ("sigmoid_",),
    "mixing": ("addmm",),
    "sums of vectors": ("add_", "sub_", "mul_", "addcmul_"),
}
IMPORT = "import time, torch; t = time.perf_counter(); import torchdec; print(time.perf_counter() - t)"


def trainer(settings: str) -> tuple[float, float]:
    """Seconds a step, and the share of the time from the first to the last evaluation that is not steps."""
    with scratch() as folder:
        command = [sys.executable, ROOT / "train.py", *settings.split(), f"out={folder}"]
        subprocess.run(command, check=True, capture_output=True)
        result = json.loads((folder / "result.json").read_text())
        points = EventAccumulator(str(folder)).Reload().Scalars("by_step/objective")
    return result["train_seconds"] / result["steps"], 1 - result["train_seconds"] / (
        points[-1].wall_time - points[0].wall_time
    )


def dense_numpy(features: np.ndarray, labels: np.ndarray, steps: int = 150) -> float:
    half = (np.eye(AGENTS) + torchdec.topology.ring(AGENTS).matrix().toarray()) / 2
    x = before = g_before = np.zeros((AGENTS, features.shape[2]))
    began = time.perf_counter()
    for _ in range(steps):
        slopes = expit(features @ x[:, :, None])[:, :, 0] - labels
        g = (slopes[:, None, :] @ features)[:, 0] / features.shape[1] + L2 * x
        x, before, g_before = half @ (2 * x - before - LR * (g - g_before)), x, g
    return (time.perf_counter() - began) / steps


def kernels(repeats: int, steps: int = 300) -> list[list[str]]:
    """The profiler's time for each arithmetic operation, over that of a step in the unprofiled turn before."""
    task, optimizer = task_and_optimizer(compose(SETTINGS.split()))

    def seconds() -> float:
        began = time.perf_counter()
        for step in range(steps):
            optimizer.step_after(partial(task.backward, step))
        return time.perf_counter() - began

    shares = []
    for _ in range(repeats):
        whole = seconds()
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            seconds()
        outermost = [event for event in profile.events() if event.cpu_parent is None]
        times = [sum(e.cpu_time_total for e in outermost if e.name[6:] in names) for names in KERNELS.values()]
        shares.append(np.array([*times, sum(times)]) / 1e6 / whole)
    return [[name, f"{share:.0%}"] for name, share in zip([*KERNELS, "all"], np.median(shares, axis=0), strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has decent-bench")
    parser.add_argument("--repeats", type=int, default=3)
    given, data = parser.parse_args(), torchdec.data.a9a(root=os.environ.get("TORCHDEC_DATA"))
    features = data.features[:ROWS].toarray().reshape(AGENTS, ROWS // AGENTS, -1)
    labels = (data.labels[:ROWS] > 0).astype(float).reshape(AGENTS, -1)
    repeats = []
    with scratch() as folder:
        np.savez(folder / "rows.npz", features=features, labels=labels, l2=L2, lr=LR)
        command = [given.peer, ROOT / "benchmarks" / "_decent_bench.py", folder / "rows.npz"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
            for _ in range(given.repeats):
                print(file=peer.stdin, flush=True)
                theirs = float(peer.stdout.readline())
                repeats.append((*trainer(f"{SETTINGS} steps={STEPS}"), dense_numpy(features, labels), theirs))
    ours, share, *others = np.array(repeats).T
    names = ("train.py", "dense NumPy", "decent-bench")
    rows = zip(names, (ours, *others), strict=True)
    table(
        ["", "ms a step", "over train.py"],
        ([n, f"{1e3 * np.median(t):.2f}", f"{np.median(t / ours):.1f}"] for n, t in rows),
    )
    table(["kernel", "share of a step"], kernels(3 * given.repeats))
    shares = {"a9a, as above": np.median(share), "the default run": trainer("")[1]}
    shares["an MLP on Fashion-MNIST"] = trainer("data=fashion_mnist model=mlp")[1]
    table(["run", "evaluation and logging"], ([name, f"{value:.1%}"] for name, value in shares.items()))
    imports = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(3)]
    print(f"\nimport torchdec, after torch: {statistics.median(imports):.3f} s")


if __name__ == "__main__":
    main()
