"""LIBSVM text: a label, then index:value pairs. scikit-learn parses the pairs, block by block."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, PathLike, check_memory
from torchdec._utils.limits import MAX_FEATURES
from torchdec._utils.sparse import Sparse
from torchdec._utils.text import Text, is_missing, is_number, shown, to_number
from torchdec.data._data import Data
from torchdec.data.readers.labels import parse_labels
from torchdec.data.readers.sheet import Words, joined

_VALUE = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_ROW = re.compile(r"\s*([^\s,;]+\s+)?(qid:\S+|\d+:[^\s:;]*)(\s|$)")
_PLAIN = b"0123456789.:+-eE \t\n"


def looks_like_libsvm(file: File, encoding: str | None) -> bool:
    """Whether most of the first lines that hold more than a label go on with a pair."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the encoding, which comes again
        lines = next(Text(file, encoding).blocks(), (1, b""))[1].split(b"\n", 1000)[:1000]
    texts = [line[:200].decode(errors="ignore").partition("#")[0].strip() for line in lines]
    votes = [bool(_ROW.match(text)) for text in texts if re.search(r"[\s,;|]", text)]
    return any(votes) and sum(votes) >= len(votes) / 2


def read_libsvm(texts: list[Text], zero_based: bool | None, text_labels: bool) -> Data:
    """A training file and perhaps a test file, with one index base and one width."""
    from scipy.sparse import csr_array

    parts = [_parse(text, 1 if zero_based is False else 0, text_labels) for text in texts]
    if zero_based is None:
        zero_based = any(indices.min(initial=1) == 0 for _, indices, _, _ in parts)
    base = 0 if zero_based else 1
    width = max(int(indices.max(initial=base)) for _, indices, _, _ in parts) + 1 - base
    sets = []
    for values, indices, starts, labels in parts:
        indices -= base
        sets.append((csr_array((values, indices, starts), shape=(len(labels), width)), labels))
    (x, y), (test_x, test_y) = sets[0], sets[1] if sets[1:] else (None, None)
    return Data(x, y, test_x, test_y, str(texts[0].path), index_base=base)


def _parse(text: Text, lowest: int, text_labels: bool) -> tuple[np.ndarray, ...]:
    """The values, indices and row starts of a CSR matrix, and the labels."""
    path, known = text.path, dict[str, int]()
    numbers, codes, indices, values, counts = [], [], [], [], []
    for first, block in text.blocks():
        lines = block.decode().split("\n")
        start = _title_length(lines) if first == 1 else 0
        fields = (line.partition("#")[0].split(None, 1) for line in lines[start:])
        rows = [(n, f[0], f[1] if f[1:] else "") for n, f in enumerate(fields, first + start) if f]
        if not rows:
            continue
        is_odd = re.search("[:,]", "".join({label for _, label, _ in rows}))
        pairs = None if is_odd else _pairs([rest for *_, rest in rows], lowest)
        if pairs is None:
            pairs = _pairs([_tidied(path, n, lines[n - first], lowest) for n, *_ in rows], lowest)
        assert pairs is not None
        if first == 1:
            check_memory(path, 12 * pairs.nnz * text.file.size / len(block))
        numbers.append(np.array([number for number, *_ in rows]))
        codes.append(np.array([known.setdefault(row[1], len(known)) for row in rows], np.int32))
        indices.append(pairs.indices.astype(np.int32))
        values.append(pairs.data)
        counts.append(np.diff(pairs.indptr))
    if not numbers:
        raise InputError(f"{path} holds no rows")
    at, cells = np.concatenate(numbers), Words(np.concatenate(codes), list(known))
    labels = parse_labels(cells, lambda row: f"{path}, line {at[row]}, column 1", ".", text_labels)
    starts = np.concatenate([[0], *counts]).cumsum()
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return joined(values, float), joined(indices, np.int32), starts, labels


def _pairs(rows: list[str], lowest: int) -> Sparse | None:
    """A CSR matrix, or None if anything in these rows is wrong or out of the ordinary."""
    from sklearn.datasets import load_svmlight_file

    content = ("0 " + "\n0 ".join(rows)).encode()
    if content.replace(b"qid:", b"").translate(None, _PLAIN):
        return None
    try:
        matrix, _ = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError):
        return None
    if matrix.nnz and not lowest <= matrix.indices.min() <= matrix.indices.max() <= MAX_FEATURES:
        return None
    return matrix if np.isfinite(matrix.data).all() else None


def _title_length(lines: list[str]) -> int:
    """How many lines of plain words precede the first row, in a file whose labels are numbers."""
    for count, line in enumerate(lines):
        if fields := line.partition("#")[0].split():
            if is_number(fields[0]):
                return count
            if is_missing(fields[0]) or re.search(r"(^|\s)\d+:\S+(\s|$)", line):
                break
    return 0


def _tidied(path: PathLike, number: int, line: str, lowest: int) -> str:
    """A line's pairs in order, or a refusal of its first wrong field. It is slow."""
    seen: dict[float, str] = {}
    for column, field in enumerate(line.partition("#")[0].split(), 1):
        index, colon, value = field.partition(":")
        if column == 1:
            if not colon and "," not in field:
                continue
            problem = "is not a label; start each row with exactly one"
        elif column == 2 and index == "qid" and colon:
            continue
        elif not colon or not re.fullmatch("[0-9]+", index):
            problem = "is not index:value with a whole index from 0 up"
        elif not re.fullmatch(_VALUE, value, re.A) or to_number(value) is None:
            problem = "has no finite number as its value; write one such as 0.5"
        elif float(index) > MAX_FEATURES:
            problem = f"has an index over the limit of {MAX_FEATURES:,} features; renumber the features"
        elif float(index) < lowest:
            problem = "has index 0 in a file read as 1-based; set data.zero_based=true"
        elif float(index) in seen:
            problem = "repeats an index of its row; keep one of them"
        else:
            seen[float(index)] = value
            continue
        raise InputError(f"{path}, line {number}, column {column}: {shown(field)} {problem}")
    return " ".join(f"{int(index)}:{seen[index]}" for index in sorted(seen))
