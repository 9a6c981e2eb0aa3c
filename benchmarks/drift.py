"""Do the exact methods stay at the optimum through a long float32 run?

python -m benchmarks.drift [--steps 100000] [--only FlexATC]

Sixteen agents have the gradients h (x − b), each with an h and a b of its own, and take steps of 0.01. A method
runs on the hardest graph that it supports, and with an L1 penalty if it takes one, since trackers then settle away
from 0. The figure is the worst distance of any entry on any agent from the optimum, from step 4,000 on.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import torchdec
from benchmarks._common import table
from torchdec import optim

AGENTS, ROWS, SIZE, LR, L1 = 16, 4, 32, 0.01, 0.2
SETTLED, EVERY, LIMIT = 4000, 500, 1e-4
MU = {"mu": 0.5}
CHEBYSHEV = {"rounds": 3, "acceleration": "chebyshev"}


@dataclass
class Case:
    method: type
    graph: str = "grid"
    options: dict[str, Any] = field(default_factory=dict)
    estimator: Callable[..., Any] | None = None


CASES = {
    "GradientTracking": Case(optim.GradientTracking),
    "GradientTracking, 3 rounds": Case(optim.GradientTracking, options=CHEBYSHEV),
    "GradientTracking, push-sum": Case(optim.GradientTracking, "random_directed"),
    "GradientTracking, random links": Case(optim.GradientTracking, "bernoulli"),
    "GradientTracking, 4 bits": Case(optim.GradientTracking, "pairs", {"bits": 4}),
    "FlexATC": Case(optim.FlexATC),
    "FlexATC, ring": Case(optim.FlexATC, "ring"),
    "FlexATC, 3 rounds": Case(optim.FlexATC, options=CHEBYSHEV),
    "FlexATC, p = 0.5": Case(optim.FlexATC, options={"p": 0.5}),
    "FlexATC, gt": Case(optim.FlexATC, options={"variant": "gt"}),
    "FlexATC, gt, 3 rounds": Case(optim.FlexATC, options={"variant": "gt", **CHEBYSHEV}),
    "FlexATC, 2 bits": Case(optim.FlexATC, options={"bits": 2}),
    "Mudag": Case(optim.Mudag, options=MU | {"rounds": 8}),
    "ProxMudag": Case(optim.ProxMudag, options=MU | CHEBYSHEV),
    "PMGT-SAGA": Case(optim.PMGT, estimator=optim.SAGA),
    "PMGT-LSVRG": Case(optim.PMGT, estimator=optim.LSVRG),
    "GT-SAGA": Case(optim.GTVR, estimator=optim.SAGA),
    "GT-SVRG": Case(optim.GTVR, estimator=optim.SVRG),
    "APD": Case(optim.APD, "random_directed"),
    "APD-SC": Case(optim.APDSC, "random_directed", MU),
    "DDA": Case(optim.DDA, "bernoulli", MU),
    "DDA, mu = 0": Case(optim.DDA),
    "DDA, averaged": Case(optim.DDA, options=MU | {"averaged": True}),
    "PG-EXTRA": Case(optim.PGExtra),
    "P2D2": Case(optim.P2D2),
    "Acc-DNGD": Case(optim.AccDNGD, options=MU),
    "APM-C": Case(optim.APMC, options=MU),
    "Push-DIGing": Case(optim.PushDIGing, "random_directed"),
    "AGD": Case(optim.AGD, options=MU),
    "AllReduce": Case(optim.AllReduce),
}


def errors(name: str, steps: int, *, agents: int = AGENTS) -> list[float]:
    """The local agents' largest error at every 500th step."""
    case, generator = CASES[name], torch.Generator().manual_seed(0)
    network = torchdec.Network(case.graph, agents=agents)
    curvatures = torch.rand(agents, 1, SIZE, generator=generator) + 0.5
    centres = torch.randn(agents, ROWS, SIZE, generator=generator) + torch.randn(SIZE, generator=generator)
    has_prox = case.method.supports.prox and network.topology.doubly_stochastic
    pull = (curvatures.double() * centres).mean((0, 1))
    optimum = torch.nn.functional.softshrink(pull, L1 * has_prox) / curvatures.double().mean((0, 1))

    local = slice(network.local_agents.start, network.local_agents.stop)
    curvatures, centres = curvatures[local], centres[local]
    x = torch.zeros(len(centres), SIZE, requires_grad=True)
    if has_prox:
        torchdec.prox.register(x, torchdec.prox.L1(L1))

    def losses(indices: Tensor) -> Tensor:
        return (curvatures * (x[:, None] - centres.take_along_dim(indices[..., None], 1)) ** 2).sum(2) / 2

    if case.estimator:
        optimizer = case.method(case.estimator([x], losses, ROWS), network, lr=LR, **case.options)
    elif issubclass(case.method, optim.Method):
        optimizer = case.method([x], network, lr=LR, **case.options)
    else:
        optimizer = case.method(torch.optim.SGD([x], lr=LR), network, **case.options)
    found, slopes, targets = [], curvatures[:, 0], centres.mean(1)
    for step in range(1, steps + 1):
        x.grad = slopes * (x.detach() - targets)
        optimizer.step()
        if step % EVERY == 0:
            with optimizer.solution():
                found.append(float((x.detach() - optimum).abs().max()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of names")
    given, worst = parser.parse_args(), []
    torch.set_num_threads(1)

    def row(name: str) -> list[str]:
        found = errors(name, given.steps)[SETTLED // EVERY - 1 :]
        worst.append(max(found))
        return [name, *(f"{error:.1e}" for error in (found[0], found[-1], worst[-1]))]

    names = [name for name in CASES if name.startswith(tuple(given.only))]
    table(["method", f"at step {SETTLED:,}", "at the end", "worst"], map(row, names))
    sys.exit(not all(error < LIMIT for error in worst))


if __name__ == "__main__":
    main()
