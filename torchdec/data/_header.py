"""The top of a delimited table: how wide it is, what is a title or a comment, and what the columns are called."""

import itertools
import re
from collections import Counter

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike
from torchdec._utils.text import Row, is_missing, is_number, trimmed


def width_of(path: PathLike, head: list[Row], least: int) -> int:
    """The number of columns that most rows of data have."""
    rows = [trimmed(cells) for _, cells in head if not cells[0].startswith("#")] or [cells for _, cells in head]
    if not rows:
        raise InputError(f"{path} holds no rows")
    counts = Counter(map(len, [cells for cells in rows if any(map(is_number, cells))] or rows))
    width = max(counts, key=lambda count: (counts[count], count))
    # A column that has a name but no values is no trailing delimiter.
    is_row = (lambda cells: len(cells) > 1) if is_worded(head) else (lambda cells: any(map(is_number, cells)))
    padded = min((len(cells) for _, cells in head if is_row(cells)), default=0)
    width = max([width, *(len(cells) for cells in rows if len(cells) <= padded)])
    if width < least:
        raise InputError(
            f"{path} has one column, but a label and a feature are needed; "
            "if it has more, set data.delimiter or data.format"
        )
    return width


def is_worded(head: list[Row]) -> bool:
    return not any(is_number(cell) for _, cells in head for cell in cells)


def is_comment(cells: list[str], width: int, delimiter: str, worded: bool) -> bool:
    """A row that starts with #, unless that is a spreadsheet's #N/A or ####, or a value such as #1 or #ff0000."""
    first = cells[0]
    if not first.startswith("#") or is_missing(first):
        return False
    spaced = re.match(r"#+\s", first + " " if delimiter == " " else first)
    return bool(spaced) or len(cells) < width or not (worded or any(map(is_number, cells)))


def header_of(
    path: PathLike, head: list[Row], width: int, delimiter: str, header: bool | None, by_name: bool
) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the line from which on all is data. Titles are passed over."""
    commented = None  # numpy.savetxt writes its header as a comment
    misfit: Row | None = None
    start, worded = head[-1][0] + 1, is_worded(head)
    for line, padded in head:
        cells = trimmed(padded)
        if is_comment(cells, width, delimiter, worded):
            cells = cells[1:] if cells[0] == "#" and len(cells) > width else [cells[0].lstrip("# "), *cells[1:]]
            commented = cells if len(cells) == width and not any(map(is_number, cells)) else commented
            continue
        filled = [cell for cell in cells if cell]
        words = sum(not is_number(cell) and not is_missing(cell) for cell in filled)
        if len(cells) == width and header is not False and misfit and _names_rows(misfit, head):
            return ["", *misfit[1]], line
        if len(cells) == width:
            numberless = not any(map(is_number, cells)) and words > 1 and "?" not in cells
            wanted = (header or (by_name and header is None)) and not commented
            if wanted or (numberless and header is not False and not _recurs(line, head)):
                below = next((later for later, _ in head if later > line), line + 1)  # a name may hold a line break
                return [" ".join(cell.split()) for cell in cells], below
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


def has_years(head: list[Row]) -> bool:
    """Whether the first row has evenly rising years side by side, above numbers that are no years."""

    def is_year(cell: str) -> bool:
        return re.fullmatch(r"(1[89]|2[01])\d\d", cell) is not None

    (_, first), *below = head
    places = [place for place, cell in enumerate(first) if is_year(cell)]
    steps = {int(first[b]) - int(first[a]) for a, b in itertools.pairwise(places)}
    if len(steps) != 1 or not 0 < abs(min(steps)) <= 10 or any(is_number(c) and not is_year(c) for c in first):
        return False
    under = [cells[place] for _, cells in below for place in places if place < len(cells)]
    return sum(map(is_year, under)) < len(under) / 2


def _names_rows(header: Row, head: list[Row]) -> bool:
    """R's write.table puts no name above its row names, which are 1, 2, 3 or else words that all differ."""
    line, names = header
    rows = [cells for later, cells in head if later > line]
    firsts = [cells[0] for cells in rows]
    if any(map(is_number, names)) or len(rows) < 3 or {len(cells) for cells in rows} != {len(names) + 1}:
        return False
    is_counted = all(first.isdecimal() for first in firsts) or not any(map(is_number, firsts))
    return is_counted and len(set(firsts)) == len(firsts) and any(map(is_number, rows[0][1:]))


def _recurs(line: int, head: list[Row]) -> bool:
    """Whether most words of this line stand below in their columns too, as in a table of words without a header."""
    first, *below = (cells for later, cells in head if later >= line)
    below = [cells for cells in below if cells != first]  # a header may be repeated
    repeated = sum(any(cells[place : place + 1] == [word] for cells in below) for place, word in enumerate(first))
    return repeated > len(first) / 2
