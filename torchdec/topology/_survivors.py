"""A topology over some of its agents."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from torchdec._utils.errors import InputError, listed
from torchdec._utils.sparse import Sparse
from torchdec.topology._base import Topology
from torchdec.topology._named import as_topology
from torchdec.topology._weights import completed, links_of, parts_of

_KEYS_OF_ANY_SIZE = ("weights", "seed")


def among(topology: Topology, live: Sequence[int], *, bridge: bool) -> Topology:
    """The topology of these agents, numbered from 0 in their order.

    A named one is made again, without keys such as `rows` if they do not fit the new size. Any
    other keeps its links and weights, and each agent keeps what it gave to those that are gone.
    With `bridge`, new links join the parts into which that may fall.
    """
    if len(live) == topology.agents:
        return topology
    if topology.recipe is None:
        return _restricted(topology, live, bridge)
    make, keys = topology.recipe
    if "base" in keys:
        return make(len(live), **keys | {"base": among(_base_of(topology), live, bridge=bridge)})
    with contextlib.suppress(InputError):
        return make(len(live), **keys)
    return make(len(live), **{name: keys[name] for name in _KEYS_OF_ANY_SIZE if name in keys})


def keeps_balance(topology: Topology) -> bool:
    """Whether rows that sum to 1 are sure to do so `among` any agents."""
    if topology.symmetric:
        return True
    return topology.recipe is not None and topology.recipe[0].__name__ != "random_directed"


def disconnection_of(topology: Topology, live: Sequence[int]) -> str | None:
    """A message if the user's links leave these agents disconnected."""
    if topology.recipe is not None:
        return disconnection_of(_base_of(topology), live) if "base" in topology.recipe[1] else None
    parts = _parts(_cut(topology.mean_matrix, live))
    if len(parts) == 1:
        return None
    return (
        f"without the lost agents the graph is in {len(parts)} parts, and {listed([live[k] for k in parts[-1]])} "
        f"cannot exchange with {listed([live[parts[0][0]]])}; set bridge to allow new links between the parts"
    )


def _base_of(topology: Topology) -> Topology:
    assert topology.recipe is not None
    return as_topology(topology.recipe[1]["base"], topology.agents)


def _restricted(topology: Topology, live: Sequence[int], bridge: bool) -> Topology:
    if topology.period is None:
        raise InputError("these links change at random, and cannot be made again for fewer agents")
    matrices = [_cut(topology.matrix(turn), live) for turn in range(topology.period)]
    parts = _parts(_cut(topology.mean_matrix, live))
    return Topology(*(_bridged(matrix, parts) if bridge and len(parts) > 1 else matrix for matrix in matrices))


def _cut(matrix: Sparse, live: Sequence[int]) -> Sparse:
    return completed(len(live), *links_of(matrix[list(live)][:, list(live)]))


def _parts(matrix: Sparse) -> list[np.ndarray]:
    """The strongly connected parts, in the order of their first agents."""
    count, part_of = parts_of(matrix)
    return sorted((np.flatnonzero(part_of == part) for part in range(count)), key=min)


def _bridged(matrix: Sparse, parts: list[np.ndarray]) -> Sparse:
    """Link each part's last agent with the next one's first, scaling down weights as needed."""
    first, second = [part[-1] for part in parts[:-1]], [part[0] for part in parts[1:]]
    receivers, senders, weights = links_of(matrix)
    receivers, senders = np.concatenate([receivers, first, second]), np.concatenate([senders, second, first])
    weights = np.concatenate([weights, np.full(2 * len(first), 1 / 3)])
    given = np.bincount(senders, weights, matrix.shape[0])
    excess = np.ones_like(given)
    excess[first + second] = np.maximum(1.0, 1.5 * given[first + second])  # each end keeps a third
    return completed(len(given), receivers, senders, weights / np.maximum(excess[receivers], excess[senders]))
