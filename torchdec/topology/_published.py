"""Graphs in the formats that they are published in, as networkx and SciPy read them."""

from __future__ import annotations

import io
import re
from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, parsing
from torchdec._utils.files import File
from torchdec._utils.limits import MAX_AGENTS, MAX_LINKS
from torchdec._utils.sparse import Sparse
from torchdec._utils.text import Text

if TYPE_CHECKING:
    import networkx as nx

NAMES = {"gml": "GML", "graphml": "GraphML", "mtx": "Matrix Market"}


def read_published(file: File, kind: str) -> nx.Graph | Sparse:
    with parsing(lambda error: f"{file.path} is not a usable {NAMES[kind]} file: {error}"):
        return {"gml": _gml, "graphml": _graphml, "mtx": _matrix_market}[kind](file)


def _gml(file: File) -> nx.Graph:
    """Published graphs repeat edges without saying so, and give several nodes one label."""
    import networkx as nx

    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", "\n".join(Text(file).lines()))
    text = re.sub(r'("[^"]*")|(?<=\s)key\s+("[^"]*"|[^\s\[\]]+)', r"\1", text)  # which would have to differ
    return nx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1), label="id")


def _graphml(file: File) -> nx.Graph:
    import networkx as nx

    content = file.read()
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError(f"{file.path} defines XML entities, which could fill the memory; save it without them")
    graph = nx.read_graphml(io.BytesIO(content))
    is_numbered = all(re.fullmatch(r"0|[1-9]\d*", node) for node in graph)
    return nx.relabel_nodes(graph, int) if is_numbered else graph


def _matrix_market(file: File) -> nx.Graph | Sparse:
    """A mixing matrix if its columns or rows sum to 1, and else links weighted by the entries."""
    import networkx as nx
    from scipy import io as scipy_io
    from scipy.sparse import csr_array

    content = ("%%" + "\n".join(Text(file).lines()).lstrip("%")).encode()
    rows, columns, entries, _, field, _ = scipy_io.mminfo(io.BytesIO(content))
    if rows != columns or field == "complex":
        raise InputError(f"{file.path} must hold a square, real matrix, got {rows} by {columns} {field}")
    if rows > MAX_AGENTS or entries > MAX_LINKS:
        raise InputError(f"{file.path} is over the limit of {MAX_AGENTS:,} nodes or {MAX_LINKS:,} links")
    matrix = csr_array(scipy_io.mmread(io.BytesIO(content)), dtype=np.float64)
    is_stochastic = any(np.abs(matrix.sum(axis=axis) - 1).max() < 1e-6 for axis in (0, 1))
    if is_stochastic and (matrix.data % 1).any():
        return matrix
    matrix.eliminate_zeros()
    return nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph if (matrix != matrix.T).nnz else nx.Graph)
