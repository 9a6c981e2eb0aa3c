"""The label cells of a text file, as numbers or as class names."""

import warnings
from collections import Counter
from collections.abc import Callable

import numpy as np

from torchdec._errors import InputError
from torchdec._text import is_missing, shown, to_number


def parse_labels(cells: list[str], place: Callable[[int], str], decimal: str, as_text: bool) -> np.ndarray:
    """Numbers if all cells are numbers, else strings. `place(row)` names a cell in a message."""
    counts = Counter(cells)
    for cell in counts:
        if not cell or (is_missing(cell) and not as_text):
            hint = f", or set data.text_labels=true if {cell!r} is a class" if cell else ""
            raise InputError(f"{place(cells.index(cell))}: the label is missing; fill in or remove that row{hint}")
    if as_text:
        return np.array(cells)
    values = {cell: to_number(cell, decimal) for cell in counts}
    words = [cell for cell, value in values.items() if value is None]
    if not words:
        return np.array([values[cell] for cell in cells])
    if len(words) < len(values):
        numbers = [cell for cell, value in values.items() if value is not None]
        rare, usual = sorted((words, numbers), key=lambda kind: sum(counts[cell] for cell in kind))
        raise InputError(
            f"{place(cells.index(rare[0]))}: the label is {shown(rare[0])} but others look like "
            f"{shown(usual[0])}; correct it, or set data.text_labels=true if both are class names"
        )
    spellings: dict[str, str] = {}
    for word in words:
        if (other := spellings.setdefault(word.casefold(), word)) != word:
            where = place(cells.index(word))
            warnings.warn(f"{where}: {shown(word)} and {shown(other)} count as two classes", stacklevel=2)
            break
    return np.array(cells)
