"""CSV, TSV and other delimited text. Arrow cuts it into cells, and Python's csv the blocks that are irregular."""

import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from torchdec._utils import text as _text
from torchdec._utils.errors import InputError
from torchdec._utils.text import Row, Text, trimmed
from torchdec.data import _header
from torchdec.data._sheet import Block, Sheet

_HEAD_ROWS = 200
_MOST_BLOCKS_IN_QUOTES = 4

_Cells = tuple[np.ndarray, list[Any]]  # the lines of some rows, and an array for each column


class Delimited(Sheet):
    """What is left as None is read from the file. `by_name` says that the user has named a column.

    Attributes:
        head: The first rows of data.
    """

    def __init__(
        self, text: Text, delimiter: str | None, decimal: str | None, header: bool | None, by_name: bool, least: int = 2
    ) -> None:
        self.path, self._text, self._decimal = text.path, text, decimal
        lines = next(self._whole_cells(), (1, b""))[1].decode().split("\n")
        self._delimiter = delimiter or _text.find_delimiter(lines)
        head = list(islice(_text.split_rows(self.path, lines, self._delimiter), _HEAD_ROWS))
        self._is_worded = _header.is_worded(head)
        self.width = _header.width_of(self.path, head, least)
        self.names, self._first_line = _header.header_of(self.path, head, self.width, self._delimiter, header, by_name)
        self.head = [row for row in head if self._is_data(row)]

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        plain = frozenset(numbers)

        def regular(line: int, block: bytes) -> _Cells | None:
            nonlocal plain
            if plain and (cells := self._regular(line, block, columns, plain)):
                return cells
            plain = frozenset()  # the later blocks are likely to be like this one
            return self._regular(line, block, columns)

        with ThreadPoolExecutor(2) as pool:  # cuts the next block while the caller takes in this one
            jobs = ((line, block, pool.submit(regular, line, block)) for line, block in self._body())
            for (line, block, job), _ in pairwise(chain(jobs, [(0, b"", Future())])):
                share = len(block) / self._text.file.size
                yield Block(*(job.result() or self._irregular(line, block, columns)), share)

    def decimal_mark(self, columns: Sequence[int]) -> str:
        fix = "set data.decimal to the decimal mark: point or comma"
        return self._decimal or _text.decimal_mark(self.path, self._rows_with_marks(columns), self._delimiter, fix)

    def first_empty_row(self) -> int | None:
        """The line of a row that has delimiters but no value. Such rows are skipped."""
        mark = re.escape(self._delimiter.encode())
        for line, block in self._body():
            if found := re.search(rb'(?m)^[ "]*' + mark + rb'[ "' + mark + rb"]*$", block):
                return line + block.count(b"\n", 0, found.start())
        return None

    def _is_data(self, row: Row) -> bool:
        line, cells = row
        return line >= self._first_line and not _header.is_comment(cells, self.width, self._delimiter, self._is_worded)

    def _whole_cells(self) -> Iterator[tuple[int, bytes]]:
        """Blocks that do not end inside quotes."""
        held: list[tuple[int, bytes]] = []
        quotes = 0
        for line, block in self._text.blocks():
            held.append((line, block))
            quotes += block.count(b'"') if b'"' in block else 0
            if quotes % 2 == 0 or len(held) == _MOST_BLOCKS_IN_QUOTES:
                yield held[0][0], b"".join(each for _, each in held)
                held, quotes = [], 0
        if held:
            yield held[0][0], b"".join(each for _, each in held)

    def _body(self) -> Iterator[tuple[int, bytes]]:
        for line, block in self._whole_cells():
            if line < self._first_line:
                line, block = self._first_line, block.split(b"\n", self._first_line - line)[-1]
            if block.endswith(b"\n\n"):
                block = block.rstrip(b"\n") + b"\n"
            if block and not block.isspace():
                yield line, block

    def _regular(self, line: int, block: bytes, columns: Sequence[int], numbers: Collection[int] = ()) -> _Cells | None:
        """None unless every line is a full row of data, with a finite number in each of the columns `numbers`."""
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import csv

        mark = self._delimiter.encode()
        if mark == b" " and (block[:1] == b" " or any(odd in block for odd in (b"  ", b"\t", b"\n ", b" \n"))):
            block = b"\n".join(b" ".join(each.split()) for each in block.split(b"\n"))
        if b"#" in block and re.search(rb'(?m)^[ \t"]*#', block):
            return None
        if b'"' in block and (block.count(b'"') % 2 or re.search(rb"(?m)(^|" + re.escape(mark) + rb') +"', block)):
            return None
        names = [str(column) for column in range(max(self.width, len(self.head[-1][1]) if self.head else 0))]
        wanted = list(dict.fromkeys([*(names[column] for column in columns), *names[self.width :]]))
        types = {name: pa.string() if int(name) < self.width else pa.null() for name in wanted}
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                csv.ParseOptions(delimiter=self._delimiter),
                csv.ConvertOptions(
                    column_types=types | {names[column]: pa.float64() for column in numbers},
                    include_columns=wanted,
                    null_values=[""],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != _text.line_count(block):
            return None
        arrays = [table[names[column]].chunk(0) for column in columns]
        if numbers:  # then no row is blank
            values = (table[names[column]].chunk(0).to_numpy(zero_copy_only=False) for column in numbers)
            is_finite = all(np.isfinite(each).all() for each in values)
            return (np.arange(line, line + len(table)), arrays) if is_finite else None
        is_blank = pc.equal(pc.utf8_trim_whitespace(arrays[-1]), "")
        if pc.any(is_blank).as_py() and re.search(rb'(?m)^[ \t"' + re.escape(mark) + rb"]+$", block):
            return None
        return np.arange(line, line + len(table)), arrays

    def _irregular(self, line: int, block: bytes, columns: Sequence[int]) -> _Cells:
        import pyarrow as pa

        width, lines = self.width, block.decode().split("\n")
        rows = list(filter(self._is_data, _text.split_rows(self.path, lines, self._delimiter, line)))
        for number, cells in rows:
            if len(cells) < width or any(cells[width:]):
                count = len(cells) if len(cells) < width else len(trimmed(cells))
                raise InputError(
                    f"{self.path}, line {number}, column {min(count, width) + 1}: this row has {count} "
                    f"column{'s' * (count > 1)} but others have {width}; correct or remove it"
                )
        arrays = [pa.array([cells[column] for _, cells in rows], pa.string()) for column in columns]
        return np.array([number for number, _ in rows], np.int64), arrays

    def _rows_with_marks(self, columns: Sequence[int]) -> Iterator[Row]:
        """The first rows mostly settle it, so the rest is searched only when asked for."""
        import pyarrow.compute as pc

        yield from ((line, [cells[c] for c in columns if c < len(cells)]) for line, cells in self.head)
        for line, block in self._body():
            may_have_commas = (b'"' if self._delimiter == "," else b",") in block
            if not (may_have_commas or (self._delimiter == ";" and b"." in block)):
                continue  # a point is the default, and nothing here can speak against it
            lines, arrays = self._regular(line, block, columns) or self._irregular(line, block, columns)
            marked = [pc.match_substring_regex(a, r"\d[.,]|[.,]\d").to_numpy(zero_copy_only=False) for a in arrays]
            for row in np.flatnonzero(np.any(marked, axis=0)):
                yield int(lines[row]), [array[row].as_py().strip() for array in arrays]
