import networkx as nx
import numpy as np
import pytest

from torchdec import InputError, Network, topology
from torchdec.topology._base import NAMED


@pytest.mark.parametrize("agents", [1, 2, 3, 12])
@pytest.mark.parametrize("name", NAMED)
def test_named_graphs_are_stochastic_and_reach_consensus(name, agents):
    graph = NAMED[name](agents)
    product = np.eye(agents)
    for step in range(3000 if name == "random_gossip" else 600):
        w = graph.matrix(step).toarray()
        product = w @ product
    assert (w >= 0).all()
    np.testing.assert_allclose(w.sum(axis=0), 1, atol=1e-14)
    assert graph.doubly_stochastic == np.allclose(product.sum(axis=1), 1)
    assert np.ptp(product, axis=1).max() < 1e-6


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (topology.ring(7), nx.cycle_graph(7)),
        (topology.complete(5), nx.complete_graph(5)),
        (topology.star(6), nx.star_graph(5)),
        (topology.grid(12), nx.grid_2d_graph(3, 4)),
        (topology.torus(12), nx.grid_2d_graph(3, 4, periodic=True)),
        (topology.directed_ring(5), nx.cycle_graph(5, nx.DiGraph)),
    ],
)
def test_shapes_are_networkx_s(ours, theirs):
    assert nx.is_isomorphic(ours.graph(), theirs)


def test_weights_follow_their_definitions():
    graph = nx.lollipop_graph(4, 3)
    metropolis = topology.from_graph(graph).matrix().toarray()
    for i, j in graph.edges:
        assert metropolis[i, j] == pytest.approx(1 / (1 + max(graph.degree[i], graph.degree[j])))
    graph.edges[0, 1]["weight"] = 3.0
    laplacian = nx.laplacian_matrix(graph).toarray()
    expected = np.eye(7) - laplacian / np.linalg.eigvalsh(laplacian)[-1]
    np.testing.assert_allclose(topology.from_graph(graph, weights="laplacian").matrix().toarray(), expected, atol=1e-14)


def test_an_arc_goes_from_sender_to_receiver():
    w = topology.from_graph(nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])).matrix().toarray()
    np.testing.assert_allclose(w, [[1 / 3, 0, 1 / 2], [1 / 3, 1 / 2, 0], [1 / 3, 1 / 2, 1 / 2]])


def test_one_peer_exponential_averages_exactly_in_log_n_steps():
    graph = topology.one_peer_exponential(8)
    np.testing.assert_allclose((graph.matrix(2) @ graph.matrix(1) @ graph.matrix(0)).toarray(), 1 / 8)


def test_random_links_depend_on_seed_and_step_alone():
    first, second, other = (topology.bernoulli(10, p=0.3, base="complete", seed=seed) for seed in (1, 1, 2))
    draws = [first.matrix(step).toarray() for step in range(200)]
    np.testing.assert_array_equal(second.matrix(77).toarray(), draws[77])
    assert (other.matrix(77).toarray() != draws[77]).any()
    assert (np.count_nonzero(draws) / 200 - 10) / 90 == pytest.approx(0.3, abs=0.02)
    assert all(topology.random_gossip(10).matrix(step).nnz == 12 for step in range(20))


@pytest.mark.parametrize("gap", [0.05, 0.81])
def test_a_graph_by_its_gap(gap):
    values = np.linalg.eigvalsh(topology.erdos_renyi(40, gap=gap, weights="laplacian").matrix().toarray())
    assert 1 - values[-2] == pytest.approx(gap, rel=0.02)


def test_large_spectra_match_closed_forms():
    ring = topology.ring(5000).spectrum
    assert ring.gap == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / 5000)), rel=1e-6)
    assert ring.least == pytest.approx(-1 / 3)
    assert topology.directed_ring(1000).spectrum.gap == pytest.approx(1 - np.cos(np.pi / 1000), rel=1e-5)
    graph = topology.erdos_renyi(700, weights="laplacian")
    assert graph.spectrum.second == pytest.approx(np.linalg.eigvalsh(graph.matrix().toarray())[-2])


def test_rounded_weights_are_made_exact():
    for exact in (topology.ring(5), topology.exponential(6)):
        rounded = topology.Topology(exact.matrix().toarray().astype(np.float32))
        assert (rounded.symmetric, rounded.doubly_stochastic) == (exact.symmetric, True)


def test_files(tmp_path):
    (tmp_path / "path.edges").write_text("0 1\n1 2\n2 3\n")
    assert nx.is_isomorphic(topology.from_file("path.edges").graph(), nx.path_graph(4))
    np.savetxt("w.txt", topology.star(4).matrix().toarray())
    assert nx.is_isomorphic(topology.from_file("w.txt").graph(), nx.star_graph(3))
    (tmp_path / "split.edges").write_text("0 1\n2 3\n3 4\n")
    with pytest.raises(InputError, match=r"split.edges: the graph is disconnected"):
        topology.from_file("split.edges")


@pytest.mark.parametrize(
    ("graph", "agents", "cause"),
    [
        (nx.Graph([(0, 1), (2, 3)]), 4, "disconnected.*agents 0 and 2"),
        (nx.DiGraph([(0, 1), (1, 2)]), 3, "not strongly connected"),
        ([[0.5, 0.4], [0.4, 0.5]], 2, "column 0 sums to 0.9"),
        ([[0.5, 0.5], [0.25, 0.75]], 2, "transpose"),
        ([[1.5, -0.5], [-0.5, 1.5]], 2, "row 0, column 1 holds -0.5"),
        ([[0.0, 1.0], [1.0, 0.0]], 2, "periodic"),
        ([[0.5, 0.5]], 2, "square"),
        (nx.cycle_graph(5), 4, "5 nodes.*agents is 4"),
        ("rnig", 4, "ring, complete"),
        ("ring", 0, "agents must be"),
        ("ring", 10**12, "1,000,000"),
        ("complete", 10**6, "limit"),
    ],
)
def test_refusals_name_the_cause(graph, agents, cause):
    with pytest.raises(InputError, match=cause):
        Network(graph, agents=agents)
