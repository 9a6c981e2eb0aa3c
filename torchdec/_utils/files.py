"""The one place where data and graph files are opened, unpacked and told apart."""

import bz2
import contextlib
import gzip
import io
import lzma
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchdec._utils.errors import InputError, parsing
from torchdec._utils.limits import MAX_UNPACKED_BYTES

PathLike = str | os.PathLike[str]

_PACKED: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FORECAST_AFTER = 64 * 2**20
_HEAD_BYTES = 2**14
_BINARY = {
    "npz": rb"\x93NUMPY",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1\x15",
    "an old Excel workbook (.xls)": rb"\xd0\xcf\x11\xe0",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d",
    "an SQLite database": rb"SQLite format 3",
    "a pickle, which could run code": rb"\x80[\x02-\x05]",
    "one of R's own files (.rds or .RData)": rb"RD[XA]\d\n|[XB]\n\0\0",
    "an SPSS file": rb"\$FL[23]",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\t\n]?[\0-\x08\x0e-\x1f]",
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "packed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar(  )?\0",
}
_TEXTUAL = {
    "arff": r"(?i)(\s*%.*\n)*\s*@relation\s",
    "mtx": r"%%?MatrixMarket",
    "gml": r'(\s*(#.*|\w+[ \t]+(".*"|[\d.]+))\n)*\s*graph\s*\[',
    "graphml": r"(?s)\s*<.*<graphml|\s*<graphml",
    "a GEXF file": r"(?s)\s*<.*<gexf|\s*<gexf",
    "an HTML or XML document": r"(?i)\s*<(\?xml|!doctype|html|table)",
    "a JSON file": r'\s*(\{\s*"|\[\s*[{\[])',
    "a Graphviz DOT file": r"\s*(strict\s+)?(di)?graph(\s+\S+)?\s*\{",
    "a Pajek file": r"(?i)\s*\*(vertices|network)\s",
    "a graph6 or sparse6 file": r">>(graph|sparse)6<<",
}


_IN_ARCHIVE = {
    "xl/workbook.xml": "xlsx",
    "content.xml": "an OpenDocument file",
    "data.pkl": "a file of torch.save",
}


class File:
    """A file that can be read many times, unpacked if its content is gzip, bzip2 or xz."""

    def __init__(self, path: PathLike, content: bytes | None = None) -> None:
        self.path, self._place, self._content = path, locate(path), content
        if content is None and not self._place.is_file():  # a pipe can be read only once
            self._content = self.read()
        with self.open() as stream:
            self.head = stream.read(_HEAD_BYTES)
        self.size = self._place.stat().st_size if self._content is None else len(self._content)
        check_size(path, self.size)
        if magic := next((magic for magic in _PACKED if re.match(magic, self.head)), None):
            self._content = _unpacked(path, self.read(), magic)
            self.head, self.size = self._content[:_HEAD_BYTES], len(self._content)

    def open(self) -> BinaryIO:
        try:
            return self._place.open("rb") if self._content is None else io.BytesIO(self._content)
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}") from None

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def kind(self) -> str:
        """A readable format's name, "text" for plain text, or else a description with spaces."""
        found = next((kind for kind, magic in _BINARY.items() if re.match(magic, self.head)), None)
        if found:
            return self._kind_of_archive() if found == "zip" else found
        unmarked = self.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        start = unmarked.decode("latin-1").replace("\r", "\n")
        return next((kind for kind, magic in _TEXTUAL.items() if re.match(magic, start)), "text")

    def _kind_of_archive(self) -> str:
        try:
            with self.open() as stream, zipfile.ZipFile(stream) as archive:
                members = archive.infolist()
        except Exception:  # NumPy's reader says what is wrong
            return "npz"
        check_size(self.path, sum(member.file_size for member in members))
        names = [member.filename for member in members]
        if names and all(name.endswith(".npy") for name in names):
            return "npz"
        kinds = (kind for mark, kind in _IN_ARCHIVE.items() if any(n.endswith(mark) for n in names))
        return next(kinds, "a zip archive")


@contextlib.contextmanager
def within_memory(path: PathLike) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise _too_large(path, "more than there is") from None


def check_memory(path: PathLike, needed: float) -> None:
    """Refuse in good time what would have the system kill this process."""
    limit = math.inf
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # of a container
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    if needed > limit:
        raise _too_large(path, f"about {needed / 2**30:,.1f} GiB of {limit / 2**30:,.1f}")


def _too_large(path: PathLike, need: str) -> InputError:
    return InputError(
        f"{path} is too large for this host's memory: it needs {need}. Leave columns out with "
        "data.ignore, or split the rows over several hosts with partition=local"
    )


def locate(path: PathLike) -> Path:
    """`path` with ~ expanded, or a refusal if nothing readable can be there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {path!r}")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise InputError(f"{path}: no such file (looked for {os.path.abspath(file)})")
    if file.is_dir():
        raise InputError(f"{path} is a folder; give the path of a file")
    return file


def check_size(path: PathLike, size: float) -> None:
    """Refuse a file that holds `size` bytes once unpacked, if that is over the limit."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} holds about {size / 2**30:,.1f} GiB unpacked, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB; split it into smaller files"
        )


class _Trickle(io.BytesIO):
    """Hands out few bytes at a time, so that `tell()` shows how much a decompressor has used."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, 512) if size else size)


def _unpacked(path: PathLike, content: bytes, magic: bytes) -> bytes:
    packed, unpacked = _Trickle(content), io.BytesIO()
    damaged = parsing(lambda error: f"{path} is damaged or cut short ({error}); copy it again")
    with damaged, _PACKED[magic](packed) as stream:
        while unpacked.write(stream.read(2**20)):
            size = unpacked.tell()
            if size > _FORECAST_AFTER:  # refuses an oversized file long before it fills the memory
                forecast = size * len(content) / packed.tell()
                check_size(path, forecast)
                check_memory(path, forecast)
            check_size(path, size)
    return unpacked.getvalue()


def load_arrays(file: File) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name, or that of a .npy file. Nothing is ever unpickled."""

    def refusal(error: Exception) -> str:
        cause = "it holds Python objects" if "pickle" in str(error) else error
        kind = "zip archive" if isinstance(error, zipfile.BadZipFile) else "NumPy file"
        return f"{file.path} is not a usable {kind} ({cause}); save plain arrays with numpy.savez"

    with parsing(refusal), file.open() as stream:
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"array": loaded}
        return {name: np.asarray(loaded[name]) for name in loaded.files}
