"""Ways to divide rows among agents.

Each returns one ascending array of row numbers an agent. Every row goes to exactly one agent, and
every agent gets at least one row.
"""

from collections.abc import Sized

import numpy as np

from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.limits import MAX_AGENTS
from torchdec._utils.random import generator
from torchdec.data._data import as_labels

_BINS = 10


def contiguous(labels: Sized, agents: int, *, seed: int = 0) -> list[np.ndarray]:
    """Consecutive blocks, whose sizes differ by at most one. Nothing is drawn."""
    return np.array_split(np.arange(_rows(labels, agents)), agents)


def iid(labels: Sized, agents: int, *, seed: int = 0) -> list[np.ndarray]:
    """Rows dealt at random, in shares that differ by at most one."""
    return _groups(generator(seed, "iid").permutation(_rows(labels, agents)) % agents)


def dirichlet(labels: Sized, agents: int, *, seed: int = 0, alpha: float = 0.5) -> list[np.ndarray]:
    """Each class divided in shares drawn from Dirichlet(alpha): a smaller `alpha` skews more.

    Real-valued targets are first put in ten quantile bins.
    """
    classes = _classes(as_labels(labels))
    owners = np.empty(_rows(classes, agents), np.int64)
    concentration = np.full(agents, number("alpha", alpha, above=0, most=1e100))
    rng = generator(seed, "dirichlet")
    for rows in _groups(classes):
        # Evenly spaced points with a random offset round the shares without favouring any agent.
        points = (np.arange(len(rows)) + rng.random()) / len(rows)
        owners[rng.permutation(rows)] = np.searchsorted(rng.dirichlet(concentration).cumsum()[:-1], points)
    empty = np.flatnonzero(np.bincount(owners, minlength=agents) == 0)
    spare = np.delete(np.arange(len(owners)), np.unique(owners, return_index=True)[1])
    owners[rng.choice(spare, len(empty), replace=False)] = empty
    return _groups(owners)


def shards(labels: Sized, agents: int, *, seed: int = 0, per_agent: int = 2) -> list[np.ndarray]:
    """Rows sorted by label and cut into equal shards, of which each agent draws `per_agent`."""
    keys, rows = as_labels(labels), _rows(labels, agents)
    count = agents * min(integer("the number of shards per agent", per_agent), rows // agents)
    rng = generator(seed, "shards")
    order = rng.permutation(rows)
    order = order[np.argsort(keys[order], kind="stable")]
    owners = np.empty(rows, np.int64)
    owners[order] = (rng.permutation(count) % agents)[np.arange(rows) * count // rows]
    return _groups(owners)


def _rows(labels: Sized, agents: int) -> int:
    if len(labels) < integer("agents", agents, most=MAX_AGENTS):
        raise InputError(f"{len(labels):,} rows are too few for {agents:,} agents; use fewer agents or more rows")
    return len(labels)


def _groups(owners: np.ndarray) -> list[np.ndarray]:
    """For each owner, its row numbers."""
    return np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])


def _classes(labels: np.ndarray) -> np.ndarray:
    """Class numbers from 0, or quantile bins for fractions and for integers that seldom repeat."""
    values, classes = np.unique(labels, return_inverse=True)
    if labels.dtype.kind == "U" or len(values) <= _BINS:
        return classes
    if (values % 1 == 0).all() and len(values) <= len(labels) / 4:
        return classes
    return np.searchsorted(np.quantile(labels, np.arange(1, _BINS) / _BINS), labels)
