"""Topologies from what users have: names, networkx graphs, matrices and files."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdec._errors import InputError, integer, one_of
from torchdec._limits import MAX_AGENTS
from torchdec.topology import _graphs, _random_links
from torchdec.topology._base import Topology
from torchdec.topology._weights import column_stochastic, undirected

if TYPE_CHECKING:
    import networkx as nx

_NAMED: dict[str, Callable[[int], Topology]] = {
    "ring": _graphs.ring,
    "complete": _graphs.complete,
    "star": _graphs.star,
    "grid": _graphs.grid,
    "torus": _graphs.torus,
    "erdos_renyi": _graphs.erdos_renyi,
    "exponential": _graphs.exponential,
    "one_peer_exponential": _graphs.one_peer_exponential,
    "directed_ring": _graphs.directed_ring,
    "random_directed": _graphs.random_directed,
    "bernoulli": _random_links.bernoulli,
    "random_gossip": _random_links.random_gossip,
}


def from_graph(graph: nx.Graph, *, weights: str = "metropolis") -> Topology:
    """A networkx graph with Metropolis or Laplacian weights, or a digraph with column-stochastic ones.

    Agents are the nodes in numeric order if all are integers, and otherwise in the graph's own order.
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
    path: str | os.PathLike[str], *, weights: str = "metropolis", directed: bool = False, format: str | None = None
) -> Topology:
    """An edge list or a mixing matrix in a file. `format`, "edges" or "matrix", settles a doubtful one."""
    from torchdec.topology._files import read_graph

    content = read_graph(path, directed=directed, format=format)
    try:
        return Topology(content) if isinstance(content, np.ndarray) else from_graph(content, weights=weights)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_topology(topology: Any, agents: int) -> Topology:
    """Any accepted form of a topology, checked to have this many agents."""
    if isinstance(topology, str):
        return _NAMED[one_of("topology", topology, _NAMED)](agents)
    if not isinstance(topology, Topology):
        topology = from_graph(topology) if hasattr(topology, "is_directed") else Topology(topology)
    if topology.agents != agents:
        raise InputError(
            f"the topology has {topology.agents} nodes, but the number of agents is {agents}; "
            f"set agents={topology.agents}"
        )
    return topology
