"""Does `auto` hold on problems it was not tuned on? A seeded sweep over method, graph, data and partition.

python -m benchmarks.sweep [--cases 224] [--steps 1000] [--seed 0]
"""

import argparse
import random
import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import torch

from benchmarks._common import train
from torchdec import Network
from torchdec.prox import L1
from torchdec.training._methods import built_in_methods

GRAPHS = [
    *(f"{name} topology.weights={w}" for name in ("ring", "star", "erdos_renyi") for w in ("metropolis", "laplacian")),
    *("grid", "torus", "complete", "exponential", "one_peer_exponential", "directed_ring", "random_directed"),
    *("bernoulli topology.p=0.2", "bernoulli topology.base=erdos_renyi", "random_gossip"),
    "random_gossip topology.base=star",
]
DATA = [
    "breast_cancer",
    "breast_cancer data.standardize=false",
    "breast_cancer model=least_squares model.bias=true",
    "digits data.rows=300",
    "synthetic_classification data.samples=600 data.scale_spread=1000",
    "synthetic_classification data.samples=600 data.features=200 data.density=0.05",
    "synthetic_regression data.samples=600 model=least_squares",
    "synthetic_regression data.samples=200 data.scale_spread=100 model=least_squares",
]
PARTITIONS = ["iid", "contiguous", "dirichlet partition.alpha=0.1", "shards partition.per_agent=1"]


def cases(count: int, seed: int) -> Iterator[str]:
    """The methods in turn, each in a setting drawn from those that it supports."""
    rng, methods = random.Random(seed), list(built_in_methods().items())
    for k in range(count):
        name, method = methods[k % len(methods)]
        while True:
            l2, prox = rng.choice([0, 1e-3, 1e-1]), rng.random() < 0.4
            kind, agents = rng.choice(GRAPHS), rng.choice([2, 5, 12, 30])
            graph = f"topology={kind} agents={agents} seed={k}"
            topology = Network(kind.split()[0], agents=12).topology
            if not method.supports._obstacle(topology, [L1(1)] * prox, mu=l2):
                break
        problem = f"data={rng.choice(DATA)} partition={rng.choice(PARTITIONS)} l2={l2}" + " prox=l1" * prox
        yield f"algorithm={name} {graph} {problem}"


def outcome(settings: str, steps: int) -> str:
    """ "converged", "descending" (below its start, and for an exact method still going down), or "diverged"."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the centralised solve")
        result = train(f"{settings} steps={steps} tol=1e-9")
    gaps = [float(row["suboptimality"]) for row in result["history"]]
    quarter = max(1, len(gaps) // 4)
    exact = built_in_methods()[result["algorithm"]].supports.exact
    rising = exact and min(gaps[-quarter:]) > 2 * max(gaps[-2 * quarter : -quarter])
    if result["status"] == "finished":
        return "diverged" if rising or gaps[-1] > gaps[0] else "descending"
    return str(result["status"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=224)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given, counts = parser.parse_args(), Counter[str]()
    torch.set_num_threads(1)
    for settings in cases(given.cases, given.seed):
        counts[result := outcome(settings, given.steps)] += 1
        print(f"{result:<11}{settings}", flush=True)
    print(dict(counts))
    sys.exit(counts["diverged"] > 0)


if __name__ == "__main__":
    main()
