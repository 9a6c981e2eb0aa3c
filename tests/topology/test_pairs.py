"""`pairs`, and the schedules that give an exact sum."""

import networkx as nx
import numpy as np
import pytest

from torchdec import topology
from torchdec.topology.internal import as_topology, sum_schedule


@pytest.mark.parametrize("agents", range(1, 71))
def test_a_cycle_of_pairs_gives_the_mean_with_one_partner_a_round(agents):
    graph, product = topology.pairs(agents), np.eye(agents)
    for step in range(graph.period):
        w = graph.matrix(step).toarray()
        assert (w == w.T).all()
        assert (w >= 0).all()
        assert np.count_nonzero(w - np.diag(w.diagonal()), axis=1).max() <= 1
        product = w @ product
    np.testing.assert_allclose(product, 1 / agents, rtol=0, atol=1e-15)
    log = int(np.log2(agents))
    assert graph.period == (max(log, 1) if agents == 2**log else 2 * log + 1)


def checked_schedule(graph):
    """The schedule, after following whose values each agent holds how often."""
    schedule, links = sum_schedule(graph), graph.graph()
    held = np.eye(graph.agents)
    for senders, receivers, adds in schedule:
        sent = held[senders]
        if not adds:
            held[receivers] = 0
        np.add.at(held, receivers, sent)
        assert all(map(links.has_edge, senders, receivers))
    assert (held == 1).all()
    return schedule


@pytest.mark.parametrize("name", ["pairs", "complete"])
def test_sums_by_pairs_take_at_most_two_rounds_more_than_the_logarithm(name):
    for agents in range(1, 71):
        schedule = checked_schedule(as_topology(name, agents))
        assert len(schedule) == int(np.log2(agents)) + 2 * bool(agents & (agents - 1))
        assert all(len(set(senders)) == len(senders) for senders, _, _ in schedule)


@pytest.mark.parametrize("agents", [3, 5, 12, 16, 33])
@pytest.mark.parametrize(
    "name", ["ring", "star", "grid", "torus", "erdos_renyi", "exponential", "directed_ring", "random_directed"]
)
def test_sums_on_any_fixed_graph_use_its_own_links(name, agents):
    checked_schedule(as_topology(name, agents))


@pytest.mark.parametrize("seed", range(10))
def test_the_root_of_a_tree_is_its_centre(seed):
    tree = nx.random_labeled_tree(40, seed=seed)
    schedule = checked_schedule(topology.from_graph(tree))
    assert len(schedule) == 2 * nx.radius(tree)
    assert sum(len(senders) for senders, _, _ in schedule) == 2 * 39
