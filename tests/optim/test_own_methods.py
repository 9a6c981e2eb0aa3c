"""The papers' methods can be written with public names alone."""

import re

import numpy as np
import pytest
import torch

import torchdec
from tests.optim import papers
from tests.optim.table import AGENTS, FEATURES, Problem
from tests.support import ROOT
from torchdec.optim import Method, Supports


def apd_of_the_docs():
    (code,) = re.findall(r"# directed.py\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)
    assert not re.search(r"\._[a-z]", code)
    exec(code, names := {})
    return names["MyAPD"]


class OwnDDA(Method):
    supports = Supports(prox=True, time_varying=True)
    vectors = {"u": "start", "s": "zeros", "h": "zeros"}
    message = ("u", "s")

    def update(self, x, g):
        state, q, h = self.vector, 1 - self.lr * 0.1, g - 0.1 * x
        state.s += h - state.h
        state.h = h
        state.u = q * state.u - self.lr * state.s
        self.mix(state.message)
        self.scalars["t"] = q * self.scalars.get("t", 0.0) + self.lr
        self.prox(x.copy_(state.u), self.scalars["t"])


class OwnPGExtra(Method):
    supports = Supports(prox=True)
    vectors = {"z": "start", "x_old": "start", "g_old": "zeros"}

    def update(self, x, g):
        state = self.vector
        state.z += x - state.x_old + self.difference(2 * x - state.x_old) / 2 - self.lr * (g - state.g_old)
        state.x_old, state.g_old = x, g
        self.prox(x.copy_(state.z), self.lr)


@pytest.mark.parametrize(
    ("method", "graph", "paper", "keys"),
    [
        (apd_of_the_docs, "random_directed", papers.apd, {"c": 0.25, "w1": 0.01}),
        (lambda: OwnDDA, "bernoulli", papers.dda, {"mu": 0.1}),
        (lambda: OwnPGExtra, "ring", papers.pg_extra, {}),
    ],
)
def test_a_users_method_follows_its_paper_through_a_resume(method, graph, paper, keys):
    method, network = method(), torchdec.Network(graph, agents=AGENTS)
    problem = Problem(0.02 * method.supports.prox)
    x = torch.zeros(AGENTS, FEATURES, dtype=torch.float64, requires_grad=True)
    if problem.l1:
        torchdec.prox.register(x, torchdec.prox.L1(problem.l1))
    optimizer = method([x], network, lr=0.05)
    expected = paper(problem, lambda t: network.topology.matrix(t).toarray(), lr=0.05, **keys)
    for step in range(30):
        if step == 11:
            state, optimizer = optimizer.state_dict(), method([x], network, lr=0.05, broadcast=False)
            optimizer.load_state_dict(state)
        x.grad = torch.from_numpy(problem.grad(x.detach().numpy()))
        optimizer.step()
        with optimizer.solution():
            np.testing.assert_allclose(x.detach(), next(expected), rtol=0, atol=1e-12)


@pytest.mark.parametrize("way", ["override", "hook"])
def test_the_trainers_step_runs_what_a_method_adds_to_step(way):
    seen = []

    class Counting(torchdec.optim.DSM):
        def step(self, closure=None):
            seen.append(self.steps)
            return super().step(closure)

    x = torch.ones(2, requires_grad=True)
    optimizer = (Counting if way == "override" else torchdec.optim.DSM)([x], torchdec.Network(), lr=0.1)
    if way == "hook":
        optimizer.register_step_pre_hook(lambda *_: seen.append(optimizer.steps))
    for _ in range(2):
        optimizer.step_after(lambda: x.sum().backward())
    assert seen == [0, 1]
