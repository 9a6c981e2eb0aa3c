"""The rule of `min_count` for sums: each rests on none of a site's rows, or on at least that many.

A Hessian has a line for each feature, which sums the rows with that feature as their weight. The lines can be
combined. So a partner can read the sum of any rows that a combination of features sets apart from the rest.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchdec._utils.errors import Refusal, counted
from torchdec._utils.sparse import Matrix
from torchdec._utils.text import as_text, shown
from torchdec.data.readers.sheet import Table
from torchdec.data.tables.encoding import in_one_case, word_counts

_MOST_COMBINED = 2000  # features; no method sends a Hessian of more
_MOST_CLASSES = 100
_BLOCK_CELLS = 2**22
_MOST_SHOWN = 12
_ROUNDING = 1e-6
_MERGE = "merge values in the file, or leave the column out with data.ignore"


def check_rows(rows: int, unit: str, source: str, min_count: int) -> None:
    if rows < min_count:
        raise Refusal(
            f"{source} has fewer training {unit}s than data.min_count={min_count}; add rows, or lower "
            "data.min_count if others may learn these",
            f"it has fewer training {unit}s than its data.min_count",
        )


def check_columns(table: Table, columns: Mapping[int, bool], min_count: int) -> None:
    """Before any of them is counted or summed. `columns` says of each whether it holds text."""
    faults = []
    for column, is_text in columns.items():
        name, missing = shown(table.sheet.keys[column]), table.missing(column)
        if 0 < (gaps := int(missing.sum())) < min_count:
            fix = "set data.missing=drop, or leave the column out with data.ignore"
            faults.append(f"{name} is missing in only {counted(gaps, 'row')}; {fix}")
        if is_text:
            counts = in_one_case({"": word_counts(table, column)})
            rare = {word: count for word, count in counts.items() if count < min_count}
            if 0 < (rows := sum(rare.values())) < min_count:
                faults.append(f"{name} is {' or '.join(map(shown, rare))} in only {counted(rows, 'row')}; {_MERGE}")
        elif gaps < len(table):
            rows = int(_rows_apart(np.asarray(table[column])[~missing, None], min_count)[0])
            if 0 < rows < min_count:
                faults.append(f"{name} is the same in all but {counted(rows, 'row')}; {_MERGE}")
    _refuse(str(table.sheet.path), faults, min_count)


def check_outcomes(labels: np.ndarray, are_classes: bool, source: str, min_count: int) -> None:
    faults = []
    if are_classes:
        for label, rows in zip(*np.unique(labels, return_counts=True), strict=True):
            if rows < min_count:
                fix = "add rows of that class, or merge classes with data.positive"
                faults.append(f"the label is {shown(as_text(label.item()))} in only {counted(rows, 'row')}; {fix}")
    elif 0 < (rows := int(_rows_apart(labels[:, None], min_count)[0])) < min_count:
        faults.append(f"the label is the same in all but {counted(rows, 'row')}; remove those rows")
    _refuse(source, faults, min_count)


def check_design(
    features: Matrix, names: Sequence[str] | None, labels: np.ndarray, are_classes: bool, source: str, min_count: int
) -> None:
    """Each feature, the difference of any two with two values, and any combination that isolates one row."""
    width, outcomes = features.shape[1], labels[:, None]
    if are_classes:
        outcomes = outcomes == np.unique(labels)[:_MOST_CLASSES]

    def title(k: int) -> str:
        if k >= width:
            return "the label"
        return shown(names[k]) if names else f"feature {k + 1}"

    def blocks() -> Iterator[np.ndarray]:
        step = max(1, _BLOCK_CELLS // width)
        for start in range(0, len(labels), step):
            block = features[start : start + step]
            block = block if isinstance(block, np.ndarray) else block.toarray()
            yield np.hstack([block, outcomes[start : start + step]], dtype=np.float64)

    apart = _rows_apart(features, min_count)
    few = np.flatnonzero((apart > 0) & (apart < min_count)).tolist()
    fix = _MERGE if names else "take it out of all sites' files"  # data.ignore is only for tables
    _refuse(source, (f"{title(k)} sets {counted(apart[k], 'row')} apart; {fix}" for k in few), min_count)
    if width > _MOST_COMBINED:
        return
    ranges = np.array([(block.min(0), block.max(0)) for block in blocks()])
    least, most = ranges[:, 0].min(0), ranges[:, 1].max(0)
    pairs = _near_twins(blocks, least, most, len(labels), min_count)
    fix = "leave a column out with data.ignore, or remove those rows"
    _refuse(source, (f"{title(j)} and {title(k)} set {counted(n, 'row')} apart; {fix}" for j, k, n in pairs), min_count)
    if alone := _rows_alone(blocks, least, most, len(labels)):
        fix = "use fewer columns, or remove such rows"
        fault = f"the {width:,} features together single out {alone:,} of {counted(len(labels), 'row')}; {fix}"
        _refuse(source, [fault], min_count)


def _rows_apart(values: Matrix, min_count: int) -> np.ndarray:
    """For each column, the rows that lack its usual value. That is exact where they are fewer than `min_count`."""
    first: Any = values[: 2 * min_count - 1]  # most of which then have the usual value
    middle = first.shape[0] // 2
    if isinstance(values, np.ndarray):
        return np.count_nonzero(values != np.sort(first, axis=0)[middle], axis=0)
    rows, width = values.shape
    usual, columns = np.zeros(width, values.dtype), np.unique(first.indices)
    usual[columns] = np.sort(first[:, columns].toarray(), axis=0)[middle]
    stored = np.bincount(values.indices, minlength=width)
    unusual = np.bincount(values.indices[values.data != usual[values.indices]], minlength=width)
    return unusual + np.where(usual == 0, 0, rows - stored)


def _near_twins(
    blocks: Callable[[], Iterator[np.ndarray]], least: np.ndarray, most: np.ndarray, rows: int, min_count: int
) -> Iterator[tuple[int, int, int]]:
    """The pairs of two-valued columns that agree, or disagree, in all but a few rows, with the number of those."""
    has_two_values = np.all([((block == least) | (block == most)).all(0) for block in blocks()], axis=0)
    columns = np.flatnonzero(has_two_values & (least < most))
    signs = (np.where(block[:, columns] == most[columns], 1.0, -1.0) for block in blocks())
    apart = (rows - np.abs(sum(each.T @ each for each in signs))) / 2
    for j, k in np.argwhere(np.triu((apart > 0) & (apart < min_count))):
        yield columns[j], columns[k], int(apart[j, k])


def _rows_alone(blocks: Callable[[], Iterator[np.ndarray]], least: np.ndarray, most: np.ndarray, rows: int) -> int:
    """How many rows have a leverage of 1: some combination of the columns is zero in all others."""
    span = np.where(least < most, most - least, 1.0)
    mean = sum(block.sum(0) for block in blocks()) / rows

    def centred() -> Iterator[np.ndarray]:
        return ((block - mean) / span for block in blocks())

    variances, directions = np.linalg.eigh(sum(block.T @ block for block in centred()))
    is_spanned = variances > _ROUNDING**2 * max(1.0, variances[-1])
    whitening = directions[:, is_spanned] / np.sqrt(variances[is_spanned])
    leverages = (1 / rows + np.square(block @ whitening).sum(1) for block in centred())
    return sum(int((each > 1 - _ROUNDING).sum()) for each in leverages)


def _refuse(source: str, faults: Iterable[str], min_count: int) -> None:
    if lines := [f"  {fault}" for _, fault in zip(range(_MOST_SHOWN), faults, strict=False)]:
        first = f"{source}: a sum over fewer than data.min_count={min_count} rows would give them away:"
        last = "If the other sites may learn those rows, set data.min_count=1 at this site."
        raise Refusal(
            "\n".join([first, *lines, last]),
            "a sum of its own would rest on fewer rows than its data.min_count, so it must merge or leave out "
            "what is rare there, or set data.min_count=1",
        )
