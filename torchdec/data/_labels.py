"""The label cells of a file, as numbers or as class names."""

import warnings
from collections.abc import Callable

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import is_missing, shown, to_number
from torchdec.data._sheet import Words


def parse_labels(cells: Words, place: Callable[[int], str], decimal: str, as_text: bool) -> np.ndarray:
    """Numbers if all cells are numbers, else strings. `place(row)` names a cell in a message."""
    counts = {cell: count for cell, count in zip(cells.values, cells.counts(), strict=True) if count}

    def first(cell: str) -> str:
        return place(int(np.argmax(cells.codes == cells.values.index(cell))))

    for cell in counts:
        if not cell or (is_missing(cell) and not as_text):
            hint = f", or set data.text_labels=true if {cell!r} is a class" if cell else ""
            raise InputError(
                f"{first(cell)}: the label is missing; fill in or remove that row, which data.missing=drop does{hint}"
            )
    names = np.array([cell if cell in counts else "" for cell in cells.values])
    if as_text:
        return names[cells.codes]
    values = {cell: to_number(cell, decimal) for cell in counts}
    words = [cell for cell, value in values.items() if value is None]
    if not words:
        return np.array([values.get(cell, 0.0) for cell in cells.values])[cells.codes]
    if len(words) < len(values):
        numbers = [cell for cell, value in values.items() if value is not None]
        rare, usual = sorted((words, numbers), key=lambda kind: sum(counts[cell] for cell in kind))
        raise InputError(
            f"{first(rare[0])}: the label is {shown(rare[0])} but others look like "
            f"{shown(usual[0])}; correct it, or set data.text_labels=true if both are class names"
        )
    spellings: dict[str, str] = {}
    for word in words:
        if (other := spellings.setdefault(word.casefold(), word)) != word:
            warnings.warn(f"{first(word)}: {shown(word)} and {shown(other)} count as two classes", stacklevel=2)
            break
    return names[cells.codes]


def spelled_as(labels: np.ndarray, classes: list[str]) -> tuple[np.ndarray, str | None]:
    """Labels that are no class, but are one without a final full stop, as that class; and a note if there are any."""
    distinct, which = np.unique(labels, return_inverse=True)
    stems = {name.rstrip("."): name for name in classes}
    found = [name if name in classes else stems.get(name.rstrip("."), name) for name in distinct.tolist()]
    changes = [f"{shown(old)} as {shown(new)}" for old, new in zip(distinct.tolist(), found, strict=True) if old != new]
    return np.array(found)[which], f"test labels: read {', '.join(changes[:3])}" if changes else None
