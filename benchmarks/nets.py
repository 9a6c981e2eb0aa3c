"""Nets on label-skewed Fashion-MNIST: how close do the agents' own models get to central training, for what bytes?

python -m benchmarks.nets [--model cnn] [--only all-reduce LowRank] [--iid] [--keep results.jsonl]

It needs Fashion-MNIST under TORCHDEC_DATA. Each contender is shown at the best of three rates, and of its KNOBS.
With --keep, finished runs are stored and not run again, so the work can be spread over several processes or days.
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from unittest import mock

from benchmarks._common import kept, table, train, tuned

AGENTS = 16
SETTING = f"data=fashion_mnist agents={AGENTS} batch_size=32 schedule=linear"
RATES = {"adam": (0.001, 0.003, 0.01), "nadam": (0.001, 0.003, 0.01), "momentum": (0.02, 0.05, 0.1)}
TRACKING = "algorithm=gradient_tracking topology=pairs"
USUAL = {
    "all-reduce": "algorithm=allreduce",
    "LowRank": "algorithm=low_rank topology=pairs",
    "LowRank, ring": "algorithm=low_rank topology=ring",
    "tracking": TRACKING,
    "tracking, 4 bits": f"{TRACKING} algorithm.bits=4",
}
METHODS = {
    **USUAL,
    "gossip": "algorithm=gossip topology=pairs",
    "LocalSteps": "algorithm=local_steps topology=pairs",
    "DiLoCo": "algorithm=diloco topology=pairs",
}
BETAS = {"optimizer.betas": ("[0.9,0.999]", "[0.5,0.999]")}
KNOBS = {
    ("LocalSteps", "adam"): {**BETAS, "algorithm.outer_momentum": (0.7, 0.5, 0.8)},
    ("DiLoCo", "adam"): {
        "algorithm.lr": (0.001, 0.0003, 0.003),
        **BETAS,
        "algorithm.outer_lr": (0.7, 0.4, 0.2),
        "algorithm.outer_momentum": (0.9, 0.7, 0.5),
    },
}


def trained(settings: str) -> dict[str, float]:
    with mock.patch("torchdec.training.tasks.nets._EVALUATIONS", 1):  # for the CNN they take as long as the steps
        result = train(settings)
    found = {"bytes": result["bytes_sent"] / result["steps"]}
    for name, key in (("own", "own_test_accuracy"), ("mean", "test_accuracy")):
        found[name] = 0.0 if result["status"] == "diverged" else 100 * result[key]
    return found


def row(name: str, local: str, given: argparse.Namespace, outcome: Callable[..., dict[str, float]]) -> list[str]:
    partition = "iid" if given.iid else "shards"
    start = f"{SETTING} partition={partition} model={given.model} steps={given.steps} {METHODS[name]} optimizer={local}"

    def runs(seeds: int, knobs: dict[str, object]) -> list[dict[str, float]]:
        settings = " ".join([start, *(f"{knob}={value}" for knob, value in knobs.items())])
        return [outcome(settings=f"{settings} seed={seed}") for seed in range(seeds)]

    knobs = {"algorithm.lr": RATES[local], **KNOBS.get((name, local), {})}
    judged = "mean" if (name, local) in KNOBS else "own"  # local steps end within a period, and give the mean model
    best = tuned(knobs, lambda **setting: -sum(run[judged] for run in runs(given.tuning_seeds, setting)))
    results = runs(given.seeds, best)
    accuracies = ([run[model] for run in results] for model in ("own", "mean"))
    cells = (f"{statistics.mean(each):.2f} ({min(each):.1f} to {max(each):.1f})" for each in accuracies)
    return [name, local, str(best), *cells, f"{results[0]['bytes'] / AGENTS / 1e3:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["mlp", "cnn"], default="mlp")
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(USUAL))
    parser.add_argument("--optimizers", nargs="+", choices=RATES, default=["adam", "momentum"])
    parser.add_argument("--iid", action="store_true")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning-seeds", type=int, default=3, help="how many of the seeds choose the rate")
    parser.add_argument("--keep", type=Path)
    header = ["method", "optimizer", "best setting", "own models", "mean model", "kB an agent and step"]
    given = parser.parse_args()
    outcome = kept(trained, given.keep)
    table(header, (row(name, local, given, outcome) for name in given.only for local in given.optimizers))


if __name__ == "__main__":
    main()
