"""Small nets on label-skewed Fashion-MNIST: how close do the agents' own models get to central training?

python -m benchmarks.nets [--only "gradient tracking"]     # needs Fashion-MNIST under TORCHDEC_DATA
"""

import argparse
import statistics

from benchmarks._common import table, train

SETTING = (
    "data=fashion_mnist model=mlp agents=16 topology=ring partition=shards batch_size=32 steps=2000 "
    "schedule=linear eval_every=2000"
)
LOCAL = ["optimizer=momentum algorithm.lr=0.02", "optimizer=adam algorithm.lr=0.001"]
METHODS = {
    "all-reduce": "algorithm=allreduce",
    "gradient tracking": "algorithm=gradient_tracking",
    "gradient tracking, 2 rounds": "algorithm=gradient_tracking algorithm.rounds=2",
    "gradient tracking, 4 rounds": "algorithm=gradient_tracking algorithm.rounds=4",
    "gossip": "algorithm=gossip",
}


def row(name: str, seeds: int) -> list[str]:
    cells = [name]
    for local in LOCAL:
        results = [train(f"{SETTING} {METHODS[name]} {local} seed={seed}") for seed in range(seeds)]
        own = [100 * result["own_test_accuracy"] for result in results]
        cells.append(f"{statistics.mean(own):.2f} ({min(own):.1f} to {max(own):.1f})")
    return [*cells, f"{results[0]['bytes_sent'] / 16 / 2000 / 1e6:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    table(["method", "momentum SGD", "Adam", "MB an agent and step"], (row(name, given.seeds) for name in given.only))


if __name__ == "__main__":
    main()
