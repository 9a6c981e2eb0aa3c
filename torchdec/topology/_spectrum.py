"""Eigenvalues of mixing matrices, without a dense matrix where the graph is large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchdec._utils.random import generator
from torchdec._utils.sparse import Sparse

_DENSE_AGENTS = 600


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of a mixing matrix, other than the 1 that belongs to consensus.

    Above 600 agents, `eigenvalues` holds the extreme ones only, and points between them.
    """

    eigenvalues: np.ndarray

    @property
    def second(self) -> float:
        """λ₂, the largest real part."""
        return float(self.eigenvalues.real.max())

    @property
    def least(self) -> float:
        """λmin, the smallest real part."""
        return float(self.eigenvalues.real.min())

    @property
    def gap(self) -> float:
        """1 − max |λ|: the share of disagreement that a round removes in the long run."""
        return 1.0 - float(np.abs(self.eigenvalues).max())


def spectrum_of(matrix: Sparse, symmetric: bool) -> Spectrum:
    """The spectrum of a connected, column-stochastic matrix."""
    agents = matrix.shape[0]
    if agents == 1:
        return Spectrum(np.zeros(1))
    if agents <= _DENSE_AGENTS:
        solve = np.linalg.eigvalsh if symmetric else np.linalg.eigvals
        return Spectrum(_without_one(solve(matrix.toarray())))
    known = circulant_eigenvalues(matrix)
    if not symmetric:
        largest = _extremes(matrix, "LM", 6, 1.0) if known is None else known[np.abs(known).argsort()[-6:]]
        return Spectrum(np.append(_without_one(largest), 0.0))
    if known is not None:
        second, least = known[1:].real.max(), known[1:].real.min()
    else:
        second = _extremes(matrix, "LA", 2, 1.0).min()
        # Gershgorin's bound, which is tight on the ring-like graphs where Lanczos is slow.
        least = _extremes(matrix, "SA", 1, 2 * matrix.diagonal().min() - 1).min()
    return Spectrum(least + (second - least) * (1 + np.cos(np.linspace(0, np.pi, 257))) / 2)


def circulant_eigenvalues(matrix: Sparse) -> np.ndarray | None:
    """By frequency, if all agents have the same weights at the same offsets, as on a ring; else None."""
    agents, entries = matrix.shape[0], matrix.tocoo()
    column = matrix[:, [0]].toarray()[:, 0]
    if np.count_nonzero(entries.data) != agents * np.count_nonzero(column):
        return None
    is_circulant = np.abs(entries.data - column[(entries.row - entries.col) % agents]).max() < 1e-15
    return np.fft.fft(column) if is_circulant else None


def largest_eigenvalue(laplacian: Sparse) -> float:
    """λmax of a graph Laplacian."""
    if laplacian.shape[0] <= _DENSE_AGENTS:
        return float(np.linalg.eigvalsh(laplacian.toarray())[-1])
    return float(_extremes(laplacian, "LA", 1, 2 * laplacian.diagonal().max()).max())


def _without_one(values: np.ndarray) -> np.ndarray:
    return np.delete(values, np.abs(values - 1).argmin())


def _extremes(matrix: Sparse, which: str, count: int, bound: float) -> np.ndarray:
    """The `count` eigenvalues at one end of the spectrum, which `bound` encloses."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs, eigsh

    solve = eigs if which == "LM" else eigsh
    start = generator(0, "spectrum").standard_normal(matrix.shape[0])
    options = {"k": count, "v0": start, "return_eigenvectors": False}
    try:
        return solve(matrix, which=which, maxiter=100, ncv=40, tol=1e-10, **options)
    except ArpackNoConvergence:
        # Clustered eigenvalues mean a graph with small cuts, whose factors stay sparse.
        return solve(matrix.tocsc(), sigma=bound + (-1e-10 if which == "SA" else 1e-10), **options)
