"""Tables whose columns have types, as their libraries read them: Parquet, ARFF and data frames. And workbooks."""

import csv
import html
import io
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, PathLike, check_memory
from torchdec._utils.text import Text, as_text
from torchdec.data._sheet import Block, Sheet

_BLOCK_CELLS = 2**20
_SINGLE_QUOTED = re.compile(r"((?:^|[,{])[ \t]*)'((?:[^'\\\n]|\\.)*)'", re.M)


class Typed(Sheet):
    unit = "row"

    def __init__(self, path: PathLike, table: Any, nominal: Collection[int] = ()) -> None:
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        order = sorted(range(len(names)), key=lambda column: bool(names[column]))  # pandas puts its index last
        self.path, self._table, self.width = path, table.select(order), len(names)
        self.names, self.nominal = [" ".join(names[column].split()) for column in order], nominal

    def blocks(self, columns: Sequence[int], numbers: Collection[int]) -> Iterator[Block]:
        first = 1
        for batch in self._table.select(columns).to_batches(max(1, _BLOCK_CELLS // len(columns))):
            arrays = [self._plain(array, column) for array, column in zip(batch.columns, columns, strict=True)]
            yield Block(np.arange(first, first + len(batch)), arrays, len(batch) / max(1, len(self._table)))
            first += len(batch)

    def _plain(self, array: Any, column: int) -> Any:
        import pyarrow as pa

        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            return array
        try:
            return array.cast(pa.string()).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f"{self.path}, {self.title(column)}: its type {array.type} is neither numbers nor text; "
                f"leave it out with data.ignore=[{column}]"
            ) from None


def parquet(file: File) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with file.open() as stream, pq.ParquetFile(stream) as source:
            check_memory(file.path, 16 * source.metadata.num_rows * source.metadata.num_columns)
            return Typed(file.path, source.read(use_threads=False))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{file.path} is a damaged Parquet file ({str(error).strip()}); copy it again") from None


def arff(text: Text) -> Sheet:
    import pyarrow as pa
    from scipy.io import arff

    # SciPy takes only ASCII in a nominal value, and only the kind of quotes that the first row has.
    content = "\n".join(text.lines()).replace("&", "&amp;").encode("ascii", "xmlcharrefreplace").decode()
    content = _SINGLE_QUOTED.sub(
        lambda m: m[1] + '"' + m[2].replace("\\'", "&#39;").replace('"', "&#34;") + '"', content
    )
    try:
        rows, meta = arff.loadarff(io.StringIO(content))
    except MemoryError:
        raise
    except Exception as error:  # its parser raises many kinds
        raise InputError(
            f"{text.path} is an ARFF file that cannot be read ({str(error) or 'it is cut short'}); sparse rows and "
            "string attributes are not supported, so save it as CSV"
        ) from None

    def column(values: np.ndarray) -> Any:
        if values.dtype.kind == "f":
            return pa.array(np.ascontiguousarray(values))
        distinct, which = np.unique(values.astype(str), return_inverse=True)
        return pa.array([html.unescape(value).strip("'\"") for value in distinct], pa.string()).take(which)

    table = pa.table([column(rows[name]) for name in meta.names()], [html.unescape(name) for name in meta.names()])
    return Typed(text.path, table, [place for place, kind in enumerate(meta.types()) if kind == "nominal"])


def frame(values: Any) -> Sheet:
    """A pandas DataFrame."""
    import pyarrow as pa

    def column(series: Any) -> Any:
        try:
            return pa.array(series, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers among words
            return pa.array(series.map(as_text), pa.string())

    columns = [column(series) for _, series in values.items()]
    return Typed("the data frame", pa.table(columns, [str(name) for name in values.columns]))


def workbook_as_csv(file: File, name: str | None, usual: str | None) -> Text:
    """One sheet, a line for each row, so that titles and headers are found as in any other table."""
    import openpyxl

    text = io.StringIO()
    try:
        with file.open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            name = usual if name is None and str(usual) in book.sheetnames else name
            sheets = {sheet.title: sheet for sheet in book.worksheets if name or sheet.sheet_state == "visible"}
            chosen = sheets.get(str(name)) if name is not None else next(iter(sheets.values()))
            if chosen is not None:
                chosen.reset_dimensions()  # some programs write wrong ones
                rows = [["" if v is None else " ".join(str(v).split()) for v in row] for row in chosen.values]
                width = max(map(len, rows), default=0)
                csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    except MemoryError:
        raise
    except Exception as error:  # its parser raises many kinds
        raise InputError(f"{file.path} is a damaged workbook ({error}); save it as CSV") from None
    if chosen is None:
        raise InputError(f"{file.path} has no sheet {name!r}; it has {', '.join(map(repr, sheets))}")
    if name is None and len(sheets) > 1:
        warnings.warn(
            f"{file.path} has {len(sheets)} sheets, and {chosen.title!r} is read; data.sheet or --sheet chooses",
            stacklevel=2,
        )
    return Text(File(file.path, text.getvalue().encode()), "utf-8")
