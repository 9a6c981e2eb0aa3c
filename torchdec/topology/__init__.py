"""Graphs, their mixing weights, time-varying schedules and spectra."""

from torchdec.topology._base import Topology
from torchdec.topology._convert import from_file, from_graph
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
from torchdec.topology._named import bernoulli, random_gossip
from torchdec.topology._pairs import pairs

__all__ = [
    "Topology",
    "bernoulli",
    "complete",
    "directed_ring",
    "erdos_renyi",
    "exponential",
    "from_file",
    "from_graph",
    "grid",
    "one_peer_exponential",
    "pairs",
    "random_directed",
    "random_gossip",
    "ring",
    "star",
    "torus",
]
