"""CSV, TSV and other delimited text: one row a line, one column the label."""

import math
import re
import warnings
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from torchdec import _text
from torchdec._errors import InputError
from torchdec._text import PathLike, Row, is_missing, is_number, shown, trimmed
from torchdec.data._data import Data
from torchdec.data._labels import parse_labels

_LABEL_NAMES = ("label", "labels", "class", "target")


@dataclass(frozen=True)
class Layout:
    """What the user said about a table. None leaves it to be read from the file."""

    label: str | int | None
    ignore: Sequence[str | int]
    header: bool | None
    delimiter: str | None
    decimal: str | None
    text_labels: bool


def read_table(path: PathLike, lines: list[str], layout: Layout) -> Data:
    """The table in these lines."""
    delimiter = layout.delimiter or _text.find_delimiter(lines)
    by_name = any(isinstance(column, str) for column in (layout.label, *layout.ignore))
    head = list(islice(_text.split_rows(path, lines, delimiter), 200))
    width = _width(path, head)
    names, first_line = _header(path, head, width, delimiter, layout.header, by_name)

    label = _column(path, -1 if layout.label is None else layout.label, names, width)
    left_out = {label, *(_column(path, column, names, width) for column in layout.ignore)}
    for column in range(width):  # pandas and R write row numbers under no name
        if not names or names[column]:
            break
        if column not in left_out:
            warnings.warn(f"{path}: column {column + 1} has no name, so it is not used as a feature", stacklevel=2)
            left_out.add(column)
    kept = [column for column in range(width) if column not in left_out]
    if not kept:
        raise InputError(f"{path} has no feature column besides the label")

    def title(column: int) -> str:
        return f"column {column + 1}" + (f" ({shown(names[column])})" if names else "")

    if names and layout.label is None and names[label].casefold() not in _LABEL_NAMES:
        for column in kept:
            if names[column].casefold() in _LABEL_NAMES:
                warnings.warn(
                    f"{path}: the label is the last column, {shown(names[label])}, and {title(column)} is a "
                    "feature; set data.label to choose",
                    stacklevel=2,
                )

    def body() -> Iterator[Row]:
        for line, cells in _text.split_rows(path, lines, delimiter):
            if line < first_line or _is_comment(cells, width, delimiter):
                continue
            if len(cells) < width or any(cells[width:]):
                count = len(cells) if len(cells) < width else len(trimmed(cells))
                raise InputError(
                    f"{path}, line {line}, column {min(count, width) + 1}: this row has {count} "
                    f"column{'s' * (count > 1)} but others have {width}; correct or remove it"
                )
            yield line, cells

    used = ((line, [cells[column] for column in (*kept, label)]) for line, cells in body())
    fix = "set data.decimal to the decimal mark: point or comma"
    decimal = layout.decimal or _text.decimal_mark(path, used, delimiter, fix)

    values, numbers = array("d"), array("q")
    labels = []
    for line, cells in body():
        row = _plain_numbers([cells[column] for column in kept], decimal)
        if row is None:
            row = []
            for column in kept:
                if (value := _text.to_number(cells[column], decimal)) is None:
                    problem = _problem(cells[column], decimal, column, not numbers, bool(names))
                    raise InputError(f"{path}, line {line}, {title(column)}: {problem}")
                row.append(value)
        values.extend(row)
        labels.append(cells[label])
        numbers.append(line)
    if not labels:
        raise InputError(f"{path} holds no rows")

    _, first_row = next(body())
    features = np.frombuffer(values).reshape(len(labels), len(kept))
    if not names and layout.header is None and _may_be_header(first_row[:width], labels):
        raise InputError(
            f"{path}, line {numbers[0]}: this may be a header with numbers as names, or a row of data; "
            "set data.header=true or data.header=false"
        )
    if not names and layout.label is None and len(first_row) > width:
        warnings.warn(
            f"{path}: the last column is empty, so the label is {title(label)}; "
            f"data.label={label}, which counts from 0, confirms that, and another value chooses otherwise",
            stacklevel=2,
        )
    parsed = parse_labels(
        labels, lambda row: f"{path}, line {numbers[row]}, {title(label)}", decimal, layout.text_labels
    )
    columns = [names[column] for column in kept] if names else None
    return Data(features, parsed, source=f"{path}, {title(label)}", columns=columns)


def _width(path: PathLike, head: list[Row]) -> int:
    """The number of columns that most rows of data have."""
    rows = [trimmed(cells) for _, cells in head if not cells[0].startswith("#")] or [cells for _, cells in head]
    if not rows:
        raise InputError(f"{path} holds no rows")
    counts = Counter(map(len, [cells for cells in rows if any(map(is_number, cells))] or rows))
    width = max(counts, key=lambda count: (counts[count], count))
    # A column that has a name but no values is no trailing delimiter.
    padded = min((len(cells) for _, cells in head if any(map(is_number, cells))), default=0)
    width = max([width, *(len(cells) for cells in rows if len(cells) <= padded)])
    if width < 2:
        raise InputError(
            f"{path} has one column, but a label and a feature are needed; "
            "if it has more, set data.delimiter or data.format"
        )
    return width


def _is_comment(cells: list[str], width: int, delimiter: str) -> bool:
    """A row that starts with #, unless that is a spreadsheet's #N/A or ####, or a label such as #1."""
    first = cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    spaced = re.match(r"#+\s", first + " " if delimiter == " " else first)
    return bool(spaced) or len(cells) < width or not any(map(is_number, cells))


def _header(
    path: PathLike, head: list[Row], width: int, delimiter: str, header: bool | None, by_name: bool
) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the line from which on all is data. Titles are passed over."""
    commented = None  # numpy.savetxt writes its header as a comment
    misfit: Row | None = None
    start = head[-1][0] + 1
    for line, padded in head:
        cells = trimmed(padded)
        if _is_comment(cells, width, delimiter):
            cells = cells[1:] if cells[0] == "#" and len(cells) > width else [cells[0].lstrip("# "), *cells[1:]]
            commented = cells if len(cells) == width and not any(map(is_number, cells)) else commented
            continue
        filled = [cell for cell in cells if cell]
        words = sum(not is_number(cell) and not is_missing(cell) for cell in filled)
        if len(cells) == width:
            numberless = not any(map(is_number, cells)) and words > 1
            wanted = (header or (by_name and header is None)) and not commented
            if wanted or (numberless and header is not False):
                return [" ".join(cell.split()) for cell in cells], line + 1
        if len(cells) == width or words < len(filled) / 2 or is_number(filled[0]):
            start = line
            break
        if len(filled) > 1 and (misfit is None or not any(map(is_number, misfit[1]))):
            misfit = line, cells
    if misfit and any(map(is_number, misfit[1])) and header is False:
        return None, misfit[0]
    if misfit and header is not False:
        raise InputError(
            f"{path}, line {misfit[0]}: this line has {len(misfit[1])} columns but the rows below have "
            f"{width}; correct it, or set data.header=false if it is a title"
        )
    return None if header is False else commented, start


def _column(path: PathLike, column: str | int, names: list[str] | None, width: int) -> int:
    """The position of a column given by name, or by number: from 0, or from the end if negative."""
    if isinstance(column, str):
        for spell in (str, str.casefold):
            found = [place for place, name in enumerate(names or ()) if spell(name) == spell(column.strip())]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f"{path} has {len(found)} columns named {column!r}; give its number, from 0")
        listed = ", ".join(map(shown, names[:12])) + ", ..." * (width > 12) if names else "no header"
        raise InputError(f"{path} has no column named {column!r}; it has {listed}")
    if not -width <= column < width:
        raise InputError(f"{path} has no column {column}; its {width} columns are numbered 0 to {width - 1}")
    if names and str(column) in names and names[column] != str(column):
        raise InputError(
            f"{path}: {column} is the name of one column and the number of another; "
            f"count from the end: {names.index(str(column)) - width} or {column % width - width}"
        )
    return column % width


def _plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """The fast way through a row: None unless `float` reads every cell, and reads it rightly."""
    text = "".join(cells)
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        row = list(map(float, cells if decimal == "." else (cell.replace(",", ".") for cell in cells)))
    except ValueError:
        return None
    return row if math.isfinite(sum(row)) else None


def _problem(cell: str, decimal: str, column: int, first_row: bool, has_header: bool) -> str:
    """Why a feature cell was refused, and what to do."""
    leave_out = f"data.ignore=[{column}], which counts from 0, leaves the column out"
    if is_missing(cell):
        shown_cell = f" or not finite ({cell})" if cell else ""
        return f"the value is missing{shown_cell}; fill in or remove that row ({leave_out})"
    if _text.to_number(cell, "," if decimal == "." else ".") is not None:
        return f"{shown(cell)} does not fit the file's decimal mark {decimal!r}; use one mark throughout"
    if not first_row or any(map(is_number, re.split(r"[\s()%$€£]+", cell))):
        return f"{shown(cell)} is not a finite number; correct or remove that row ({leave_out})"
    return (
        f"{shown(cell)} is not a finite number; set data.label={column} if that is the label column, "
        f"or data.ignore=[{column}] to leave it out (both count from 0)"
        + ("" if has_header else ", or data.header=true if this line is a header")
    )


def _may_be_header(cells: list[str], labels: list[str]) -> bool:
    """Whether the first row, though numeric, stands out as names do: 0,1,2,3 or 400,410,420,class."""
    if len(cells) > 2 and cells == list(map(str, range(len(cells)))):
        return True
    counts = Counter(labels)
    first = labels[0]
    if counts.pop(first) > 1 or is_number(first) or is_missing(first) or not counts:
        return False
    return first.casefold() in _LABEL_NAMES or all(map(is_number, counts)) or min(counts.values()) >= 10
