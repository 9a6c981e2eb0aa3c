"""One row for each method: its settings, and the transcription of its paper that it must equal."""

from dataclasses import dataclass, field

import numpy as np
import torch

from benchmarks._common import task_and_optimizer
from tests.optim import papers
from tests.support import configured
from torchdec._utils import random as _random
from torchdec.training import _methods, _run

AGENTS, ROWS, FEATURES, BATCH, L1, L2, SEED = 4, 12, 5, 3, 0.02, 0.1, 0


@dataclass
class Row:
    """`given` goes to both the config and the paper's function; `implied` is what the preset must hold."""

    algorithm: str
    paper: str
    given: dict = field(default_factory=dict)
    implied: dict = field(default_factory=dict)
    batch: bool = False
    smooth: bool = False
    l2: float = L2
    extra: str = ""

    @property
    def id(self):
        return "-".join([self.algorithm, *(f"{key}={value}" for key, value in self.given.items())])

    @property
    def supports(self):
        return _methods.built_in_methods()[self.algorithm].supports

    @property
    def has_exact_mean(self):
        return self.algorithm in ("low_rank", "local_steps", "diloco")

    def graphs(self):
        """Every kind of graph that the method declares."""
        supports, accelerated = self.supports, self.given.get("acceleration") is not None
        kinds = {
            "ring": True,
            "exponential": supports.directed,
            "random_directed": supports.directed is True,
            "pairs": supports.time_varying or self.has_exact_mean,
            "bernoulli": supports.time_varying,
            "one_peer_exponential": supports.time_varying and supports.directed,
        }
        return ["ring"] if accelerated else [name for name, supported in kinds.items() if supported]

    def has_prox(self, graph):
        return bool(self.supports.prox) and not self.smooth and (graph != "random_directed" or self.has_exact_mean)

    def settings(self, graph):
        keys = {"lr": 0.05, **self.given}
        return " ".join(
            [
                f"data=file data.path=rows.npz partition=contiguous agents={AGENTS} l2={self.l2} topology={graph}",
                f"algorithm={self.algorithm} {self.extra}",
                *(
                    f"algorithm.{key}={'null' if value is None else str(value).replace(' ', '')}"
                    for key, value in keys.items()
                ),
                f"prox=l1 prox.weight={L1}" if self.has_prox(graph) else "",
                f"batch_size={BATCH}" if self.batch else "",
            ]
        )


PLAIN = {"rounds": 2, "acceleration": None}
FASTMIX = {"rounds": 3, "acceleration": "fastmix"}
CHEBYSHEV = {"rounds": 2, "acceleration": "chebyshev"}
MU = {"mu": L2}

TABLE = [
    Row("gossip", "gossip"),
    Row("gossip", "gossip", {"p": 0.5, **PLAIN}),
    Row("gradient_tracking", "gradient_tracking", {"rounds": 1}),
    Row("gradient_tracking", "gradient_tracking", PLAIN),
    Row("gradient_tracking", "gradient_tracking", CHEBYSHEV),
    Row("flexatc", "flexatc", {"p": 0.4, "c": 0.9, **CHEBYSHEV}),
    Row("flexatc", "flexatc", {"p": 0.4, "variant": "gt", **FASTMIX}),
    Row("nids", "flexatc"),
    Row("nids", "nids", {"lr": 0.1}, smooth=True),  # the classical recursion, which agrees only without a prox
    Row("mg_ed", "flexatc", {"rounds": 3}),
    Row("atc_gt", "flexatc", {}, {"variant": "gt"}),
    Row("mg_sonata", "flexatc", {"rounds": 3}, {"variant": "gt"}),
    Row("led", "flexatc", {"p": 0.3}, {"c": 1.0, "periodic": True}),
    Row("local_gt", "flexatc", {"p": 0.25}, {"variant": "gt", "periodic": True}),
    Row("proxskip", "flexatc", {"p": 0.3}),
    Row("mudag", "mudag", MU | FASTMIX),
    Row("prox_mudag", "prox_mudag", MU | PLAIN),
    Row("prox_mudag", "prox_mudag", MU | CHEBYSHEV),
    # A table of one number a row cannot hold l2's gradient. test_estimators.py has l2 inside the rows' losses.
    Row("pmgt_saga", "pmgt_saga", FASTMIX, batch=True, l2=0.0),
    Row("pmgt_lsvrg", "pmgt_lsvrg", CHEBYSHEV, batch=True),
    Row("gt_saga", "gt_saga", batch=True, l2=0.0),
    Row("gt_svrg", "gt_svrg", {}, {"period": ROWS // BATCH}, batch=True),
    Row("apd", "apd", {"c": 0.2, "w1": 0.03}),
    Row("apd_sc", "apd_sc", MU | {"alpha": 3.0, "c": 0.2}),
    Row("dda", "dda", MU),
    Row("dda", "dda", {"mu": 0.0, "averaged": True}),
    Row("dda", "dda", MU | {"averaged": True}),
    Row("agd", "agd", MU),
    Row("agd", "agd", {"mu": 0.0}),
    Row("allreduce", "allreduce"),
    Row("low_rank", "allreduce"),  # a vector goes whole; test_low_rank.py has the sketch
    Row("pg_extra", "pg_extra"),
    Row("p2d2", "p2d2"),
    Row("acc_dngd", "acc_dngd", MU),
    Row("apm_c", "apm_c", MU | {"beta": 2.0, "inner": 0.7}, extra="algorithm.rounds=1"),
    Row("push_diging", "push_diging"),
    Row("subgradient_push", "subgradient_push"),
    Row("dsm", "dsm"),
    Row("classic_dda", "classic_dda"),
    Row("flexatc", "flexatc", {"A": [0.125, 0.375, 0.375, 0.125], "B": [0.3, -0.2, -0.1], "p": 0.5, **PLAIN}),
    Row("apd_sc", "apd_sc", MU | {"alpha": 3.0, "beta": 0.02}),
    Row("pmgt_saga", "pmgt_saga", PLAIN, batch=True, l2=0.0),
    Row("local_steps", "local_steps", {"period": 4}),
    Row("diloco", "local_steps", {"period": 3}, {"outer_lr": 0.7, "outer_momentum": 0.9}),
]
CASES = [(row, graph) for row in TABLE for graph in row.graphs()]
IDS = [f"{row.id}-{graph}" for row, graph in CASES]


class Problem:
    """Logistic regression in plain NumPy, with labels that are skewed between the agents."""

    rows = ROWS

    def __init__(self, l1=0.0, p=1.0, l2=L2):
        rng = np.random.default_rng(1)
        self.features = rng.normal(size=(AGENTS, ROWS, FEATURES)) + rng.normal(size=(AGENTS, 1, FEATURES))
        self.labels = np.where(rng.random((AGENTS, ROWS)) < np.linspace(0.1, 0.9, AGENTS)[:, None], 1.0, -1.0)
        self.x0, self.l1, self.p, self.l2 = np.zeros((AGENTS, FEATURES)), l1, p, l2

    def save(self):
        np.savez("rows.npz", X=self.features.reshape(-1, FEATURES), y=self.labels.ravel())

    def row_grad(self, i, j, x):
        a, b = self.features[i, j], self.labels[i, j]
        return -b * a / (1 + np.exp(b * a @ x)) + self.l2 * x

    def grad(self, x):
        return np.array([np.mean([self.row_grad(i, j, x[i]) for j in range(ROWS)], axis=0) for i in range(AGENTS)])

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0)

    def subgradient(self, x):
        return self.l1 * np.sign(x)

    def project(self, x):
        return x

    def batch(self, t):
        return _random.batch(SEED, t, range(AGENTS), np.full(AGENTS, ROWS), BATCH)

    def refresh(self, t):
        return _random.uniform(SEED, "snapshot", t, range(AGENTS), 1)[:, 0] < BATCH / ROWS

    def coin(self, t):
        return _random.coin(SEED, "communicate", t, self.p)


def paper_iterates(row, graph, steps):
    topology = _run.topology_of(configured(row.settings(graph)))
    keys = {"lr": 0.05, **row.given, **row.implied}
    p = keys.pop("p", 1.0) if row.paper == "gossip" else keys.get("p", 1.0)
    problem = Problem(L1 * row.has_prox(graph), p, row.l2)
    method = getattr(papers, row.paper)(problem, lambda t: topology.matrix(t).toarray(), **keys)
    return np.stack([np.array(next(method)) for _ in range(steps)])


def iterates(config, steps):
    """The local agents' outputs after each step, [steps, agents, size], and the traffic."""
    task, optimizer = task_and_optimizer(config)
    outputs = []
    for step in range(steps):
        if "estimator" not in config.algorithm:
            task.backward(step)
        optimizer.step()
        with optimizer.solution():
            outputs.append(task.model.weight.detach()[:, 0].clone())
    return torch.stack(outputs).numpy(), task.network.traffic
