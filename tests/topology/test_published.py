"""Graphs as other programs write them."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.support import train
from torchdec import InputError, topology
from torchdec._utils import text as _text
from torchdec.topology import _files

WRITERS = {
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
    "adjacency": lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph), "%d", ","),
    "named": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "indexed": lambda graph, path: pd.DataFrame(graph.edges, columns=["a", "b"]).to_csv(path),
    "unnamed": lambda graph, path: pd.DataFrame(graph.edges).to_csv(path),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_graph(form):
    for seed in range(5):
        graph = nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed)
        for each in (graph, nx.DiGraph([*nx.cycle_graph(12, nx.DiGraph).edges, *graph.edges])):
            WRITERS[form](each, f"graph.{form}")
            found = topology.from_file(f"graph.{form}", directed=each.is_directed())
            assert found.fingerprint() == topology.from_graph(each).fingerprint()


def test_repeated_edges_and_labels_do_no_harm_and_the_agents_are_the_nodes(tmp_path):
    nodes = "".join(f'node [ id {k} label "Zürich" ]\n' for k in range(5))
    edges = "".join(f"edge [ source {k % 5} target {(k + 1) % 5} ]\n" for k in range(6))
    (tmp_path / "zoo").write_text(f'Creator "a tool"\ngraph [\n{nodes}{edges}]', encoding="utf-8")
    assert topology.from_file("zoo").fingerprint() == topology.ring(5).fingerprint()
    assert train("topology=file topology.path=zoo steps=1")["agents"] == 5


def test_a_mixing_matrix_in_matrix_market_keeps_its_weights():
    matrix = topology.star(4, weights="laplacian").matrix()
    scipy.io.mmwrite("w.mtx", matrix)
    np.testing.assert_allclose(topology.from_file("w.mtx").matrix().toarray(), matrix.toarray(), atol=1e-15)


def test_a_graph_in_parts_has_a_way_on_and_names_in_two_cases_a_warning(tmp_path):
    (tmp_path / "parts").write_text("x y\nhub a\na b\nb Hub\nx z\n")
    with pytest.warns(UserWarning, match="'hub' and 'Hub' count as two nodes"):
        with pytest.raises(InputError, match=r"2 parts.*topology\.largest_part=true"):
            topology.from_file("parts")
        assert nx.is_isomorphic(topology.from_file("parts", largest_part=True).graph(), nx.path_graph(4))


def test_the_quick_count_of_nodes_refuses_just_what_is_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "MAX_AGENTS", 300)
    monkeypatch.setattr(_text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(_files, "_SMALL_FILE", 250)
    for nodes in (300, 301):
        pd.DataFrame(nx.path_graph(range(1000, 1000 + nodes)).edges, columns=["from", "to"]).to_csv(f"{nodes}.csv")
    assert len(_files.read_graph("300.csv")) == 300
    monkeypatch.setattr(_files, "_graph", None)  # the careful reading is never reached
    with pytest.raises(InputError, match="over the limit of 300 nodes"):
        _files.read_graph("301.csv")


def test_the_quick_count_does_not_refuse_nodes_that_come_again_only_later(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdec.topology._files.MAX_AGENTS", 6000)
    monkeypatch.setattr("torchdec._utils.text.BLOCK_BYTES", 2**15)
    monkeypatch.setattr(_files, "_SMALL_FILE", 2**13)
    firsts = [*range(0, 5000, 2), *range(1, 5000, 2)]
    (tmp_path / "ring").write_text("".join(f"n{k} n{(k + 1) % 5000}\n" for k in firsts))
    assert topology.from_file(tmp_path / "ring").agents == 5000


def test_a_banner_with_one_percent_sign_and_edges_with_one_key_are_read():
    Path("graph").write_text("%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n")
    path = topology.from_file("graph").matrix(0).toarray()
    nodes = "".join(f'node [ id {k} label "a key 1" ]\n' for k in range(3))
    edges = "".join(f"edge [ source {k} target {k + 1} key 0 ]\n" for k in (0, 0, 1))
    Path("graph").write_text(f"graph [\n{nodes}{edges}]\n")
    assert np.array_equal(topology.from_file("graph").matrix(0).toarray(), path)
    assert (path > 0).tolist() == [[True, True, False], [True, True, True], [False, True, True]]
