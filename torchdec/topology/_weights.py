"""Mixing weights for a set of links. Entry (i, j) is the weight that i gives to what j sends."""

from __future__ import annotations

import numpy as np

from torchdec._utils.errors import one_of
from torchdec._utils.sparse import Matrix, Sparse
from torchdec.topology._spectrum import largest_eigenvalue

#: Receivers, senders and weights.
Links = tuple[np.ndarray, np.ndarray, np.ndarray]


def adjacency(agents: int, senders: np.ndarray, receivers: np.ndarray, *, directed: bool) -> Sparse:
    """The 0/1 matrix of these links, without loops and repeats."""
    from scipy.sparse import csr_array

    if not directed:
        senders, receivers = np.concatenate([senders, receivers]), np.concatenate([receivers, senders])
    real = senders != receivers
    links = csr_array((np.ones(real.sum()), (receivers[real], senders[real])), shape=(agents, agents))
    links.data[:] = 1.0
    return links


def parts_of(matrix: Sparse, connection: str = "strong") -> tuple[int, np.ndarray]:
    """The number of the graph's connected parts, and each agent's part."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix > 0, connection=connection)


def links_of(matrix: Matrix) -> Links:
    """The entries of a dense or sparse matrix that lie off its diagonal."""
    receivers, senders = matrix.nonzero()
    link = receivers != senders
    weights = matrix[receivers, senders] if isinstance(matrix, np.ndarray) else matrix.data[matrix.data != 0]
    return receivers[link], senders[link], weights[link]


def completed(agents: int, receivers: np.ndarray, senders: np.ndarray, weights: np.ndarray) -> Sparse:
    """The matrix with these weights off the diagonal, in which each sender keeps the rest."""
    from scipy.sparse import csr_array

    everyone = np.arange(agents)
    kept = np.maximum(1 - np.bincount(senders, weights, agents), 0.0)
    rows, columns = np.concatenate([receivers, everyone]), np.concatenate([senders, everyone])
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(agents + 1))
    return csr_array((np.concatenate([weights, kept])[order], columns[order], starts), shape=(agents, agents))


def undirected(links: Sparse, weights: str) -> Sparse:
    """Metropolis weights, 1 / (1 + the larger degree), or Laplacian ones, I − L / λmax(L)."""
    from scipy.sparse import csr_array, diags_array

    one_of("weights", weights, ("metropolis", "laplacian"))
    edges = links.tocoo()
    if weights == "metropolis" or not edges.nnz:
        degree = np.diff(links.indptr)
        values = 1 / (1 + np.maximum(degree[edges.row], degree[edges.col]))
    else:
        values = edges.data / largest_eigenvalue(csr_array(diags_array(links.sum(axis=1)) - links))
    return completed(links.shape[0], edges.row, edges.col, values)


def column_stochastic(links: Sparse) -> Sparse:
    """Each agent splits its value evenly between itself and those it sends to."""
    agents, arcs = links.shape[0], links.tocoo()
    share = 1 / (1 + np.bincount(arcs.col, minlength=agents))
    return completed(agents, arcs.row, arcs.col, share[arcs.col])
