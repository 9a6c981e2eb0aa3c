import gzip

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from torchdec._utils.errors import InputError
from torchdec.topology import _files
from torchdec.topology._files import read_graph

PATH = [(0, 1), (1, 2), (2, 3)]
MATRIX = [[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "graph").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_graph(tmp_path / "graph", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 3\n",
        "3,4\r\n1,2\r\n\r\n2,3",
        "10 100\n9 10\n100\t1000\n",
        "0\t1\n1 2\n2\t\t3\n",
        "0, 1\n1, 2\n2, 3\n",
        "# a path\n% of 4 nodes\n0 1 # first, of three\n1 2 #second\n2 3\n",
        "Our lab network\nvon nach\n0 1\n1 2\n2 3\n",
        "0.0e+00 1.0e+00\n1.0 2\n2 3\n",
        "z y\ny x\nx w\n",
        'source;target\n"New York";Oslo\nOslo;Rio de Janeiro\nRio de Janeiro;7\n',
        "Id,Target,Source,Type\ne0,b,a,Directed\ne1,c,b,Directed\ne2,d,c,Directed\n",
        ",source,target\n0,0,1\n1,1,2\n2,2,3\n",
        "0 1 {}\n1 2 {}\n2 3 {'colour': 'red'}\n",
        gzip.compress("0 1\n1 2\n2 3\n".encode("utf-16"), mtime=0),
    ],
)
def test_every_form_of_edge_list_gives_the_same_graph(read, content):
    graph = read(content, directed=True)
    assert (list(graph), sorted(graph.edges(data="weight"))) == ([0, 1, 2, 3], [(*edge, None) for edge in PATH])


@pytest.mark.parametrize(
    "content",
    [
        "0 1 0.5\n1 2 1\n2 3 2\n",
        "von;nach;Gewicht\na;b;0,5\nb;c;1\nc;d;2\n",
        "from,to,bandwidth\n1,2,1/2\n2,3,1\n3,4,2\n2,1,0.5\n",
        "0 1 {'weight': np.float64(0.5)}\n1 2 {}\n2 3 {'cost': 7, 'weight': 2}\n",
    ],
)
def test_weights_become_an_edge_attribute(read, content):
    assert sorted(read(content).edges(data="weight")) == [(0, 1, 0.5), (1, 2, 1), (2, 3, 2)]


def test_random_graphs_survive_networkx_s_writers(tmp_path):
    for seed in range(120):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(2, 8))
        graph = nx.compose(nx.random_labeled_tree(size, seed=seed), nx.gnp_random_graph(size, 0.2, seed=seed))
        data = [False, True, ["weight"]][seed % 3]
        if data:
            nx.set_edge_attributes(graph, {edge: rng.choice([0.3, 1, 2]).item() for edge in graph.edges}, "weight")
        renamed = nx.relabel_nodes(graph, {node: node + seed % 2 for node in graph})
        nx.write_edgelist(renamed, tmp_path / "graph", delimiter=str(rng.choice(list(" ,\t"))), data=data)
        assert nx.utils.graphs_equal(read_graph(tmp_path / "graph"), graph), seed


def test_random_matrices_are_never_taken_for_edges(tmp_path):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        size = seed % 6 + 1
        matrix = rng.dirichlet(np.ones(size), size)
        np.savetxt(tmp_path / "graph", matrix, delimiter=str(rng.choice(list(" ,;\t"))), header="weights")
        np.testing.assert_array_equal(read_graph(tmp_path / "graph"), matrix, strict=True)


@pytest.mark.parametrize(
    "content",
    [
        "1/2 1/2 0\n1/4 1/2 1/4\n0 1/2 1/2\n",
        "Weights\n0,5;0,5;0\n0,25;0,5;0,25\n0;0,5;0,5\n",
        "0,1,2\n.5,.5,0\n.25,.5,.25\n0,.5,.5\n",
        ",0,1,2\n0,.5,.5,0\n1,.25,.5,.25\n2,0,.5,.5\n",
        "agent,a,b,c\na,.5,.5,0\nb,.25,.5,.25\nc,0,.5,.5\n",
    ],
)
def test_every_form_of_matrix_gives_the_same_one(read, content):
    assert read(content).tolist() == MATRIX


def test_numpy_and_scipy_files_hold_a_matrix(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    np.savez(tmp_path / "b.npz", anything=MATRIX)
    sparse.save_npz(tmp_path / "c.npz", sparse.csr_array(MATRIX))
    assert [read_graph(path).tolist() for path in tmp_path.iterdir()] == [MATRIX] * 3
    np.save(tmp_path / "a.npy", PATH)
    np.savez(tmp_path / "b.npz", np.array([{}]))
    sparse.save_npz(tmp_path / "c.npz", sparse.coo_array((10**6, 10**6)))
    for name, message in [("a.npy", "square matrix"), ("b.npz", "Python objects"), ("c.npz", "over the limit")]:
        with pytest.raises(InputError, match=message):
            read_graph(tmp_path / name)


@pytest.mark.parametrize("content", ["0 1 1\n1 0 1\n1 1 0\n", "0 1 0\n0 0 1\n1 0 0\n", "2 1 1\n1 2 1\n3 3 2\n"])
def test_a_file_that_fits_both_forms_is_refused(read, content):
    with pytest.raises(InputError, match="could be an edge list or a 3 by 3 matrix"):
        read(content)


def test_format_settles_a_doubt(read):
    assert read("0 1\n1 0\n", format="matrix").tolist() == [[0, 1], [1, 0]]
    assert list(read("0 1\n1 0\n", format="edges", directed=True).edges) == [(0, 1), (1, 0)]
    assert len(read("4 3\n0 1\n1 2\n2 5\n", format="edges")) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "holds no edges"),
        ("source,target\n", "a header but no edges"),
        ("0 1\n1\n2 3\n", "line 2: this line has 1 column,"),
        ("0 1 2\n1 2\n2 3\n", "line 1: this line has 3 columns"),
        ("source,target\n0,1,2\n1,2,3\n", "line 1: this line has 2 columns"),
        ("0 1\n1 2.5\n2 3\n", "line 2, column 2: '2.5' is not a node"),
        ("0,1\n,2\n2,3\n", "line 2, column 1: '' is not a node"),
        ("0 1 1\n1 2 -1\n", "line 2: the weight must be a positive number"),
        ("0 1 1\n1 2 1\n2 3 1\n1 0 2\n", "line 4: the edge 1 0 already has another weight"),
        ("from,to,weight\nx,y,heavy\na,b,1\nb,c,1\n", "line 2: the weight must be"),
        ("von nach\na b\nb c\n", "line 1: 'von' and 'nach' occur nowhere else"),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3\n", "line 1: this may be an edge, or the counts"),
        (".5 .5 0\n.5 nan .5\n0 .5 .5\n", "line 2, column 2: 'nan' is not a finite number"),
        (".5 .5 0\n.5 0 .5\n", "line 1: this row has 3 columns, but a mixing matrix of 2 rows"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n", "not a usable Matrix Market file"),
        ("graph [ node [ id 0 ]", "not a usable GML file"),
        ('<graphml><!ENTITY a "b">', "defines XML entities"),
        ("digraph g { a -> b }", "is a Graphviz DOT file, which is not read as a graph"),
        ("*Vertices 3\n", "is a Pajek file"),
    ],
)
def test_a_fault_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_number_of_nodes_is_limited_but_not_their_names(read, monkeypatch):
    assert list(read(f"{10**18} {10**18 + 1}\n").edges) == [(0, 1)]
    monkeypatch.setattr(_files, "MAX_AGENTS", 3)
    with pytest.raises(InputError, match="line 3: the graph is over the limit of 3 nodes"):
        read("0 1\n1 2\n2 3\n")


def test_damaged_files_are_read_or_refused_but_never_crash(read):
    originals = ["source,target,w\na,b,1\nb,c,2\n", "0 1\n1 2 {'weight': 2}\n", ",a,b\na,.5,.5\nb,1/2,.5\n", "0\t1\n"]
    rng = np.random.default_rng(0)
    good = 0
    for trial in range(600):
        content = list(originals[trial % len(originals)])
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            content[place : place + rng.integers(3)] = rng.choice(list('\t\n "#,-./012;ae{'), rng.integers(3))
        try:
            good += len(read("".join(content))) > 0
        except InputError as error:
            assert "graph" in str(error)
    assert 50 < good < 550
