"""The `Topology` type: a checked, repeating sequence of mixing matrices."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np

from torchdec._utils.errors import InputError, integer
from torchdec._utils.limits import MAX_AGENTS
from torchdec._utils.sparse import Sparse
from torchdec.topology._spectrum import Spectrum, spectrum_of
from torchdec.topology._weights import Links, completed, links_of, parts_of

if TYPE_CHECKING:
    import networkx as nx

Keys = ParamSpec("Keys")

NAMED: dict[str, Callable[..., Topology]] = {}  # the functions that are `resizable`
_TOLERANCE = 1e-6  # admits weights that were rounded to float32 or printed with seven digits


class Topology:
    """Who talks to whom at each step, and with which weights.

    Row i of a matrix holds the weights that agent i gives to what it receives. Columns sum to 1.

    Args:
        matrices: One square mixing matrix for a fixed graph, or several that take turns. Each may
            be disconnected as long as their union is not.

    Attributes:
        agents: The number of agents.
        fixed: Whether every step uses the same matrix.
        symmetric: Whether links are undirected, with the same weight both ways.
        doubly_stochastic: Whether rows sum to 1 too. Where they do not, methods need push-sum.
    """

    #: Internal: the function and keys that made a named topology, to make it at another size.
    recipe: tuple[Callable[..., Topology], dict[str, object]] | None = None

    def __init__(self, *matrices: object) -> None:
        if not matrices:
            raise InputError("a topology needs at least one mixing matrix")
        self._matrices = [_checked(matrix) for matrix in matrices]
        sizes = sorted({matrix.shape[0] for matrix in self._matrices})
        if len(sizes) > 1:
            raise InputError(f"the mixing matrices of one topology must have one size, got sizes {sizes}")
        self.agents: int = sizes[0]
        self.fixed: bool = len(matrices) == 1
        self.symmetric: bool = all(abs(w - w.T).max() < 1e-14 for w in self._matrices)
        self.doubly_stochastic: bool = all(abs(w.sum(axis=1) - 1).max() < 1e-12 for w in self._matrices)
        self.mean_matrix: Sparse = sum(self._matrices[1:], self._matrices[0]) / len(matrices)
        _check_connected(self.mean_matrix)
        if self.fixed and self.agents > 1 and not self.mean_matrix.diagonal().any() and self.spectrum.gap < 1e-9:
            raise InputError(
                "the mixing matrix is periodic, so values circle and never agree; "
                "give an agent a positive weight for itself"
            )

    def matrix(self, step: int = 0) -> Sparse:
        """The mixing matrix of a step, as a SciPy sparse array. Do not change it."""
        return self._matrices[step % len(self._matrices)]

    @cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum of the matrix, or of the mean matrix where it varies."""
        return spectrum_of(self.mean_matrix, self.symmetric)

    def graph(self) -> nx.Graph:
        """Every link that can occur, as a networkx graph or a digraph from senders to receivers."""
        import networkx as nx

        graph = nx.from_scipy_sparse_array(self.mean_matrix.T, create_using=nx.Graph if self.symmetric else nx.DiGraph)
        graph.remove_edges_from(list(nx.selfloop_edges(graph)))
        return graph

    def links(self, step: int) -> Links:
        """The entries of `matrix(step)` that lie off its diagonal."""
        return links_of(self.matrix(step))

    @property
    def period(self) -> int | None:
        """After how many steps the matrices repeat; None if they never do."""
        return len(self._matrices)

    def fingerprint(self) -> str:
        """Tells topologies apart, between processes and between a run and its checkpoint."""
        checksum = 0
        for w in [self.mean_matrix, *map(self.matrix, range(self.period or 16))]:
            receivers, senders, weights = links_of(w)
            # The offset keeps round weights away from where rounding could go either way.
            for part in (receivers, senders, np.round(weights * 1e6 + 0.123)):
                checksum = zlib.crc32(part.astype(np.int64).tobytes(), checksum)
        return f"{self.agents} agents, checksum {checksum:08x}"


def resizable(make: Callable[Keys, Topology]) -> Callable[Keys, Topology]:
    """Give a function of the number of agents a name, and have it leave its `recipe`."""

    @wraps(make)
    def remembering(*arguments: Keys.args, **keys: Keys.kwargs) -> Topology:
        topology = make(*arguments, **keys)
        topology.recipe = remembering, {k: value for k, value in keys.items() if k != "agents"}
        return topology

    NAMED[make.__name__] = remembering
    return remembering


def _checked(matrix: Any) -> Sparse:
    """`matrix` as a sparse array whose columns sum to 1 exactly, or a refusal with the cause."""
    from scipy.sparse import coo_array, issparse

    if not issparse(matrix):
        try:
            matrix = np.array(matrix.tolist() if hasattr(matrix, "detach") else matrix, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(
                "a topology is a name, a networkx graph, a square matrix of numbers or a Topology, "
                f"got a {type(matrix).__name__} that is none of these"
            ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a mixing matrix must be square, got shape {tuple(matrix.shape)}")
    agents = integer("the number of agents", matrix.shape[0], most=MAX_AGENTS)
    w = coo_array(matrix, dtype=np.float64).tocsr().tocoo()
    for k in np.flatnonzero(~(np.isfinite(w.data) & (w.data >= -1e-12))):
        fault = f"row {w.row[k]}, column {w.col[k]} holds {w.data[k]}"
        raise InputError(f"mixing weights must be finite and not negative, but {fault}")
    columns, rows = w.sum(axis=0), w.sum(axis=1)
    worst, rows_ok = np.abs(columns - 1).argmax(), np.abs(rows - 1).max() <= _TOLERANCE
    if abs(columns[worst] - 1) > _TOLERANCE:
        hint = "; its rows do sum to 1, so its transpose would serve, with the links reversed"
        fault = f"column {worst} sums to {columns[worst]:.7g}, not 1{hint if rows_ok else ''}"
        raise InputError(f"the mixing matrix is not column-stochastic: {fault}")
    if abs(w - w.T).max() <= _TOLERANCE / agents:
        w = ((w + w.T) / 2).tocoo()
    elif rows_ok:
        _balance(w)
    link = (w.row != w.col) & (w.data > 0)
    return completed(agents, w.row[link], w.col[link], w.data[link])


def _balance(w: Sparse) -> None:
    """Remove rounding from a nearly doubly stochastic matrix, by Sinkhorn's scaling."""
    for _ in range(1000):
        w.data /= w.sum(axis=0)[w.col]
        rows = w.sum(axis=1)
        if np.abs(rows - 1).max() < 1e-14:
            return
        w.data /= rows[w.row]


def _check_connected(matrix: Sparse) -> None:
    for connection, fault in (("weak", "disconnected"), ("strong", "not strongly connected")):
        parts, part_of = parts_of(matrix, connection)
        if parts > 1:
            raise InputError(
                f"the graph is {fault}: it has {parts} parts, and agents 0 and "
                f"{np.flatnonzero(part_of != part_of[0])[0]} cannot both reach each other"
            )
