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
    ends = {"degree": links.row} if topology.symmetric else {"in-degree": links.row, "out-degree": links.col}
    for name, agents in ends.items():
        degrees = np.bincount(agents[real], minlength=topology.agents)
        lines[name] = f"{degrees.min()} to {degrees.max()}, mean {degrees.mean():.3g}"
    lines["spectral gap"] = f"{spectrum.gap:.4g} (λ₂ {spectrum.second:.4g}, λmin {spectrum.least:.4g})" + (
        "" if topology.fixed else ", of the mean matrix"
    )
    for acceleration in ACCELERATIONS if topology.fixed and topology.symmetric else (None,):
        rounds = rounds_to_consensus(topology, acceleration)
        lines[f"rounds to {_TARGET:g}, {acceleration or 'plain'}"] = (
            f"{rounds:,}" if rounds else f"over {_MOST_ROUNDS:,}"
        )
    return lines


def rounds_to_consensus(topology: Topology, acceleration: str | None) -> int | None:
    """Rounds until disagreement is a millionth: at worst on a fixed, undirected graph, else from a random start."""
    if topology.fixed and topology.symmetric:
        values = topology.spectrum.eigenvalues
        before = x = np.ones_like(values)
        for k, (momentum, gain) in enumerate(polynomial(topology, _MOST_ROUNDS, acceleration).rounds, start=1):
            before, x = x, x + momentum * (x - before) + gain * (values - 1) * x
            if np.abs(x).max() <= _TARGET:
                return k
        return None
    start = generator(0, "describe").standard_normal(topology.agents)
    state = np.stack([start - start.mean(), np.ones_like(start)], axis=1)  # values and push-sum weights
    for k in range(_MOST_ROUNDS):
        state = topology.matrix(k) @ state
        if np.linalg.norm(state[:, 0] / state[:, 1]) <= _TARGET * np.linalg.norm(start - start.mean()):
            return k + 1
    return None
