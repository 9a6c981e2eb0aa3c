"""LIBSVM text: a label, then index:value pairs."""

import re
from typing import Any, NamedTuple

import numpy as np

from torchdec._errors import InputError
from torchdec._limits import MAX_FEATURES
from torchdec._text import PathLike, is_missing, is_number, shown, to_number
from torchdec.data._data import Data
from torchdec.data._labels import parse_labels

_VALUE = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+"
_PAIRS = re.compile(rf"(?:\d++:{_VALUE}(?:\s++|$))*+", re.A)
_ROW = re.compile(r"\s*([^\s,;]+\s+)?(qid:\S+|\d+:[^\s:;]*)(\s|$)")
_BLOCK = 4096  # rows converted at a time


class _Rows(NamedTuple):
    labels: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    starts: np.ndarray


def looks_like_libsvm(lines: list[str]) -> bool:
    """Whether most of the first lines that hold more than a label go on with a pair."""
    texts = [line[:200].partition("#")[0].strip() for line in lines[:1000]]
    votes = [bool(_ROW.match(text)) for text in texts if re.search(r"[\s,;|]", text)]
    return any(votes) and sum(votes) >= len(votes) / 2


def read_libsvm(files: list[tuple[PathLike, list[str]]], zero_based: bool | None, text_labels: bool) -> Data:
    """A training file and perhaps a test file, given as (path, lines), with one index base and one width."""
    from scipy.sparse import csr_array

    parts = [_parse(path, lines, 1 if zero_based is False else 0, text_labels) for path, lines in files]
    if zero_based is None:
        zero_based = any((part.indices == 0).any() for part in parts)
    base = 0 if zero_based else 1
    width = max(int(part.indices.max(initial=base)) for part in parts) + 1 - base
    arrays: list[Any] = []
    for labels, indices, values, starts in parts:
        arrays += [csr_array((values, indices - base, starts), shape=(len(labels), width)), labels]
    return Data(*arrays, source=str(files[0][0]), index_base=base)  # type: ignore[misc]


def _parse(path: PathLike, lines: list[str], lowest: int, text_labels: bool) -> _Rows:
    numbers, labels, rests = [], [], []
    for number, line in enumerate(lines[(skipped := _title_length(lines)) :], skipped + 1):
        if not (fields := line.partition("#")[0].split(None, 1)):
            continue
        label, rest = fields[0], fields[1] if len(fields) > 1 else ""
        if rest.startswith("qid:"):
            rest = "".join(rest.split(None, 1)[1:])
        if ":" in label or "," in label or not _PAIRS.fullmatch(rest):
            _check_line(path, number, line, lowest)
            rest = " ".join(rest.split())  # all that was wrong is an unusual blank
        numbers.append(number)
        labels.append(label)
        rests.append(rest)
    if not labels:
        raise InputError(f"{path} holds no rows")

    counts = np.array([rest.count(":") for rest in rests])
    blocks = (" ".join(rests[start : start + _BLOCK]).strip() for start in range(0, len(rests), _BLOCK))
    pairs = np.concatenate([_numbers(block.replace(":", " ")) for block in blocks])
    indices, values = pairs[0::2], pairs[1::2]
    rows = np.repeat(np.arange(len(rests)), counts)
    wrong = (indices < lowest) | (indices > MAX_FEATURES) | ~np.isfinite(values)
    if not wrong.any() and ((np.diff(indices) <= 0) & (np.diff(rows) == 0)).any():
        order = np.lexsort((indices, rows))
        indices, values = indices[order], values[order]
        wrong[1:] = (np.diff(indices) == 0) & (np.diff(rows) == 0)
    if wrong.any():
        number = numbers[rows[wrong.argmax()]]
        _check_line(path, number, lines[number - 1], lowest)

    starts = np.append(0, counts.cumsum()).astype(np.int32 if len(values) < 2**31 else np.int64)
    parsed = parse_labels(labels, lambda row: f"{path}, line {numbers[row]}, column 1", ".", text_labels)
    return _Rows(parsed, indices.astype(np.int32), values.copy(), starts)


def _numbers(text: str) -> np.ndarray:
    """The numbers in checked text. Whole ones, as in one-hot data, are read several times faster as such."""
    if not any(mark in text for mark in ".eE"):
        whole = np.fromstring(text, np.int64, sep=" ").astype(np.float64)
        if (np.abs(whole) < 2**53).all():
            return whole
    return np.fromstring(text, sep=" ")


def _title_length(lines: list[str]) -> int:
    """How many lines of plain words come before the first row, in a file whose labels are numbers."""
    for count, line in enumerate(lines):
        fields = line.partition("#")[0].split()
        if fields and (is_number(fields[0]) or is_missing(fields[0]) or re.search(r"(^|\s)\d+:\S+(\s|$)", line)):
            return count if is_number(fields[0]) else 0
    return 0


def _check_line(path: PathLike, number: int, line: str, lowest: int) -> None:
    """Refuse the first wrong field of a line. Slow, so only for lines that the fast path stumbles on."""
    seen = set()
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
            seen.add(float(index))
            continue
        raise InputError(f"{path}, line {number}, column {column}: {shown(field)} {problem}")
