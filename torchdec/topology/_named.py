"""Topologies by name, and the random ones, whose base graph may be given by name too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torchdec._utils.errors import InputError, number, one_of
from torchdec.topology._base import Topology, resizable
from torchdec.topology._convert import from_graph
from torchdec.topology._graphs import (
    complete,
    directed_ring,
    erdos_renyi,
    exponential,
    grid,
    one_peer_exponential,
    random_directed,
    ring,
    star,
    torus,
)
from torchdec.topology._pairs import pairs
from torchdec.topology._random_links import RandomLinks


@resizable
def bernoulli(
    agents: int, *, p: float = 0.5, base: Any = "ring", weights: str = "metropolis", seed: int = 0
) -> Topology:
    """At each step, each link of the `base` graph is up with probability `p`.

    A link that is up has its Metropolis weight in the base graph, or with `weights="laplacian"` the
    weight 1 / (2 · largest degree).
    """
    return RandomLinks(as_topology(base, agents), weights, number("p", p, above=0, most=1), seed)


@resizable
def random_gossip(agents: int, *, base: Any = "ring", weights: str = "metropolis", seed: int = 0) -> Topology:
    """At each step, the two ends of one uniformly drawn link of `base` average, under either `weights`."""
    return RandomLinks(as_topology(base, agents), weights, None, seed)


_NAMED: dict[str, Callable[[int], Topology]] = {
    "ring": ring,
    "complete": complete,
    "star": star,
    "grid": grid,
    "torus": torus,
    "erdos_renyi": erdos_renyi,
    "exponential": exponential,
    "one_peer_exponential": one_peer_exponential,
    "pairs": pairs,
    "directed_ring": directed_ring,
    "random_directed": random_directed,
    "bernoulli": bernoulli,
    "random_gossip": random_gossip,
}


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
