"""Who sends to whom, round by round, so that all agents end with the same exact sum over a graph's own links."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchdec.topology._base import Topology
from torchdec.topology._pairs import Pairs, largest_block

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SEARCHES_FOR_A_ROOT = 8


class Transfer(NamedTuple):
    """A round in which senders[k] gives its value to receivers[k], which adds it to its own or takes it over."""

    senders: np.ndarray
    receivers: np.ndarray
    adds: bool


def can_sum(topology: Topology) -> bool:
    """Whether the links are there whenever a sum needs them."""
    return topology.fixed or isinstance(topology, Pairs)


def sum_schedule(topology: Topology) -> list[Transfer]:
    """By pairs where the graph has their links, since nobody then sends twice in a round; else by a tree."""
    links = topology.mean_matrix > 0  # row i holds those that send to i
    by_pairs = _by_pairs(topology.agents)
    if all(links[transfer.receivers, transfer.senders].all() for transfer in by_pairs):
        return by_pairs
    return _by_tree(links)


def _by_pairs(agents: int) -> list[Transfer]:
    """A hypercube in the largest block, in which the other agents have one partner each.

    Both ends of a link add the same two numbers, so their sums agree to the last bit.
    """
    block, rest = np.split(np.arange(agents), [largest_block(agents)])
    cube = [Transfer(block, block ^ 2**axis, adds=True) for axis in range(len(block).bit_length() - 1)]
    if not len(rest):
        return cube
    partners = block[: len(rest)]
    return [Transfer(rest, partners, adds=True), *cube, Transfer(partners, rest, adds=False)]


def _by_tree(links: csr_array) -> list[Transfer]:
    """Up the shortest paths to a central agent, and down those from it, which differ on a directed graph."""
    root = _central_agent(links)
    hops_up, next_up = _paths(links, root)
    hops_down, last_down = _paths(links.T, root)
    up = [Transfer(level, next_up[level], adds=True) for level in reversed(_levels(hops_up))]
    return up + [Transfer(last_down[level], level, adds=False) for level in _levels(hops_down)]


def _central_agent(links: csr_array) -> int:
    """An agent with few hops to and from all others: the best of a few, each nearest to the far ones seen so far."""
    up = down = np.zeros(links.shape[0], dtype=np.int64)  # lower bounds on the depth of each agent's two trees
    candidate, tried = 0, []
    for _ in range(_SEARCHES_FOR_A_ROOT):
        inward, outward = _paths(links, candidate)[0], _paths(links.T, candidate)[0]
        tried.append((int(inward.max() + outward.max()), candidate))
        up = np.maximum(up, _paths(links.T, int(inward.argmax()))[0])
        down = np.maximum(down, _paths(links, int(outward.argmax()))[0])
        candidate = int((up + down).argmin())
    return min(tried)[1]


def _paths(links: csr_array, root: int) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's hops from the root, going from a row to its columns, and the agent before it on the way."""
    from scipy.sparse.csgraph import breadth_first_order

    order, before = breadth_first_order(links, root)  # unlike Dijkstra's heap, this breaks ties alike everywhere
    hops = np.zeros(len(order), dtype=np.int64)
    for agent in order[1:]:
        hops[agent] = hops[before[agent]] + 1
    return hops, before.astype(np.int64)


def _levels(hops: np.ndarray) -> list[np.ndarray]:
    """The agents at one hop, those at two, and so on."""
    return np.split(hops.argsort(kind="stable"), np.bincount(hops).cumsum())[1:-1]
