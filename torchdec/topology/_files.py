"""Graph files: edge lists and mixing matrices."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, counted, one_of, parsing, switch, warn
from torchdec._utils.files import File, PathLike, load_arrays, locate
from torchdec._utils.limits import MAX_AGENTS, MAX_MATRIX_ROWS
from torchdec._utils.sparse import Matrix
from torchdec._utils.text import (
    Row,
    Text,
    decimal_mark,
    find_delimiter,
    is_missing,
    is_number,
    shown,
    split_rows,
    to_number,
    trimmed,
    twins,
)
from torchdec.topology._published import NAMES, read_published

if TYPE_CHECKING:
    import networkx as nx

_SMALL_FILE = 2**20
_COMMENT = re.compile(r"^\s*\"?(#(?!N/A)|%|//).*|\s(#|%|//)(\s.*|$)|\s#[^\W\d][^\"]*$")
_ATTRIBUTES = re.compile(r"[\s,;]\{.*\}\s*$")  # as networkx.write_edgelist appends them
_FRACTION = re.compile(r"([0-9]{1,15})/([1-9][0-9]{0,14})")
_ROLES = (  # what a header calls the columns of an edge list, once blanks and underscores are gone
    re.compile(r"(source|src|from|sender|start|origin)(node|agent)?(id)?|u|i|(node|agent|id)[1a]"),
    re.compile(r"(target|dst|dest|destination|to|receiver|end)(node|agent)?(id)?|v|j|(node|agent|id)[2b]"),
    re.compile(r"(edge)?weights?|w|value"),
)


def read_graph(path: PathLike, *, directed: bool = False, format: str | None = None) -> nx.Graph | Matrix:
    """The graph in an edge list or a published format, or the matrix in a text or NumPy file.

    Nodes become 0 to n − 1: in numeric order if all are integers, else in order of appearance.
    `format`, "edges" or "matrix", settles a file that could be either.
    """
    one_of("format", format, (None, "edges", "matrix"))
    directed = switch("directed", directed)
    file = File(path)
    kind = file.kind()
    if kind in NAMES:
        return read_published(file, kind)
    if kind == "npz":
        if format == "edges":
            raise InputError(f"{path} is a NumPy file, which can hold only a matrix; write edges as text")
        return _stored_matrix(path, load_arrays(file))
    if kind != "text" and not (format and b"\0" not in file.head):
        name = kind if " " in kind else f"a table in {kind} format"
        raise InputError(f"{path} is {name}, which is not read as a graph; save it as an edge list, GML or GraphML")
    text = Text(file)
    _check_node_count(text)
    rows, delimiter = _rows(path, text.lines())
    rows = _without_row_numbers(rows)
    decimal, _ = decimal_mark(path, rows, delimiter, "write numbers with a point and ungrouped, as in 1.2340")
    if (format or _format(path, rows, decimal)) == "matrix":
        return _matrix(path, _matrix_rows(rows), decimal)
    return _graph(path, _edge_rows(path, rows, format is None), decimal, directed)


def _check_node_count(text: Text) -> None:
    """Refuse a huge edge list by a quick count of its nodes, long before it would be parsed."""
    if text.file.size < 4 * MAX_AGENTS + _SMALL_FILE:
        return
    nodes: set[str] = set()
    for first, block in text.blocks():
        lines = block.decode().split("\n")
        if first == 1:
            try:
                head, delimiter = _rows(text.path, lines[:2000])
            except InputError:  # only comments so far
                return
            try:
                start, columns = _edge_header(text.path, head, len(head[-1][1]))
            except InputError:  # nodes that have not come again so far
                start, columns = 0, None
            source, target, *_ = columns or ([1, 2] if _without_row_numbers(head) != head else [0, 1])
            if len(head[-1][1]) > 3 and not columns:  # a matrix
                return
            lines = lines[head[start][0] - 1 :]
        for cells in (line.split(None if delimiter == " " else delimiter) for line in lines if line[:1] not in "#%/"):
            if len(cells) > max(source, target):
                nodes.update((cells[source].strip(' "'), cells[target].strip(' "')))
        if len(nodes) > MAX_AGENTS:
            raise InputError(f"{text.path}: the graph is over the limit of {MAX_AGENTS:,} nodes")


def _without_row_numbers(rows: list[Row]) -> list[Row]:
    """pandas writes them in a first column without a name. A matrix has them above it too."""
    header, firsts = rows[0][1], [cells[0] for _, cells in rows[1:]]
    is_numbered = all(first.isdecimal() for first in firsts) and len(set(firsts)) == len(firsts) > 0
    if header[0] or len(header) < 3 or header[1:] == firsts or not is_numbered:
        return rows
    if len(header) - 1 == len(firsts) > 3 and not _roles(header):  # a matrix whose rows are numbered
        return [(line, cells[1:]) for line, cells in rows[1:]]
    return [(line, cells[1:]) for line, cells in rows[0 if _roles(header) else 1 :] if cells[1:]] or rows


def _rows(path: PathLike, lines: list[str]) -> tuple[list[Row], str]:
    """The cells of each line that is not a comment, and their delimiter."""
    lines = [_COMMENT.sub("", line) for line in lines]
    weights = {}
    for place, line in enumerate(lines):
        if attributes := _ATTRIBUTES.search(line):
            lines[place] = line[: attributes.start()]
            if weight := re.search(r"""['"]weight['"]: *(?:np\.\w+\()?([^,)}]*)""", attributes[0]):
                weights[place + 1] = weight[1].strip()
    delimiter = find_delimiter(lines)
    rows = [(line, trimmed(cells)) for line, cells in split_rows(path, lines, delimiter)]
    if delimiter == "\t":  # typed by hand, tabs and spaces get mixed
        for number, cells in rows:
            if (fields := lines[number - 1].split()) and all(map(_is_numeric, fields)):
                cells[:] = fields
    if not rows:
        raise InputError(f"{path} holds no edges and no matrix")
    if weights:
        rows = [(line, [*cells, weights.get(line, "1")]) for line, cells in rows]
    return rows, delimiter


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or _FRACTION.fullmatch(cell) is not None


def _value(cell: str, decimal: str) -> float | None:
    fraction = _FRACTION.fullmatch(cell)
    return int(fraction[1]) / int(fraction[2]) if fraction else to_number(cell, decimal)


def _matrix_rows(rows: list[Row]) -> list[Row]:
    """The rows without titles, and without the names of columns and rows."""
    for start, (_, top) in enumerate(rows[:20]):
        below = rows[start + 1 :]
        corner = not _is_numeric(top[0])
        if corner and len(top) > 2 and top[1:] == [cells[0] for _, cells in below]:
            return [(line, cells[1:]) for line, cells in below]
        if 2 < len(top) == len(below) and top == list(map(str, range(len(top)))):
            return below
        if not corner or is_missing(top[0]):
            return rows[start:]
    return rows


def _format(path: PathLike, rows: list[Row], decimal: str) -> str:
    """Two or three rows of as many numbers fit both forms, so their values decide."""
    body = [cells for _, cells in _matrix_rows(rows)]
    if not any(map(_is_numeric, body[0])) or any(_roles(cells) for _, cells in rows[:10]):
        return "edges"
    if min(map(len, body)) > 3 or len(rows) == len(body[0]) == 1:
        return "matrix"
    ends = [_value(cell, decimal) for cells in body for cell in cells[:2]]
    square = len(body) > 1 and all(len(cells) == len(body) for cells in body)
    if sum(value is not None and value % 1 != 0 for value in ends) >= (1 if square else len(ends) / 2):
        return "matrix"
    if square and None not in ends and (len(set(ends)) < 3 or any(cells[0] == cells[1] for cells in body)):
        raise InputError(
            f"{path} could be an edge list or a {len(body)} by {len(body)} matrix; "
            "set topology.format=edges or topology.format=matrix"
        )
    return "edges"


def _matrix(path: PathLike, rows: list[Row], decimal: str) -> np.ndarray:
    values = []
    for line, cells in rows:
        if len(cells) != len(rows):
            raise InputError(
                f"{path}, line {line}: this row has {len(cells)} columns, but a mixing matrix of "
                f"{len(rows)} rows needs {len(rows)}, and an edge list needs two nodes and perhaps a weight"
            )
        known = {cell: _value(cell, decimal) for cell in set(cells)}
        values.append(row := [known[cell] for cell in cells])
        if None in row:
            column = row.index(None)
            raise InputError(f"{path}, line {line}, column {column + 1}: {shown(cells[column])} is not a finite number")
    return np.array(values, dtype=np.float64)


def _stored_matrix(path: PathLike, arrays: dict[str, np.ndarray]) -> np.ndarray:
    if {"format", "shape", "data"} <= arrays.keys():  # as scipy.sparse.save_npz writes
        from scipy.sparse import load_npz

        with parsing(lambda error: f"{path} is not a usable sparse matrix ({error}); save it again"):
            if not arrays["shape"].max() <= MAX_MATRIX_ROWS:
                raise InputError(f"{path} is over the limit of {MAX_MATRIX_ROWS:,} rows for a matrix; use an edge list")
            sparse = load_npz(locate(path))
            if hasattr(sparse, "check_format"):
                sparse.check_format()
            arrays = {"matrix": sparse.toarray()}
    if len(arrays) != 1:
        raise InputError(f"{path} holds {len(arrays)} arrays; save the mixing matrix alone")
    (matrix,) = arrays.values()
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold a square matrix of numbers, got {matrix.dtype.name} {matrix.shape}")
    return matrix.astype(np.float64)


def _roles(cells: list[str]) -> list[int] | None:
    """The columns of source, target and perhaps weight, if this is a header with usual names."""
    names = [re.sub("[ _]", "", cell.lower()) for cell in cells]
    found = [[place for place, name in enumerate(names) if role.fullmatch(name)] for role in _ROLES]
    return [places[0] for places in found if places] if found[0] and found[1] else None


def _edge_header(path: PathLike, rows: list[Row], width: int) -> tuple[int, list[int] | None]:
    """How many rows are titles or the header, and the columns that the header names."""
    uses = Counter(cell for _, cells in rows for cell in set(cells))
    numbered = all(map(is_number, rows[-1][1][:2]))
    # A line of words that occur nowhere else cannot be an edge of a connected graph.
    for start, (line, cells) in enumerate(rows[:-1]):
        words = [cell for cell in cells[:2] if cell]
        if not words or is_number(words[0]) or (len(cells) == width and any(map(is_number, words))):
            return start, None
        if any(uses[cell] > 1 and not is_number(cell) for cell in words):
            return start, None
        if columns := _roles(cells):
            # A header that does not fit the rows stays among them, to be refused as ragged.
            return (start + 1, columns) if len(cells) == width else (start, None)
        if len(cells) == width and not numbered and (width < 3 or _is_numeric(cells[2])):
            raise InputError(
                f"{path}, line {line}: {' and '.join(map(shown, words))} occur nowhere else, so the "
                "graph is disconnected; if this line is a header, start it with #"
            )
    return len(rows) - 1, None


def _edge_rows(path: PathLike, rows: list[Row], wary: bool) -> list[Row]:
    """Source, target and perhaps weight of each edge."""
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    start, columns = _edge_header(path, rows, width)
    rows = rows[start:]
    if len(rows) == 1 and _roles(rows[0][1]):
        raise InputError(f"{path} holds a header but no edges")
    for line, cells in rows:
        if len(cells) != width or width < 2 or (width > 3 and not columns):
            wanted = "an edge is two nodes and perhaps a weight" if len(cells) == width else f"others have {width}"
            count = counted(len(cells), "column")
            raise InputError(f"{path}, line {line}: this line has {count}, but {wanted}; correct it")
    if columns:
        if width == 3 and sorted(columns) == [0, 1] and any(_is_numeric(cells[2]) for _, cells in rows):
            columns.append(2)  # weights under a name of their own
        rows = [(line, [cells[column] for column in columns]) for line, cells in rows]
    if wary and len(rows) > 3 and rows[0][1][1:] == [str(len(rows) - 1)]:
        (line, first), nodes = rows[0], {cell for _, cells in rows[1:] for cell in cells}
        if first[0] == str(len(nodes)) and not nodes.issuperset(first):
            raise InputError(
                f"{path}, line {line}: this may be an edge, or the counts of nodes and edges; "
                "remove the line, or set topology.format=edges if it is an edge"
            )
    return rows


def _graph(path: PathLike, rows: list[Row], decimal: str, directed: bool) -> nx.Graph | nx.DiGraph:
    import networkx as nx

    names: dict[str, int | str] = {}
    for line, cells in rows:
        for column, cell in enumerate(cells[:2], 1):
            if cell in names:
                continue
            value = to_number(cell, decimal)
            if (is_missing(cell) and cell.lower() != "na") or (is_number(cell) and (value is None or value % 1)):
                raise InputError(
                    f"{path}, line {line}, column {column}: {shown(cell)} is not a node; use a whole number or a name"
                )
            names[cell] = cell if value is None else int(cell) if cell.isdigit() and len(cell) < 99 else int(value)
        if len(names) > MAX_AGENTS:
            raise InputError(f"{path}, line {line}: the graph is over the limit of {MAX_AGENTS:,} nodes")
    nodes = list(dict.fromkeys(names.values()))
    if pair := twins(node for node in nodes if isinstance(node, str)):
        warn(f"{path}: {' and '.join(map(shown, pair))} count as two nodes")
    if all(isinstance(node, int) for node in nodes):
        nodes.sort()
    agents = {node: agent for agent, node in enumerate(nodes)}

    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(range(len(nodes)))
    for line, (source, target, *rest) in rows:
        edge = agents[names[source]], agents[names[target]]
        if not rest:
            graph.add_edge(*edge)
            continue
        weight = _value(rest[0], decimal)
        if weight is None or weight <= 0:
            raise InputError(f"{path}, line {line}: the weight must be a positive number, got {shown(rest[0])}")
        if graph.has_edge(*edge) and graph.edges[edge]["weight"] != weight:
            fix = "keep one" if directed else "keep one, or set topology.directed=true"
            raise InputError(f"{path}, line {line}: the edge {source} {target} already has another weight; {fix}")
        graph.add_edge(*edge, weight=weight)
    return graph
