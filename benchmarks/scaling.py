"""What ten times the agents, rows or parameters costs in one process, and the traffic of a step at scale.

python -m benchmarks.scaling
"""

import itertools
import multiprocessing
import resource
import statistics
from collections.abc import Iterator

import numpy as np

import torchdec
from benchmarks._common import table, train
from torchdec.training.reports.describe import rounds_to_consensus

BASE = "data=synthetic_classification data.test_samples=10 algorithm=nids l2=0.1 steps=60 eval_every=20"
REPEATS = 5
SPARSE = "agents=20 data.samples=4000"
PAIRS = {
    "agents on a ring, 1,000 to 10,000": [f"agents={n} data.samples={20 * n} data.features=50" for n in (1000, 10_000)],
    "rows, 100,000 to 1,000,000": [f"agents=100 data.samples={n} data.features=50" for n in (10**5, 10**6)],
    "sparse features, 10,000 to 100,000": [f"{SPARSE} data.features={n} data.density={50 / n}" for n in (10**4, 10**5)],
}


def measured(settings: str) -> tuple[float, float]:
    """Seconds a step, and the MiB by which the whole run, set-up included, raises this process's peak."""
    train("data=synthetic_classification steps=1")  # imports and thread pools are not the run's
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = [float(row["train_seconds"]) for row in train(f"{BASE} {settings}")["history"]]
    pace = statistics.median(b - a for a, b in itertools.pairwise(seconds)) / 20
    return pace, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def growth() -> Iterator[list[str]]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", "torchdec.cli"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        for name, pair in PAIRS.items():
            runs = pool.map(measured, pair * REPEATS, chunksize=1)
            (small, low), (large, high) = np.median(np.reshape(runs, (REPEATS, 2, 2)), axis=0)
            times, peaks = f"{1e3 * small:.1f} to {1e3 * large:.1f}", f"{low:.0f} to {high:.0f}"
            yield [name, times, f"{large / small:.1f}", peaks, f"{high / low:.1f}"]


def traffic() -> Iterator[list[str]]:
    """Models that an agent sends in a step, and the sequential hops that takes."""
    for n in (16, 64, 256, 1024):
        mixed = rounds_to_consensus(torchdec.topology.one_peer_exponential(n), None)
        yield [f"{n:,}", f"{2 * (n - 1) / n:.2f} in {2 * (n - 1):,}", "2 in 1", "1 in 1", "0.025 in 0.05", str(mixed)]


if __name__ == "__main__":
    table(["ten times the", "ms a step", "ratio", "peak MiB", "ratio"], growth())
    columns = [
        "ring all-reduce",
        "ring gossip",
        "one peer",
        "one peer, p = 0.05, bfloat16",
        "one-peer steps to the mean",
    ]
    table(["agents", *columns], traffic())
