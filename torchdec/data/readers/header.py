"""The top of a delimited table: its width, its titles and comments, and its columns' names."""

import itertools
import re
from collections import Counter

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike
from torchdec._utils.text import Row, is_missing, is_number, trimmed

_is_year = re.compile(r"(1[89]|2[01])\d\d").fullmatch


class Head:
    """The first rows of a file."""

    def __init__(self, path: PathLike, rows: list[Row], delimiter: str) -> None:
        if not rows:
            raise InputError(f"{path} holds no rows")
        self._path, self._rows, self._delimiter = path, rows, delimiter
        self._is_all_text = not any(_has_number(cells) for _, cells in rows)
        self.width = self._usual_width()

    def _usual_width(self) -> int:
        """The number of columns that most rows of data have."""
        padded = [cells for _, cells in self._rows]
        rows = [trimmed(cells) for cells in padded if not cells[0].startswith("#")] or padded
        counts = Counter(map(len, list(filter(_has_number, rows)) or rows))
        width = max(counts, key=lambda count: (counts[count], count))
        # A column that has a name but no values is no trailing delimiter.
        data = (row for row in padded if (len(row) > 1 if self._is_all_text else _has_number(row)))
        shortest = min(map(len, data), default=0)
        return max([width, *(len(cells) for cells in rows if len(cells) <= shortest)])

    def is_comment(self, cells: list[str]) -> bool:
        """Whether a row starts with #, other than in #N/A, ####, or a value such as #ff0000."""
        first = cells[0]
        if not first.startswith("#") or is_missing(first):
            return False
        if re.match(r"#+\s", first + " " if self._delimiter == " " else first):
            return True
        return len(cells) < self.width or not (self._is_all_text or _has_number(cells))

    def header(self, header: bool | None, by_name: bool) -> tuple[list[str] | None, int]:
        """The column names, if there are any, and the first line of data. Titles are skipped."""
        head, width = self._rows, self.width
        commented = None  # numpy.savetxt writes its header as a comment
        misfit: Row | None = None
        start = head[-1][0] + 1
        for line, padded in head:
            cells = trimmed(padded)
            if self.is_comment(cells):
                stands_apart = cells[0] == "#" and len(cells) > width
                cells = cells[1:] if stands_apart else [cells[0].lstrip("# "), *cells[1:]]
                commented = cells if len(cells) == width and not _has_number(cells) else commented
                continue
            filled = [cell for cell in cells if cell]
            words = sum(not is_number(cell) and not is_missing(cell) for cell in filled)
            if len(cells) == width and header is not False:
                if misfit and _names_rows(misfit, head):
                    return ["", *misfit[1]], line
                is_wordy = not _has_number(cells) and words > 1 and "?" not in cells
                is_wanted = (header or by_name) and not commented
                if is_wanted or (is_wordy and not _recurs(line, head)):
                    below = (n for n, _ in head if n > line)  # a name may hold a line break
                    return [" ".join(cell.split()) for cell in cells], next(below, line + 1)
            if len(cells) == width or words < len(filled) / 2 or is_number(filled[0]):
                start = line
                break
            if len(filled) > 1 and (misfit is None or not _has_number(misfit[1])):
                misfit = line, cells
        if header is False:
            return None, misfit[0] if misfit and _has_number(misfit[1]) else start
        if misfit:
            raise InputError(
                f"{self._path}, line {misfit[0]}: this line has {len(misfit[1])} columns but the "
                f"rows below have {width}; correct it, or set data.header=false if it is a title"
            )
        return commented, start


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def has_years(head: list[Row]) -> bool:
    """Whether the first row has evenly spaced years, above numbers that are no years."""
    (_, first), *below = head
    places = [place for place, cell in enumerate(first) if _is_year(cell)]
    steps = {int(first[b]) - int(first[a]) for a, b in itertools.pairwise(places)}
    if len(steps) != 1 or not 0 < abs(min(steps)) <= 10 or sum(map(is_number, first)) > len(places):
        return False
    under = [cells[place] for _, cells in below for place in places if place < len(cells)]
    return len(list(filter(_is_year, under))) < len(under) / 2


def _names_rows(header: Row, head: list[Row]) -> bool:
    """R's write.table puts no name above its row names, which are 1, 2, 3 or distinct words."""
    line, names = header
    rows = [cells for later, cells in head if later > line]
    firsts = [cells[0] for cells in rows]
    if _has_number(names) or len(rows) < 3 or set(map(len, rows)) != {len(names) + 1}:
        return False
    is_counted = all(first.isdecimal() for first in firsts) or not _has_number(firsts)
    return is_counted and len(set(firsts)) == len(firsts) and _has_number(rows[0][1:])


def _recurs(line: int, head: list[Row]) -> bool:
    """Whether most of this line's words recur in their columns, as values do and names do not."""
    first, *below = (cells for later, cells in head if later >= line)
    # A header may itself be repeated.
    cells_below = {pair for cells in below if cells != first for pair in enumerate(cells)}
    return len(cells_below.intersection(enumerate(first))) > len(first) / 2
