"""A topology's figures, for a look before a run."""

from __future__ import annotations

import numpy as np

from torchdec._utils.random import generator
from torchdec.network.internal import ACCELERATIONS, polynomial
from torchdec.topology import Topology

_TARGET = 1e-6
_MOST_ROUNDS = 100_000


def description(topology: Topology) -> dict[str, str]:
    links, spectrum = topology.mean_matrix.tocoo(), topology.spectrum
    real = links.row != links.col
    kinds = [
        "undirected" if topology.symmetric else "directed",
        "fixed" if topology.fixed else "time-varying",
        "doubly stochastic" if topology.doubly_stochastic else "column-stochastic",
    ]
    lines = {"agents": f"{topology.agents:,}", "graph": ", ".join(kinds)}
    ends = {"in-degree": links.row, "out-degree": links.col}
    for name, agents in ({"degree": links.row} if topology.symmetric else ends).items():
        degrees = np.bincount(agents[real], minlength=topology.agents)
        lines[name] = f"{degrees.min()} to {degrees.max()}, mean {degrees.mean():.3g}"
    gap = f"{spectrum.gap:.4g} (λ₂ {spectrum.second:.4g}, λmin {spectrum.least:.4g})"
    lines["spectral gap"] = gap if topology.fixed else f"{gap}, of the mean matrix"
    for acceleration in ACCELERATIONS if topology.fixed and topology.symmetric else (None,):
        rounds = rounds_to_consensus(topology, acceleration)
        name = f"rounds to {_TARGET:g}, {acceleration or 'plain'}"
        lines[name] = f"{rounds:,}" if rounds else f"over {_MOST_ROUNDS:,}"
    return lines


def rounds_to_consensus(topology: Topology, acceleration: str | None) -> int | None:
    """Rounds to `_TARGET`: the worst case if fixed and undirected, else from a random start."""
    if topology.fixed and topology.symmetric:
        values = topology.spectrum.eigenvalues
        before = x = np.ones_like(values)
        rounds = polynomial(topology, _MOST_ROUNDS, acceleration).rounds
        for k, (momentum, gain) in enumerate(rounds, start=1):
            before, x = x, x + momentum * (x - before) + gain * (values - 1) * x
            if np.abs(x).max() <= _TARGET:
                return k
        return None
    start = generator(0, "describe").standard_normal(topology.agents)
    start -= start.mean()
    state = np.stack([start, np.ones_like(start)], axis=1)  # values and push-sum weights
    for k in range(_MOST_ROUNDS):
        state = topology.matrix(k) @ state
        if np.linalg.norm(state[:, 0] / state[:, 1]) <= _TARGET * np.linalg.norm(start):
            return k + 1
    return None
