"""Does `auto` hold on problems it was not tuned on? A seeded sweep over method, graph, data and partition.

python -m benchmarks.sweep [--cases 224] [--steps 1000] [--seed 0] [--scale 1] [--bits 4]

It fails if a case diverges, or is slower than `_rates` expects. `--scale 0.01` shows that it can.
"""

import argparse
import random
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from inspect import signature

import numpy as np
import torch

from benchmarks._common import train
from benchmarks._rates import Theory
from torchdec import Curvature, Network
from torchdec.cli import compose
from torchdec.prox import L1
from torchdec.training._methods import built_in_methods
from torchdec.training._run import topology_of

TOL = 1e-9  # no case is asked to get closer to the minimum
GRAPHS = [
    *(f"{name} topology.weights={w}" for name in ("ring", "star", "erdos_renyi") for w in ("metropolis", "laplacian")),
    *("grid", "torus", "complete", "pairs", "exponential", "one_peer_exponential", "directed_ring", "random_directed"),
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


def cases(count: int, seed: int, bits: int | None = None) -> Iterator[str]:
    """The methods in turn, each in a setting drawn from those that it supports. With `bits`, those that take it."""
    rng, unknown = random.Random(seed), ("local_steps", "diloco", "newton")  # `Theory` has no rate for these
    methods = [(name, method) for name, method in built_in_methods().items() if name not in unknown]
    methods = [(name, method) for name, method in methods if not bits or "bits" in signature(method).parameters]
    for k in range(count):
        name, method = methods[k % len(methods)]
        while True:
            l2, prox = rng.choice([0, 1e-3, 1e-1]), rng.random() < 0.4
            kind, agents = rng.choice(GRAPHS), rng.choice([2, 5, 12, 30])
            graph = f"topology={kind} agents={agents} seed={k}"
            topology = Network(kind.split()[0], agents=12).topology
            if not method.supports.obstacle(topology, [L1(1)] * prox, mu=l2) and (topology.period or not bits):
                break
        problem = f"data={rng.choice(DATA)} partition={rng.choice(PARTITIONS)} l2={l2}" + " prox=l1" * prox
        yield f"algorithm={name} {graph} {problem}" + (f" algorithm.bits={bits}" if bits else "")


def outcome(settings: str, steps: int, scale: float = 1.0) -> str:
    """One of "on pace", "slow" and "diverged"."""
    limits = f"steps={steps} tol={TOL}"
    result = train(f"{settings} {limits}{_scaled_choice(settings, scale)}")
    name, history = result["algorithm"], result["history"]
    exact = built_in_methods()[name].supports.exact
    if result["status"] == "diverged":
        return "diverged"
    theory = Theory(name, Curvature(**result["curvature"]), topology_of(compose(settings.split())), steps)
    last = history[-1]
    minimum = float(last["objective"]) - float(last["suboptimality"])
    floor = TOL if exact else max(TOL, theory.bias(float(last["consensus_error"]), minimum))
    if _rises(history, exact, floor):
        return "diverged"
    problem = " ".join(word for word in settings.split() if not word.startswith("algorithm"))
    twin = train(f"{theory.twin()} {problem} {limits}")
    marks = np.linspace(steps / 2, steps, 6)  # a rate says little of the start, when agents that talk rarely overshoot
    expected = _envelope(twin["history"], marks) + floor
    return "on pace" if (_best_so_far(history, marks) <= expected).all() else "slow"


def _scaled_choice(settings: str, scale: float) -> str:
    """Settings that keep all that `auto` chooses, but with the step times `scale`."""
    if scale == 1:
        return ""
    chosen = train(f"{settings} steps=0")["chosen"]
    scaled = chosen | {"lr": scale * chosen["lr"]}
    return "".join(f" algorithm.{key}={'null' if value is None else value}" for key, value in scaled.items())


def _rises(history: list[dict[str, str]], exact: bool, floor: float) -> bool:
    """Whether a run ends above its start, or an exact method's last quarter is twice as bad as the one before."""
    gaps = [max(float(row["suboptimality"]), TOL) for row in history]
    quarter = max(1, len(gaps) // 4)
    return gaps[-1] > gaps[0] + floor or (exact and min(gaps[-quarter:]) > 2 * max(gaps[-2 * quarter : -quarter]))


def _best_so_far(history: list[dict[str, str]], marks: np.ndarray) -> np.ndarray:
    """The least suboptimality up to each of these steps. Unlike the latest, it does not swing with momentum."""
    return np.array([min(float(row["suboptimality"]) for row in history if int(row["step"]) <= k) for k in marks])


def _envelope(history: list[dict[str, str]], marks: np.ndarray) -> np.ndarray:
    """The largest suboptimality from each of these steps on. A rate bounds that, and not momentum's lucky dips."""
    steps, gaps = (np.array([float(row[name]) for row in history]) for name in ("step", "suboptimality"))
    return np.array([gaps[steps >= steps[steps <= k].max()].max() for k in marks])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=224)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the chosen step sizes")
    parser.add_argument("--bits", type=int, help="quantizes the messages")
    given, counts = parser.parse_args(), Counter[str]()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the centralised solve")  # a case and its twin share the inexact minimum
    for settings in cases(given.cases, given.seed, given.bits):
        counts[result := outcome(settings, given.steps, given.scale)] += 1
        print(f"{result:<11}{settings}", flush=True)
    print(dict(counts))
    sys.exit(counts["on pace"] < given.cases)


if __name__ == "__main__":
    main()
