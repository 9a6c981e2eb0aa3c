"""The label cells of a file, as numbers or as class names."""

from collections.abc import Callable, Sequence

import numpy as np

from torchdec._utils.errors import InputError, warn
from torchdec._utils.text import as_text, is_missing, shown, stem, to_number, twins
from torchdec.data.readers.sheet import Words


def parse_labels(cells: Words, place: Callable[[int], str], decimal: str, text: bool) -> np.ndarray:
    """Numbers if all cells are numbers and not `text`, else strings. `place(row)` names a cell."""
    counts = {cell: n for cell, n in zip(cells.values, cells.counts(), strict=True) if n}

    def first(cell: str) -> str:
        return place(int(np.argmax(cells.codes == cells.values.index(cell))))

    for cell in counts:
        if not cell or (is_missing(cell) and not text):
            hint = f", or set data.text_labels=true if {cell!r} is a class" if cell else ""
            fix = f"fill in or remove that row, which data.missing=drop does{hint}"
            raise InputError(f"{first(cell)}: the label is missing; {fix}")
    if not text:
        numbers = {cell: n for cell in counts if (n := to_number(cell, decimal)) is not None}
        words = [cell for cell in counts if cell not in numbers]
        if not words:
            return cells.map(lambda cell: numbers.get(cell, 0.0))
        if numbers:
            rare, usual = sorted((words, [*numbers]), key=lambda kind: sum(counts[c] for c in kind))
            raise InputError(
                f"{first(rare[0])}: the label is {shown(rare[0])} but others look like "
                f"{shown(usual[0])}; correct it, or set data.text_labels=true if both are class names"
            )
        if pair := twins(words):
            warn(f"{first(pair[1])}: {shown(pair[1])} and {shown(pair[0])} count as two classes")
    return cells.map(lambda cell: cell if cell in counts else "")


def outcomes(labels: np.ndarray, positive: Sequence[str]) -> np.ndarray:
    """1 for the labels that are among `positive`, and else 0."""
    distinct, which = np.unique(labels, return_inverse=True)
    stems = set(map(stem, positive))
    return np.array([stem(as_text(label)) in stems for label in distinct.tolist()], np.int64)[which]


def question_positive(labels: np.ndarray, positive: Sequence[str], source: str) -> None:
    """One site may lack a label, so this is no error. Of numbers, a range is often listed, so one is enough."""
    found = [as_text(label) for label in np.unique(labels).tolist()]
    stems = set(map(stem, found))
    absent = [label for label in positive if stem(label) not in stems]
    absent = absent if len(absent) == len(positive) else [label for label in absent if to_number(label) is None]
    if absent:
        listed = ", ".join(map(shown, found[:8])) + ", ..." * (len(found) > 8)
        warn(f"{source}: no row has the label {shown(absent[0])} of data.positive; the labels are {listed}")


def spelled_as(labels: np.ndarray, classes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Test labels that differ from a class only in a final full stop as that class, and a note."""
    distinct, which = np.unique(labels, return_inverse=True)
    stems = {name.rstrip("."): name for name in classes}
    found = {x: x if x in classes else stems.get(x.rstrip("."), x) for x in distinct.tolist()}
    changes = [f"{shown(old)} as {shown(new)}" for old, new in found.items() if old != new]
    notes = [f"test labels: read {', '.join(changes[:3])}"] if changes else []
    return np.array(list(found.values()))[which], notes
