"""The named graphs that follow from the number of agents and a seed."""

from __future__ import annotations

import math

import numpy as np

from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.limits import MAX_AGENTS, MAX_LINKS
from torchdec._utils.random import generator
from torchdec._utils.sparse import Sparse
from torchdec.topology._base import Topology, resizable
from torchdec.topology._spectrum import spectrum_of
from torchdec.topology._weights import adjacency, column_stochastic, parts_of, undirected

_DRAWS = 200
_HOPELESS = 30  # agents that are expected to have no link; a draw is then connected with probability e⁻³⁰


@resizable
def ring(agents: int, *, weights: str = "metropolis") -> Topology:
    """Each agent talks to the one before and the one after it."""
    i = _nodes(agents)
    return _undirected(agents, i, (i + 1) % agents, weights)


@resizable
def complete(agents: int, *, weights: str = "metropolis") -> Topology:
    """Everyone talks to everyone."""
    _check_links(len(_nodes(agents)) * (agents - 1))
    first, second = np.triu_indices(agents, 1)
    return _undirected(agents, first, second, weights)


@resizable
def star(agents: int, *, weights: str = "metropolis") -> Topology:
    """Everyone talks to agent 0."""
    i = _nodes(agents)
    return _undirected(agents, i, np.zeros_like(i), weights)


@resizable
def grid(agents: int, *, rows: int | None = None, weights: str = "metropolis") -> Topology:
    """A rectangle of `rows` rows; by default the squarest one."""
    at = _rectangle(agents, rows)
    return _undirected(agents, np.append(at[:-1], at[:, :-1]), np.append(at[1:], at[:, 1:]), weights)


@resizable
def torus(agents: int, *, rows: int | None = None, weights: str = "metropolis") -> Topology:
    """A grid whose opposite sides are joined."""
    at = _rectangle(agents, rows)
    return _undirected(agents, np.append(at, at), np.append(np.roll(at, 1, 0), np.roll(at, 1, 1)), weights)


@resizable
def erdos_renyi(
    agents: int, *, p: float | None = None, gap: float | None = None, weights: str = "metropolis", seed: int = 0
) -> Topology:
    """A connected random graph: with link probability `p`, or a spectral `gap` met within 2%.

    With neither, p is 2 ln(agents) / agents, twice the threshold of connectivity.
    """
    pairs = len(_nodes(agents)) * (agents - 1) // 2
    if gap is not None:
        if p is not None:
            raise InputError(f"erdos_renyi takes p or gap, not both; got p={p} and gap={gap}")
        return _with_gap(agents, number("gap", gap, above=0, most=1), weights, seed)
    p = min(1.0, 2 * math.log(max(agents, 2)) / agents) if p is None else number("p", p, above=0, most=1)
    _check_links(2 * pairs * p)
    if agents > 1 and (lonely := agents * (1 - p) ** (agents - 1)) > _HOPELESS:
        raise InputError(f"with p={p:g}, some {lonely:,.0f} of {agents} agents would be disconnected; raise p")
    for draw in range(_DRAWS):
        rng = generator(seed, "erdos_renyi", draw)
        links = _numbered_pairs(agents, rng.choice(pairs, rng.binomial(pairs, p), replace=False))
        if parts_of(links)[0] == 1:
            return Topology(undirected(links, weights))
    raise InputError(f"{_DRAWS} random graphs of {agents} agents with p={p:g} were all disconnected; raise p")


@resizable
def exponential(agents: int) -> Topology:
    """Agent i sends to i + 1, i + 2, i + 4 and so on: directed, and doubly stochastic."""
    i, hops = _nodes(agents), _hops(agents)
    return Topology(_directed(agents, np.tile(i, len(hops)), np.concatenate([i + hop for hop in hops])))


@resizable
def one_peer_exponential(agents: int) -> Topology:
    """The exponential graph, one hop a step in turn: each agent sends and receives one message."""
    i = _nodes(agents)
    return Topology(*(_directed(agents, i, i + hop) for hop in _hops(agents)))


@resizable
def directed_ring(agents: int) -> Topology:
    """Each agent sends to the next: directed, and doubly stochastic."""
    i = _nodes(agents)
    return Topology(_directed(agents, i, i + 1))


@resizable
def random_directed(agents: int, *, arcs: int | None = None, seed: int = 0) -> Topology:
    """An undirected ring plus `arcs` random one-way links, with column-stochastic weights.

    By default there is one an agent, or half of those that fit if that is fewer.
    """
    i, strangers = _nodes(agents), max(agents - 3, 0)
    room = agents * strangers
    arcs = min(agents, room // 2) if arcs is None else integer("arcs", arcs, least=0, most=room)
    _check_links(2 * agents + arcs)
    offsets, senders = np.divmod(generator(seed, "random_directed").choice(room, arcs, replace=False), agents)
    receivers = np.concatenate([i + 1, i - 1, senders + 2 + offsets])
    return Topology(_directed(agents, np.concatenate([i, i, senders]), receivers))


def _nodes(agents: int) -> np.ndarray:
    return np.arange(integer("agents", agents, most=MAX_AGENTS))


def _check_links(links: float) -> None:
    if links > MAX_LINKS:
        raise InputError(f"the graph would have {links:,.0f} links, and the limit is {MAX_LINKS:,}")


def _hops(agents: int) -> list[int]:
    return [2**k for k in range(max(1, int(agents - 1).bit_length()))]


def _undirected(agents: int, first: np.ndarray, second: np.ndarray, weights: str) -> Topology:
    return Topology(undirected(adjacency(agents, first, second, directed=False), weights))


def _directed(agents: int, senders: np.ndarray, receivers: np.ndarray) -> Sparse:
    return column_stochastic(adjacency(agents, senders, receivers % agents, directed=True))


def _rectangle(agents: int, rows: int | None) -> np.ndarray:
    nodes = _nodes(agents)
    if rows is None:
        rows = max(r for r in range(1, math.isqrt(agents) + 1) if agents % r == 0)
    if agents % integer("rows", rows):
        raise InputError(f"{agents} agents do not fill {rows} equal rows")
    return nodes.reshape(rows, -1)


def _numbered_pairs(agents: int, numbers: np.ndarray) -> Sparse:
    """The graph of the pairs with these numbers, counting (1, 0), (2, 0), (2, 1), (3, 0), ..."""
    larger = ((1 + np.sqrt(1 + 8 * numbers)) // 2).astype(np.int64)
    return adjacency(agents, larger, numbers - larger * (larger - 1) // 2, directed=False)


def _with_gap(agents: int, gap: float, weights: str, seed: int) -> Topology:
    """Take links in a random order, and bisect on how many give the wanted gap."""
    pairs = agents * (agents - 1) // 2
    _check_links(2 * pairs)
    nearest = 1.0
    for draw in range(min(_DRAWS, MAX_LINKS // max(2 * pairs, 1))):
        order = generator(seed, "erdos_renyi", draw).permutation(pairs)
        low, high = agents - 1, pairs
        while low <= high:
            count = (low + high) // 2
            links, found = _numbered_pairs(agents, order[:count]), 0.0
            if parts_of(links)[0] == 1:
                matrix = undirected(links, weights)
                found = spectrum_of(matrix, symmetric=True).gap
                if abs(found - gap) <= 0.02 * gap:
                    return Topology(matrix)
                nearest = min(nearest, found, key=lambda value: abs(value - gap))
            low, high = (count + 1, high) if found < gap else (low, count - 1)
    raise InputError(f"found no random graph of {agents} agents with gap {gap:g}; the nearest had {nearest:.3g}")
