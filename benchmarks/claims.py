"""The papers' headline claims, with automatic parameters wherever the claim allows.

python -m benchmarks.claims [mudag pmgt dda flexatc bits] [--graphs FOLDER]

With --graphs, edge lists named dense-100.edges, sparse-100.edges, sparse-20.edges and random-50.edges replace
the generated graphs of the same gaps.
"""

import argparse
from collections.abc import Callable, Iterator

from benchmarks._common import table, train

GAPS = {"dense-100": 0.81, "sparse-100": 0.05, "sparse-20": 0.05, "random-50": 0.085}
Graph = Callable[[str], str]
Runs = Iterator[tuple[str, str]]


def mudag(graph: Graph) -> Runs:
    base = "data=a9a data.rows=32500 partition=contiguous tol=1e-10"
    for l2 in ("l2=1e-3", "l2=-0.01 l2_last=1"):
        yield f"AGD, {l2}", f"{base} {l2} algorithm=agd {graph('dense-100')}"
        for name in ("dense-100", "sparse-100"):
            yield f"Mudag, {l2}, {name}", f"{base} {l2} algorithm=mudag {graph(name)}"
    yield "ProxMudag, sparse-100", f"{base} l2=1e-3 algorithm=prox_mudag prox=l1 prox.weight=1e-4 {graph('sparse-100')}"


def pmgt(graph: Graph) -> Runs:
    base = f"data=a9a data.rows=32560 partition=contiguous l2=1.628e-4 prox=l1 prox.weight={1 / 32560} tol=1e-6"
    for name in ("nids", "pmgt_saga", "pmgt_lsvrg"):
        yield name, f"{base} algorithm={name} {graph('sparse-20')}"


def dda(_: Graph) -> Runs:
    base = "data=synthetic_lasso model=least_squares prox=l1_ball prox.radius=11 partition=contiguous agents=30"
    for links in ("topology=bernoulli topology.p=0.1 topology.base=erdos_renyi", "topology=random_gossip"):
        for run in ("tol=1e-10", "steps=100000", "steps=100000 dtype=float32"):
            yield f"DDA, {links.split()[0]}, {run}", f"{base} algorithm=dda {links} {run}"


def flexatc(graph: Graph) -> Runs:
    base = "data=a9a data.rows=32550 l2=1e-3 prox=l1 prox.weight=1e-3 algorithm=flexatc tol=1e-8 eval_every=25"
    for p in (1, 0.2):
        yield f"FlexATC, p={p}", f"{base} algorithm.p={p} {graph('random-50')}"


def bits(_: Graph) -> Runs:
    base = "data=a9a agents=20 partition=contiguous prox=l1 prox.weight=1e-4 tol=1e-10"
    for name in ("gradient_tracking", "flexatc"):
        for count in ("null", 4, 2):
            yield f"{name}, bits={count}", f"{base} algorithm={name} algorithm.bits={count}"


def main() -> None:
    claims = {claim.__name__: claim for claim in (mudag, pmgt, dda, flexatc, bits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("claims", nargs="*", default=list(claims))
    parser.add_argument("--graphs")
    given = parser.parse_args()

    def graph(name: str) -> str:
        kind = (
            f"file topology.path={given.graphs}/{name}.edges"
            if given.graphs
            else f"erdos_renyi topology.gap={GAPS[name]}"
        )
        return f"agents={name.split('-')[1]} topology={kind} topology.weights=laplacian"

    counts, errors = ("steps", "rounds", "bytes_sent", "gradient_evaluations"), ("suboptimality", "distance")
    results = ((name, train(settings)) for claim in given.claims for name, settings in claims[claim](graph))
    rows = (
        [name, *(f"{r[key]:,}" for key in counts), *(f"{r[key]:.1e}" for key in errors), r["chosen"]]
        for name, r in results
    )
    table(["run", *counts, *errors, "chosen"], rows)


if __name__ == "__main__":
    main()
