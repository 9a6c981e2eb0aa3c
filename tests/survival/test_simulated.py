"""Deaths and returns by step, in one process."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import torchdec
from tests.support import metrics, train, weights
from torchdec import topology
from torchdec.topology._base import NAMED
from torchdec.topology.internal import among, disconnection_of
from torchdec.training._methods import built_in_methods

ROWS, L2 = 4, 0.3
DEAD = [0, 7, 8, 9, 50, 99]


def problem(agents):
    """Sorted by label, so that most agents have one only."""
    rng = np.random.default_rng(0)
    labels = np.sort(rng.integers(2, size=agents * ROWS))
    features = rng.normal(size=(len(labels), 3)) + labels[:, None] - 0.3
    np.savez("rows.npz", X=features, y=labels)

    def optimum(dead):
        rows = ~np.isin(np.arange(len(labels)) // ROWS, dead)
        solver = LogisticRegression(C=1 / (L2 * rows.sum()), fit_intercept=False, solver="newton-cholesky", tol=1e-15)
        return solver.fit(features[rows], labels[rows]).coef_[0]

    return f"data=file data.path=rows.npz partition=contiguous agents={agents} l2={L2}", optimum


# A gap of 1e-15 at a strong convexity of 0.3 leaves a distance of 8e-8, and the gap is rounded by about as much.
NEAR = {"atol": 2e-7, "rtol": 0}


@pytest.mark.parametrize(
    "method",
    [
        "algorithm=gradient_tracking topology=pairs algorithm.bits=4",
        "algorithm=low_rank topology=pairs",
        "algorithm=flexatc topology=torus",
        "algorithm=mudag topology=erdos_renyi",
        "algorithm=pmgt_lsvrg topology=erdos_renyi",
        "algorithm=apd_sc topology=exponential",
        "algorithm=dda topology=bernoulli topology.base=complete",
    ],
)
def test_a_hundred_agents_reach_the_optimum_of_those_that_are_alive(method):
    job, optimum = problem(100)
    assert np.abs(optimum(DEAD) - optimum([])).max() > 1e-3
    result = train(f"{job} {method}", deaths={20: DEAD[:4], 35: [*DEAD[4:], 3]}, returns={60: 3}, tol=1e-15)
    assert (result["status"], result["missing_agents"]) == ("converged", DEAD)
    np.testing.assert_allclose(weights()["weight"][0], optimum(DEAD), **NEAR)
    assert [row["live_agents"] for row in metrics()[:4]] == [100, 96, 93, 94]


@pytest.mark.parametrize("name", list(built_in_methods()))
def test_every_method_goes_through_a_death_and_a_return_and_resumes_exactly(name):
    job, optimum = problem(6)
    job, fates = f"{job} algorithm={name}", {"deaths": {5: [0, 2]}, "returns": {12: [2]}, "tol": 0}
    unbroken = train(job, "unbroken", steps=300, **fates)
    train(job, steps=8, **fates)
    resumed = train(job, steps=300, resume=True, **fates)
    assert torch.equal(weights()["weight"], weights("unbroken")["weight"])
    assert resumed["gradient_evaluations"] == unbroken["gradient_evaluations"]
    error = np.linalg.norm(weights()["weight"][0].numpy() - optimum([0]))
    bias = 0.0
    if not built_in_methods()[name].supports.exact:  # as far as it stays from the optimum without any fault
        train(job, "calm", steps=300, tol=0)
        bias = np.linalg.norm(weights("calm")["weight"][0].numpy() - optimum([]))
    assert error < bias + np.linalg.norm(optimum([]) - optimum([0])) / 2


def test_a_net_keeps_its_optimizers_state_and_counts_only_the_live_agents_gradients():
    job = "data=digits model=cnn optimizer=adam algorithm=low_rank topology=pairs agents=4 batch_size=8 steps=12"
    train(f"{job} deaths={{3:1}} returns={{7:[1]}}")
    assert metrics()[-1]["gradient_evaluations"] == 8 * (3 * 4 + 4 * 3 + 5 * 4)
    (path,) = Path("run/checkpoints").iterdir()
    saved = torch.load(path)
    for state in saved["optimizer"]["state"].values():
        assert state["step"] == 12 and torch.equal(state["exp_avg"][0], state["exp_avg"][1])


@pytest.mark.parametrize(
    ("fates", "message"),
    [
        ({"deaths": [1]}, "must map steps to agents"),
        ({"deaths": {5: 6}}, "an agent in deaths must be a whole number from 0 to 5"),
        ({"deaths": {5: 0, 9: 0}}, "agent 0 cannot die at step 9"),
        ({"returns": {5: 1}}, "agent 1 cannot return at step 5"),
        ({"deaths": {5: [0, 1, 2]}}, "only 3 of 6 agents are left, which would wait for ever, as min_agents is 4"),
        ({"deaths": {5: 2}}, "the graph is in 2 parts"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused_before_the_first_step(fates, message):
    nx.write_edgelist(nx.path_graph(6), "path.txt", data=False)
    with pytest.raises(torchdec.InputError, match=message):
        train(f"{problem(6)[0]} topology=file topology.path=path.txt", **fates)


@pytest.mark.parametrize("name", list(NAMED))
def test_a_named_topology_is_made_again_at_the_new_size(name):
    assert among(NAMED[name](9), [0, 2, 3, 5, 8], bridge=False).fingerprint() == NAMED[name](5).fingerprint()


def test_keys_that_fit_the_new_size_are_kept_and_others_dropped():
    whole = topology.grid(12, rows=2, weights="laplacian")
    for live, rows in ((8, 2), (9, None)):
        expected = topology.grid(live, rows=rows, weights="laplacian")
        assert among(whole, range(live), bridge=False).fingerprint() == expected.fingerprint()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sets(st.integers(0, 9), min_size=1, max_size=9), st.booleans())
def test_a_users_graph_keeps_its_links_and_gains_only_bridges(seed, live, directed):
    live, graph = sorted(live), nx.connected_watts_strogatz_graph(10, 3, 0.5, seed=seed)
    if directed:
        graph = nx.DiGraph([*graph.edges, *((k, (k + 1) % 10) for k in range(10))])
    whole, own = topology.from_graph(graph), nx.convert_node_labels_to_integers(graph.subgraph(live), ordering="sorted")
    parts = nx.number_strongly_connected_components(own.to_directed())
    assert (disconnection_of(whole, live) is None) == (parts == 1)
    rest = among(whole, live, bridge=True)  # which refuses one that is not connected
    links, kept = set(rest.graph().to_directed().edges), set(own.to_directed().edges)
    assert kept <= links and len(links - kept) <= 2 * (parts - 1)
    assert directed or (rest.symmetric and rest.doubly_stochastic)
