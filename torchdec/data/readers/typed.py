"""Tables whose columns have types: Parquet and data frames."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchdec._utils.errors import InputError, parsing
from torchdec._utils.files import File, PathLike, check_memory
from torchdec._utils.text import as_text
from torchdec.data.readers.sheet import Block, Sheet

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_BLOCK_CELLS = 2**20


class Typed(Sheet):
    unit = "row"

    def __init__(self, path: PathLike, table: pa.Table, nominal: Collection[int] = ()) -> None:
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        order = sorted(range(len(names)), key=lambda c: bool(names[c]))  # pandas' index comes last
        self.path, self._table, self.width = path, table.select(order), len(names)
        self.names, self.nominal = [" ".join(names[column].split()) for column in order], nominal
        index = (table.schema.pandas_metadata or {}).get("index_columns", ())
        self.trailing_index = sum(name in index for name in names)

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        first, rows = 1, max(1, len(self._table))
        for batch in self._table.select(columns).to_batches(max(1, _BLOCK_CELLS // len(columns))):
            arrays = [self._plain(batch[k], c, c in numbers) for k, c in enumerate(columns)]
            yield Block(np.arange(first, first + len(batch)), arrays, len(batch) / rows)
            first += len(batch)

    def _plain(self, array: pa.Array, column: int, as_numbers: bool) -> pa.Array | np.ndarray:
        import pyarrow as pa

        if as_numbers and (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
            values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            is_infinite = np.isinf(values)
            return np.where(is_infinite, np.nan, values) if is_infinite.any() else values
        try:
            return array.cast(pa.string()).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f"{self.path}, {self.title(column)}: its type {array.type} is neither numbers nor "
                f"text; leave it out with data.ignore=[{column}]"
            ) from None


def parquet(file: File) -> Sheet:
    from pyarrow.parquet import ParquetFile

    def refusal(error: Exception) -> str:
        return f"{file.path} is a damaged Parquet file ({str(error).strip()}); copy it again"

    with parsing(refusal), file.open() as stream, ParquetFile(stream) as source:
        check_memory(file.path, 16 * source.metadata.num_rows * source.metadata.num_columns)
        return Typed(file.path, source.read(use_threads=False))


def frame(values: pd.DataFrame) -> Sheet:
    import pyarrow as pa

    def column(series: pd.Series) -> pa.Array:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers among words
            return pa.array(series.map(as_text), pa.string())

    columns = [column(series) for _, series in values.items()]
    return Typed("the data frame", pa.table(columns, [str(name) for name in values.columns]))


def matrix(values: np.ndarray) -> Sheet:
    """An array of numbers or of any objects, as a table without a header."""
    import pyarrow as pa

    def column(cells: np.ndarray) -> pa.Array:
        if cells.dtype.kind in "biuf":
            return pa.array(cells.astype(np.float64))
        return pa.array(["" if cell is None else as_text(cell) for cell in cells], pa.string())

    sheet = Typed("the rows", pa.table(list(map(column, values.T)), ["-"] * values.shape[1]))
    sheet.names = None
    return sheet
