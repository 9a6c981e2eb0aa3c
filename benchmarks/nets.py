"""Nets on label-skewed Fashion-MNIST: how close do the agents' own models get to central training, for what bytes?

python -m benchmarks.nets [--model cnn] [--only all-reduce LowRank] [--keep results.jsonl]

It needs Fashion-MNIST under TORCHDEC_DATA. Each contender is shown at the best of three rates. With --keep, finished
runs are stored and not run again, so the work can be spread over several processes or days.
"""

import argparse
import json
import statistics
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from benchmarks._common import table, train

AGENTS = 16
SETTING = f"data=fashion_mnist agents={AGENTS} partition=shards batch_size=32 schedule=linear"
RATES = {"adam": (0.001, 0.003, 0.01), "momentum": (0.02, 0.05, 0.1)}
TRACKING = "algorithm=gradient_tracking topology=pairs"
METHODS = {
    "all-reduce": "algorithm=allreduce",
    "LowRank": "algorithm=low_rank topology=pairs",
    "LowRank, ring": "algorithm=low_rank topology=ring",
    "tracking": TRACKING,
    "tracking, 4 bits": f"{TRACKING} algorithm.bits=4",
    "gossip": "algorithm=gossip topology=pairs",
}


def outcome(settings: str, keep: Path | None) -> dict[str, float]:
    for line in keep.read_text().splitlines() if keep and keep.exists() else []:
        if (kept := json.loads(line))["settings"] == settings:
            return kept
    with mock.patch("torchdec.training.tasks.nets._EVALUATIONS", 1):  # for the CNN they take as long as the steps
        result = train(settings)
    accuracy = 0.0 if result["status"] == "diverged" else 100 * result["own_test_accuracy"]
    found = {"settings": settings, "accuracy": accuracy, "bytes": result["bytes_sent"] / result["steps"]}
    if keep:
        with keep.open("a") as file:
            print(json.dumps(found), file=file)
    return found


def rows(given: argparse.Namespace) -> Iterator[list[str]]:
    for name in given.only:
        for local in given.optimizers:
            start = f"{SETTING} model={given.model} steps={given.steps} {METHODS[name]}"

            def runs(rate: float, seeds: int, start: str = f"{start} optimizer={local}") -> list[dict[str, float]]:
                return [outcome(f"{start} algorithm.lr={rate} seed={seed}", given.keep) for seed in range(seeds)]

            tried = {rate: runs(rate, given.tuning_seeds) for rate in RATES[local]}
            best = max(tried, key=lambda rate: sum(run["accuracy"] for run in tried[rate]))
            results = tried[best] if given.tuning_seeds == given.seeds else runs(best, given.seeds)
            own = [run["accuracy"] for run in results]
            accuracy = f"{statistics.mean(own):.2f} ({min(own):.1f} to {max(own):.1f})"
            yield [name, local, str(best), accuracy, f"{results[0]['bytes'] / AGENTS / 1e3:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["mlp", "cnn"], default="mlp")
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--optimizers", nargs="+", choices=RATES, default=list(RATES))
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning-seeds", type=int, default=3, help="how many of the seeds choose the rate")
    parser.add_argument("--keep", type=Path)
    table(["method", "optimizer", "best rate", "accuracy", "kB an agent and step"], rows(parser.parse_args()))


if __name__ == "__main__":
    main()
