"""Which format a data file has, and opening a table of any format."""

import csv
import io
import warnings
from dataclasses import replace
from pathlib import Path

from torchdec._utils.errors import InputError, parsing, warn
from torchdec._utils.files import File
from torchdec._utils.text import Text
from torchdec.data.readers.arff import arff
from torchdec.data.readers.delimited import Delimited
from torchdec.data.readers.libsvm import looks_like_libsvm
from torchdec.data.readers.sheet import Sheet, Style
from torchdec.data.readers.typed import parquet

FORMATS = ("csv", "tsv", "libsvm", "npz", "parquet", "xlsx", "arff")


def kind_of(file: File, format: str | None, style: Style) -> str:
    """One of the formats, with "csv" for all delimited text. Any other is refused by its name."""
    kind = file.kind()
    if kind in ("gml", "graphml", "mtx") and format is None:
        raise InputError(f"{file.path} is a graph or matrix in {kind} format, and no table; is it for topology.path?")
    looks_like_text = kind == "text" or (b"\0" not in file.head[:512] and kind not in FORMATS)
    if format in ("csv", "tsv", "libsvm") and looks_like_text:
        return "libsvm" if format == "libsvm" else "csv"
    if " " in kind:
        raise InputError(f"{file.path} is {kind}, which is not read; save it as CSV, Parquet or xlsx, or unpack it")
    if format not in (None, kind):
        raise wrong_format(file, format)
    if kind != "text":
        return kind
    if style.delimiter:
        return "csv"
    is_named = {".libsvm", ".svm", ".svmlight"} & set(Path(file.path).suffixes)
    return "libsvm" if is_named or looks_like_libsvm(file, style.encoding) else "csv"


def wrong_format(file: File, format: str | None) -> InputError:
    return InputError(f"{file.path} is not in {format} format; check data.format and data.test_path")


def sheet_of(file: File, kind: str, style: Style) -> Sheet:
    if kind == "parquet":
        return parquet(file)
    if kind == "xlsx":
        as_csv = replace(style, delimiter=",", decimal=style.decimal or ".")
        return Delimited(_workbook_as_csv(file, style), as_csv)
    text = Text(file, style.encoding)
    return arff(text) if kind == "arff" else Delimited(text, style)


def _workbook_as_csv(file: File, style: Style) -> Text:
    """One sheet, a line a row, so that titles and headers are found as in any other table."""
    import openpyxl

    damaged = parsing(lambda error: f"{file.path} is a damaged workbook ({error}); save it as CSV")
    with damaged, file.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        name = next((n for n in style.sheets if str(n) in book.sheetnames), style.sheets[-1])
        sheets = {s.title: s for s in book.worksheets if name or s.sheet_state == "visible"}
        chosen = sheets.get(str(name)) if name is not None else next(iter(sheets.values()))
        if chosen is None:
            listed = ", ".join(map(repr, sheets))
            raise InputError(f"{file.path} has no sheet {name!r}; it has {listed}")
        chosen.reset_dimensions()  # some programs write wrong ones
        rows = [["" if v is None else " ".join(str(v).split()) for v in r] for r in chosen.values]
    if name is None and len(sheets) > 1:
        warn(f"{file.path} has {len(sheets)} sheets, and {chosen.title!r} is read; data.sheet or --sheet chooses")
    text, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return Text(File(file.path, text.getvalue().encode()), "utf-8")
