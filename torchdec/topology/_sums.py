"""Who sends to whom in each round, so that all get the same exact sum over a graph's own links."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchdec._utils.sparse import Sparse
from torchdec.topology._base import Topology
from torchdec.topology._pairs import Pairs, largest_block

_SEARCHES_FOR_A_ROOT = 8


class Transfer(NamedTuple):
    """A round in which senders[k] sends its value to receivers[k], which adds or copies it."""

    senders: np.ndarray
    receivers: np.ndarray
    adds: bool


def can_sum(topology: Topology) -> bool:
    """Whether the links are there whenever a sum needs them."""
    return topology.fixed or isinstance(topology, Pairs)


def sum_schedule(topology: Topology) -> list[Transfer]:
    """By pairs if the graph has their links, as nobody then sends twice a round; else by a tree."""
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
    cube = [Transfer(block, block ^ 2**k, adds=True) for k in range(len(block).bit_length() - 1)]
    if not len(rest):
        return cube
    partners = block[: len(rest)]
    return [Transfer(rest, partners, adds=True), *cube, Transfer(partners, rest, adds=False)]


def _by_tree(links: Sparse) -> list[Transfer]:
    """Up the shortest paths to a central agent, and down those from it, which may differ."""
    root = _central_agent(links)
    hops_up, next_up = _paths(links, root)
    hops_down, last_down = _paths(links.T, root)
    up = [Transfer(level, next_up[level], adds=True) for level in reversed(_levels(hops_up))]
    return up + [Transfer(last_down[level], level, adds=False) for level in _levels(hops_down)]


def _central_agent(links: Sparse) -> int:
    """The best of a few candidates, each the nearest to the far agents found so far."""
    up = down = np.zeros(links.shape[0], dtype=np.int64)  # lower bounds on the trees' depths
    candidate, tried = 0, []
    for _ in range(_SEARCHES_FOR_A_ROOT):
        inward, outward = _paths(links, candidate)[0], _paths(links.T, candidate)[0]
        tried.append((int(inward.max() + outward.max()), candidate))
        up = np.maximum(up, _paths(links.T, int(inward.argmax()))[0])
        down = np.maximum(down, _paths(links, int(outward.argmax()))[0])
        candidate = int((up + down).argmin())
    return min(tried)[1]


def _paths(links: Sparse, root: int) -> tuple[np.ndarray, np.ndarray]:
    """Each agent's hops from the root, going from rows to columns, and its predecessor."""
    from scipy.sparse.csgraph import breadth_first_order

    order, before = breadth_first_order(links, root)  # unlike Dijkstra, breaks ties reproducibly
    hops = np.zeros(len(order), dtype=np.int64)
    for agent in order[1:]:
        hops[agent] = hops[before[agent]] + 1
    return hops, before.astype(np.int64)


def _levels(hops: np.ndarray) -> list[np.ndarray]:
    """The agents at one hop, those at two, and so on."""
    return np.split(hops.argsort(kind="stable"), np.bincount(hops).cumsum())[1:-1]
