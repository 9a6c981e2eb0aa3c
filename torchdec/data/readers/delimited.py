"""CSV, TSV and other delimited text. Arrow parses regular blocks, and Python's csv the rest."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice, pairwise
from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, counted
from torchdec._utils.text import Row, Text, decimal_mark, find_delimiter, line_count, split_rows, trimmed
from torchdec.data.readers.header import Head
from torchdec.data.readers.sheet import Block, Sheet, Style

if TYPE_CHECKING:
    import pyarrow as pa

    _Cells = tuple[np.ndarray, list[pa.Array]]  # the lines of some rows, and each column's cells

_HEAD_ROWS = 200
_MOST_BLOCKS_IN_QUOTES = 4


class Delimited(Sheet):
    def __init__(self, text: Text, style: Style) -> None:
        self.path, self._text, self._style = text.path, text, style
        self.empty_rows: set[int] = set()
        lines = next(self._whole_cells(), (1, b""))[1].decode().split("\n")
        self._delimiter = style.delimiter or find_delimiter(lines)
        self._blanks = ' \t"' + self._delimiter  # all that a row without any value holds
        rows = list(islice(split_rows(self.path, lines, self._delimiter), _HEAD_ROWS))
        self._top = Head(self.path, rows, self._delimiter)
        self.width = self._top.width
        if self.width < style.least_columns:
            raise InputError(
                f"{self.path} has one column, but a label and a feature are needed; "
                "if it has more, set data.delimiter or data.format"
            )
        self.names, self._first_line = self._top.header(style.header, style.by_name)
        self.head = [row for row in rows if self._is_data(row)]  # the first rows of data

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        plain = frozenset(numbers)

        def regular(line: int, block: bytes) -> _Cells | None:
            nonlocal plain
            if plain and (cells := self._regular(line, block, columns, plain)):
                return cells
            plain = frozenset()  # the later blocks are likely to be like this one
            return self._regular(line, block, columns)

        with ThreadPoolExecutor(2) as pool:  # parses the next block while the caller takes this one
            jobs = ((*part, pool.submit(regular, *part)) for part in self._body())
            for (line, block, job), _ in pairwise(chain(jobs, [(0, b"", Future())])):
                cells = job.result() or self._irregular(line, block, columns)
                yield Block(*cells, share=len(block) / self._text.file.size)

    def decimal_mark(self, columns: Sequence[int]) -> str:
        fix = f"set {self._style.decimal_option} to the decimal mark: point or comma"
        if self._style.decimal:
            return self._style.decimal
        mark, doubts = decimal_mark(self.path, self._rows_with_marks(columns), self._delimiter, fix)
        self.doubtful_marks = {columns[place]: refusal for place, refusal in doubts.items()}
        return mark

    def first_row(self) -> Sequence[str]:
        return self.head[0][1] if self.head else ()

    def _is_data(self, row: Row) -> bool:
        line, cells = row
        return line >= self._first_line and not self._top.is_comment(cells)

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
        """None unless every line is empty or a full row of data, with finite numbers in `numbers`."""
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import csv

        odd_blanks = (b"  ", b"\t", b"\n ", b" \n")
        if self._delimiter == " " and (block[:1] == b" " or any(b in block for b in odd_blanks)):
            block = b"\n".join(b" ".join(each.split()) for each in block.split(b"\n"))
        if b"#" in block and re.search(rb'(?m)^[ \t"]*#', block):
            return None
        padded_quote = f'(?m)(^|{re.escape(self._delimiter)}) +"'.encode()
        if b'"' in block and (block.count(b'"') % 2 or re.search(padded_quote, block)):
            return None
        cells_in_a_row = max(self.width, len(self.head[-1][1]) if self.head else 0)
        names = [str(column) for column in range(cells_in_a_row)]
        types = {names[c]: pa.float64() if c in numbers else pa.string() for c in columns}
        types |= dict.fromkeys(names[self.width :], pa.null())  # after a trailing delimiter
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                csv.ParseOptions(delimiter=self._delimiter),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        lines = np.arange(line, line + line_count(block))
        if len(table) < len(lines) and self.width > 1:  # Arrow skips empty lines
            lines = lines[np.diff(np.flatnonzero(np.frombuffer(block, np.uint8) == 10), prepend=-1) > 1]
        if len(table) != len(lines):
            return None
        arrays = {column: table[names[column]].chunk(0) for column in columns}
        for column in numbers:
            arrays[column] = arrays[column].to_numpy(zero_copy_only=False)
            if not np.isfinite(arrays[column]).all():
                return None
        # A row with a number is not empty.
        if not numbers and pc.any(pc.equal(pc.utf8_trim_whitespace(arrays[columns[-1]]), "")).as_py():
            empty_row = f"(?m)^[{re.escape(self._blanks)}]+$".encode()
            if re.search(empty_row, block):
                return None
        return lines, [arrays[column] for column in columns]

    def _irregular(self, line: int, block: bytes, columns: Sequence[int]) -> _Cells:
        import pyarrow as pa

        width, lines = self.width, block.decode().split("\n")
        rows = list(filter(self._is_data, split_rows(self.path, lines, self._delimiter, line)))
        for number, cells in rows:
            if len(cells) < width or any(cells[width:]):
                count = len(cells) if len(cells) < width else len(trimmed(cells))
                raise InputError(
                    f"{self.path}, line {number}, column {min(count, width) + 1}: this row has "
                    f"{counted(count, 'column')} but others have {width}; correct or remove it"
                )
        quotes = 0  # an odd count means that a line is within a cell
        for number, text in enumerate(lines[:-1], line):
            is_row = width == 1 or (self._delimiter != " " and self._delimiter in text)
            if is_row and not text.lstrip(self._blanks) and quotes % 2 == 0:
                self.empty_rows.add(number)
            quotes += text.count('"')
        arrays = [pa.array([cells[column] for _, cells in rows], pa.string()) for column in columns]
        return np.array([number for number, _ in rows], np.int64), arrays

    def _rows_with_marks(self, columns: Sequence[int]) -> Iterator[Row]:
        """The first rows mostly settle the decimal mark, so the rest is searched only on demand."""
        from pyarrow.compute import match_substring_regex

        for line, cells in self.head:
            yield line, [cells[column] for column in columns if column < len(cells)]
        for line, block in self._body():
            may_have_commas = (b'"' if self._delimiter == "," else b",") in block
            if not (may_have_commas or (self._delimiter == ";" and b"." in block)):
                continue  # a point is the default, and nothing here can speak against it
            part = line, block, columns
            lines, arrays = self._regular(*part) or self._irregular(*part)
            marked = [np.asarray(match_substring_regex(a, r"\d[.,]|[.,]\d")) for a in arrays]
            for row in np.flatnonzero(np.any(marked, axis=0)):
                yield int(lines[row]), [array[row].as_py().strip() for array in arrays]
