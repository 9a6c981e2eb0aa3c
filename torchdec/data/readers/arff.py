"""ARFF files. SciPy parses them, but knows few ways to quote, so all that needs quotes is escaped first."""

import io
import re
from collections.abc import Iterator

import numpy as np

from torchdec._utils.errors import InputError, counted, parsing
from torchdec._utils.text import Text
from torchdec.data.readers.sheet import Sheet
from torchdec.data.readers.typed import Typed

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.|"")*\""""
_VALUE = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*(,|$|(?<=[\s'\"])%.*$|(?<=\d)%[^,]+$)")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.I)
_NOMINAL = re.compile(rf"\{{((?:{_QUOTED}|[^}}])*)\}}")
_PLAIN_ROW = re.compile(r"[A-Za-z0-9.,+?-]+")
_ISO_DATE = "yyyy-MM-ddTHH:mm:ss"  # ARFF's default


def arff(text: Text) -> Sheet:
    import pyarrow as pa
    from scipy.io.arff import loadarff

    def column(values: np.ndarray) -> pa.Array:
        if values.dtype.kind == "f":
            return pa.array(np.ascontiguousarray(values))
        words, which = np.unique(values.astype(str), return_inverse=True)
        return pa.array(map(_unescaped, words), pa.string()).take(which)

    with parsing(
        lambda error: (
            f"{text.path} is an ARFF file that cannot be read ({_unescaped(str(error)) or 'it is cut short'}); "
            "sparse rows and string attributes are not supported, so save it as CSV"
        )
    ):
        rows, meta = loadarff(io.StringIO("\n".join(_plain_lines(text))))
    table = pa.table([column(rows[name]) for name in meta], list(map(_unescaped, meta)))
    return Typed(text.path, table, [k for k, kind in enumerate(meta.types()) if kind == "nominal"])


def _plain_lines(text: Text) -> Iterator[str]:
    width, has_begun = 0, False
    for number, line in enumerate(map(str.strip, text.lines()), 1):
        if not line or line.startswith("%"):
            continue
        if has_begun:
            if line.startswith("{"):
                raise ValueError(f"line {number} is a sparse row")
            values = line.split(",") if _PLAIN_ROW.fullmatch(line) else _values(line)
            if len(values) < width or any(values[width:]):
                fault = f"this row has {counted(len(values), 'value')}, for {counted(width, 'attribute')}"
                raise InputError(f"{text.path}, line {number}: {fault}; correct or remove it")
            yield ",".join(values[:width])
        elif attribute := _ATTRIBUTE.match(line):
            width += 1
            yield f"@attribute {_escaped(attribute[1])} {_plain_type(attribute[2])}"
        else:
            has_begun = line.lower().startswith("@data")
            yield line


def _plain_type(kind: str) -> str:
    if nominal := _NOMINAL.match(kind):
        return "{" + ",".join(_values(nominal[1].strip())) + "}"
    if date := re.match(rf"date\s*({_QUOTED}|[^%\s]*)", kind, re.I):
        return "date " + _escaped(date[1] or _ISO_DATE).replace(_escaped("'"), "")
    return kind.partition("%")[0]


def _values(line: str) -> list[str]:
    """Up to a comment. A % within a word, or at the end of a number, begins none."""
    line = line if "," in line else line.replace("\t", ",")
    values, end, position = [], ",", 0
    while end == ",":
        found = _VALUE.match(line, position)
        assert found is not None
        values.append(_escaped(found[1].strip()))
        end, position = found[2], found.end()
    return values


def _escaped(value: str) -> str:
    if re.fullmatch(_QUOTED, value):
        value = re.sub(r"""\\(['"%])|"(")""", r"\1\2", value[1:-1])
    return re.sub(r"[^A-Za-z0-9.+?-]", lambda found: f"&#{ord(found[0])};", value)


def _unescaped(value: str) -> str:
    return re.sub(r"&#(\d+);", lambda found: chr(int(found[1])), value)
