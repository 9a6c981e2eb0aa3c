"""Topologies by name, and the random ones, whose base graph may be given by name too."""

from __future__ import annotations

from torchdec._utils.errors import InputError, number, one_of
from torchdec.topology._base import NAMED, Topology, resizable
from torchdec.topology._convert import from_graph
from torchdec.topology._random_links import RandomLinks


@resizable
def bernoulli(
    agents: int, *, p: float = 0.5, base: object = "ring", weights: str = "metropolis", seed: int = 0
) -> Topology:
    """At each step, each link of the `base` graph is up with probability `p`.

    A link that is up has its Metropolis weight in the base graph, or with `weights="laplacian"`
    the weight 1 / (2 · largest degree).
    """
    return RandomLinks(as_topology(base, agents), weights, number("p", p, above=0, most=1), seed)


@resizable
def random_gossip(agents: int, *, base: object = "ring", weights: str = "metropolis", seed: int = 0) -> Topology:
    """At each step, the ends of one uniformly drawn link of `base` average, whatever `weights`."""
    return RandomLinks(as_topology(base, agents), weights, None, seed)


def as_topology(topology: object, agents: int) -> Topology:
    """Any accepted form of a topology, checked to have this many agents."""
    if isinstance(topology, str):
        return NAMED[one_of("topology", topology, NAMED)](agents)
    if not isinstance(topology, Topology):
        topology = from_graph(topology) if hasattr(topology, "is_directed") else Topology(topology)
    if topology.agents != agents:
        raise InputError(
            f"the topology has {topology.agents} nodes, but the number of agents is {agents}; "
            f"set agents={topology.agents}"
        )
    return topology
