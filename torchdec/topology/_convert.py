"""Topologies from what users have: networkx graphs and files."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, integer, one_of, switch
from torchdec._utils.files import PathLike, within_memory
from torchdec._utils.limits import MAX_AGENTS
from torchdec.topology._base import Topology
from torchdec.topology._weights import column_stochastic, undirected

if TYPE_CHECKING:
    import networkx as nx


def from_graph(graph: nx.Graph, *, weights: str = "metropolis") -> Topology:
    """A networkx graph with Metropolis or Laplacian weights, or a column-stochastic digraph.

    Agents are the nodes in numeric order if all are integers, and else in the graph's own order.
    Only Laplacian weights read the edges' `weight` attribute.
    """
    import networkx as nx

    one_of("weights", weights, ("metropolis", "laplacian"))
    integer("the number of nodes", len(graph), most=MAX_AGENTS)
    nodes = sorted(graph) if all(isinstance(node, int | np.integer) for node in graph) else list(graph)
    simple = nx.DiGraph(graph) if graph.is_directed() else nx.Graph(graph)
    simple.remove_edges_from(list(nx.selfloop_edges(simple)))
    weighted = weights == "laplacian" and not graph.is_directed()
    links = nx.to_scipy_sparse_array(simple, nodes, dtype=float, weight="weight" if weighted else None)
    if not (np.isfinite(links.data) & (links.data > 0)).all():
        raise InputError(f"edge weights must be positive and finite, got {links.data.min()} among them")
    return Topology(column_stochastic(links.T.tocsr()) if graph.is_directed() else undirected(links, weights))


def from_file(
    path: PathLike,
    *,
    weights: str = "metropolis",
    directed: bool = False,
    format: str | None = None,
    largest_part: bool = False,
) -> Topology:
    """An edge list, a GML, GraphML or Matrix Market file, or an adjacency or mixing matrix.

    `format`, "edges" or "matrix", settles a doubtful text. `largest_part` keeps only the largest
    connected part of a graph.
    """
    import networkx as nx

    from torchdec.topology._files import read_graph

    with within_memory(path):
        content = read_graph(path, directed=directed, format=format)
    if isinstance(content, np.ndarray) and len(content) > 1 and np.isin(content, (0, 1)).all():
        content = nx.from_numpy_array(content, create_using=nx.Graph if (content == content.T).all() else nx.DiGraph)
    if isinstance(content, nx.Graph) and switch("largest_part", largest_part) and len(content):
        parts = nx.strongly_connected_components(content.to_directed(as_view=True))
        content.remove_nodes_from(set(content) - max(parts, key=len))
    is_graph = isinstance(content, nx.Graph)
    try:
        return from_graph(content, weights=weights) if is_graph else Topology(content)
    except InputError as error:
        hint = "; topology.largest_part=true keeps the largest" * (is_graph and "parts" in str(error))
        raise InputError(f"{path}: {error}{hint}") from None
