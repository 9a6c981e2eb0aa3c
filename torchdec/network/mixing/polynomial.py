"""Multi-consensus: which polynomial of the mixing matrix K rounds apply."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, integer, one_of
from torchdec._utils.limits import MAX_ROUNDS
from torchdec.topology import Topology

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ACCELERATIONS = (None, "fastmix", "chebyshev")
_TERMS_AN_ENTRY = 8  # up to which a sparse product is tried


@dataclass(frozen=True)
class Polynomial:
    """A recurrence with one (momentum, gain) for each round:

        x⁺ = x + momentum · (x − x⁻) + gain · (W − I) x

    Written in differences, it keeps the network's sum whatever is put in place of x in the last term,
    which is what lets messages be rounded or late.
    """

    rounds: tuple[tuple[float, float], ...]

    def at(self, eigenvalues: np.ndarray) -> np.ndarray:
        """What the polynomial makes of these eigenvalues of W."""
        before = x = np.ones_like(eigenvalues)
        for momentum, gain in self.rounds:
            before, x = x, x + momentum * (x - before) + gain * (eigenvalues - 1) * x
        return x

    def of(self, matrix: csr_array, most_entries: float) -> csr_array | np.ndarray | None:
        """The polynomial of a sparse matrix, or None if it fills up beyond `most_entries`."""
        from scipy.sparse import eye_array, issparse

        before = x = eye_array(matrix.shape[0], format="csr")
        change = matrix - x
        if most_entries >= matrix.shape[0] ** 2:
            before = x = x.toarray()
        for momentum, gain in self.rounds:
            if issparse(x) and np.diff(x.indptr)[change.indices].sum() > _TERMS_AN_ENTRY * most_entries:
                return None  # through a hub, one round can fill the whole matrix
            before, x = x, x + momentum * (x - before) + gain * (change @ x)
            if x.size > most_entries:
                return None
        return x


def polynomial(
    topology: Topology,
    rounds: int = 1,
    acceleration: str | None = None,
    *,
    positive: bool = False,
    bits: int | None = None,
) -> Polynomial:
    """Wᴷ, FastMix or Chebyshev in exactly K rounds. `positive` first shifts W so that W ⪰ 0.

    Two `bits` shift it halfway to I, as CHOCO-SGD's consensus step does. A message's error comes back in the next
    change to send, up to three times as large without that, and two bits remove only two thirds of it.
    """
    rounds = integer("rounds", rounds, most=MAX_ROUNDS)
    one_of("acceleration", acceleration, ACCELERATIONS)
    shrink = shrinkage(topology.spectrum.least) if positive else 1.0
    if bits == 2:
        shrink = min(shrink, 0.5)
    if acceleration is None:
        return Polynomial(((0.0, shrink),) * rounds)
    if not (topology.fixed and topology.symmetric):
        raise InputError(f"acceleration={acceleration!r} needs a fixed, undirected graph; use plain rounds here")
    low, high = topology.spectrum.least, topology.spectrum.second
    if acceleration == "fastmix":
        radius = max(abs(1 - shrink * (1 - high)), abs(1 - shrink * (1 - low)))
        root = math.sqrt(1 - radius**2)
        momentum = (1 - root) / (1 + root)
        return Polynomial(((momentum, (1 + momentum) * shrink),) * rounds)
    # Chebyshev's semi-iteration, on the matrix I + gain (W − I), whose spectrum is [−radius, radius].
    gain = 2 / (2 - low - high)
    radius = gain * (high - low) / 2
    steps, weight = [(0.0, gain)], 2.0
    for _ in range(rounds - 1):
        weight = 1 / (1 - radius**2 * weight / 4)
        steps.append((weight - 1, weight * gain))
    return Polynomial(tuple(steps))


def shrinkage(least: float, floor: float = 0.0) -> float:
    """The θ ≤ 1 for which I − θ (I − P) has no eigenvalue below `floor`, given P's least one."""
    return min(1.0, (1 - floor) / (1 - least))
