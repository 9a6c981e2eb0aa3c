"""LIBSVM text: a label, then index:value pairs. scikit-learn reads the pairs, a block at a time."""

import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, PathLike, check_memory
from torchdec._utils.limits import MAX_FEATURES
from torchdec._utils.text import Text, is_missing, is_number, shown, to_number
from torchdec.data._data import Data
from torchdec.data._labels import parse_labels
from torchdec.data._sheet import Words, joined

_VALUE = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_ROW = re.compile(r"\s*([^\s,;]+\s+)?(qid:\S+|\d+:[^\s:;]*)(\s|$)")
_PLAIN = b"0123456789.:+-eE \t\n"


class _Rows(NamedTuple):
    labels: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    starts: np.ndarray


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
        zero_based = any(part.indices.min(initial=1) == 0 for part in parts)
    base = 0 if zero_based else 1
    width = max(int(part.indices.max(initial=base)) for part in parts) + 1 - base
    arrays: list[Any] = []
    for labels, indices, values, starts in parts:
        indices -= base
        arrays += [csr_array((values, indices, starts), shape=(len(labels), width)), labels]
    return Data(*arrays, source=str(texts[0].path), index_base=base)  # type: ignore[misc]


def _parse(text: Text, lowest: int, text_labels: bool) -> _Rows:
    path, known = text.path, dict[str, int]()
    numbers, codes, indices, values, counts = [], [], [], [], []
    for first, block in text.blocks():
        lines = block.decode().split("\n")
        skipped = _title_length(lines) if first == 1 else 0
        fields = ((number, line.partition("#")[0].split(None, 1)) for number, line in enumerate(lines, first))
        rows = [(n, parts[0], parts[1] if parts[1:] else "") for n, parts in fields if parts and n >= first + skipped]
        if not rows:
            continue
        has_plain_labels = not any(":" in label or "," in label for label in {label for _, label, _ in rows})
        pairs = _pairs([rest for *_, rest in rows], lowest) if has_plain_labels else None
        if pairs is None:
            pairs = _pairs([_tidied(path, number, lines[number - first], lowest) for number, *_ in rows], lowest)
        if first == 1:
            check_memory(path, 12 * pairs.nnz * text.file.size / len(block))
        numbers.append(np.array([number for number, *_ in rows]))
        codes.append(np.array([known.setdefault(label, len(known)) for _, label, _ in rows], np.int32))
        indices.append(pairs.indices.astype(np.int32))
        values.append(pairs.data)
        counts.append(np.diff(pairs.indptr))
    if not numbers:
        raise InputError(f"{path} holds no rows")
    line_of, cells = np.concatenate(numbers), Words(np.concatenate(codes), list(known))
    labels = parse_labels(cells, lambda row: f"{path}, line {line_of[row]}, column 1", ".", text_labels)
    starts = np.concatenate([[0], *counts]).cumsum()
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return _Rows(labels, joined(indices, np.empty(0, np.int32)), joined(values, np.empty(0)), starts)


def _pairs(rows: list[str], lowest: int) -> Any:
    """A CSR matrix, or None if anything in these rows is wrong or out of the ordinary."""
    from sklearn.datasets import load_svmlight_file

    content = ("0 " + "\n0 ".join(rows)).encode()
    if content.replace(b"qid:", b"").translate(None, _PLAIN):
        return None
    try:
        matrix, _ = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError):
        return None
    is_in_range = lowest <= matrix.indices.min(initial=lowest) and matrix.indices.max(initial=0) <= MAX_FEATURES
    return matrix if is_in_range and np.isfinite(matrix.data).all() else None


def _title_length(lines: list[str]) -> int:
    """How many lines of plain words come before the first row, in a file whose labels are numbers."""
    for count, line in enumerate(lines):
        fields = line.partition("#")[0].split()
        if fields and (is_number(fields[0]) or is_missing(fields[0]) or re.search(r"(^|\s)\d+:\S+(\s|$)", line)):
            return count if is_number(fields[0]) else 0
    return 0


def _tidied(path: PathLike, number: int, line: str, lowest: int) -> str:
    """A line's pairs in order, or a refusal of its first wrong field. It is slow, and so only for odd blocks."""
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
