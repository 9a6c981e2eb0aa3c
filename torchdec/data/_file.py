"""A user's own file, in whichever format it has."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping

from torchdec._utils.files import PathLike, within_memory
from torchdec.data._data import Data, Opened, TableData  # noqa: F401  # old pickles name it here

Columns = Iterable[str | int] | str | int | None
Cells = Iterable[str | float] | str | float | None


def from_file(
    path: PathLike,
    label: str | int | None = None,
    test_path: PathLike | None = None,
    format: str | None = None,
    *,
    ignore: Columns = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    zero_based: bool | None = None,
    text_labels: bool = False,
    sheet: str | None = None,
    encode: bool = False,
    categorical: Columns = None,
    missing: str = "refuse",
    skip_ids: bool = False,
    holdout: float = 0.0,
    seed: int = 0,
    names: Iterable[str] | None = None,
    missing_values: Cells | Mapping[str | int, Cells] = None,
    positive: Cells = None,
    group: Columns = None,
    min_count: int = 1,
    columns: Columns = None,
    confirmed: Columns = None,
) -> Data:
    """Read a CSV, TSV, Parquet, xlsx, ARFF, LIBSVM or .npz file, by default as it is.

    Whatever is left as None is read from the file, which is refused if that is in doubt.

    Args:
        path: the file, which may be packed with gzip, bzip2 or xz.
        label: its column's name, or number from 0 (negative from the end); by default the last.
        test_path: a file of test rows in the same format.
        format: "csv", "tsv", "parquet", "xlsx", "arff", "libsvm" or "npz".
        ignore: columns that are not features, such as an ID, by name or number.
        header: whether the table starts with column names.
        delimiter: "comma", "semicolon", "tab", "space", "bar", or the character itself.
        decimal: the decimal mark, "point" or "comma".
        encoding: the code page of text that is not Unicode, such as "cp1251".
        zero_based: whether LIBSVM indices start at 0; by default they do if index 0 occurs.
        text_labels: take every label as a class name, even "NA" or one that looks like a number.
        sheet: the name of a workbook's sheet; by default the first.
        encode: one-hot encode columns of text, and read true and false as 1 and 0.
        categorical: columns to one-hot encode even if they hold numbers, such as a postcode.
        missing: "refuse" missing values, "drop" their rows, or "fill" them with the mean and mark
            them in a further feature.
        skip_ids: leave out columns of ids and of free text.
        holdout: the share of the rows that become test rows, unless there are some already.
        seed: fixes which those are.
        names: the columns' names, for a table without a header; with `header`, in place of its own.
        missing_values: codes for a missing value, such as [999], or by column, as in {"chol": [0]}.
        positive: the labels that become 1. All others become 0.
        group: a column, such as a patient's id, whose rows are held out together. It is no feature. Of
            several, as in ["centre", "patient"], all must be equal; one that is `categorical` is a feature too.
        min_count: categories with fewer rows share one feature, and their names appear nowhere.
        columns: the only columns to use, besides the label and the group.
        confirmed: columns that are right as they are, though they look like ids, codes or other units.
    """
    file = opened(**locals())
    with within_memory(path):
        file.agree(lambda value: [value])
        return file.data()


def opened(*, seed: int = 0, reader_version: int | None = None, **keys: object) -> Opened:
    """The first half of `from_file`, with its arguments. Only this loads the readers."""
    from torchdec.data._opening import open_file
    from torchdec.data.readers.options import READER_VERSION, Options

    given = inspect.signature(from_file).bind(seed=seed, **keys)
    given.apply_defaults()
    options = Options(**given.arguments, reader_version=reader_version or READER_VERSION).checked()
    with within_memory(options.path):
        return open_file(options)
