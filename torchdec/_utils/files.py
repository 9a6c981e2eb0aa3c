"""The one place where data and graph files are opened, unpacked and told apart."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.limits import MAX_UNPACKED_BYTES

PathLike = str | os.PathLike[str]

_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED = (OSError, EOFError, lzma.LZMAError, zlib.error)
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
    "mtx": r"%%MatrixMarket",
    "gml": r'(\s*(#.*|\w+[ \t]+(".*"|[\d.]+))\n)*\s*graph\s*\[',
    "graphml": r"(?s)\s*<.*<graphml|\s*<graphml",
    "a GEXF file": r"(?s)\s*<.*<gexf|\s*<gexf",
    "an HTML or XML document": r"(?i)\s*<(\?xml|!doctype|html|table)",
    "a JSON file": r'\s*(\{\s*"|\[\s*[{\[])',
    "a Graphviz DOT file": r"\s*(strict\s+)?(di)?graph(\s+\S+)?\s*\{",
    "a Pajek file": r"(?i)\s*\*(vertices|network)\s",
    "a graph6 or sparse6 file": r">>(graph|sparse)6<<",
}


class File:
    """A file that can be read again and again, unpacked if it is gzip, bzip2 or xz, whatever its name says."""

    def __init__(self, path: PathLike, content: bytes | None = None) -> None:
        self.path, self._place, self._content = path, locate(path), content
        if content is None and not self._place.is_file():  # such as a pipe, which can be read only once
            self._content = self.read()
        with self.open() as stream:
            self.head = stream.read(_HEAD_BYTES)
        self.size = self._place.stat().st_size if self._content is None else len(self._content)
        check_size(path, self.size)
        if opener := next((opener for magic, opener in _PACKED.items() if re.match(magic, self.head)), None):
            self._content = _unpacked(path, self.read(), opener)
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
        """A word for a format that can be read, "text" for any plain one, or else what it is, with spaces."""
        found = next((kind for kind, magic in _BINARY.items() if re.match(magic, self.head)), None)
        if found == "zip":
            return self._kind_of_archive()
        start = self.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1").replace("\r", "\n")
        return found or next((kind for kind, opening in _TEXTUAL.items() if re.match(opening, start)), "text")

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
        marks = {"xl/workbook.xml": "xlsx", "content.xml": "an OpenDocument file", "data.pkl": "a file of torch.save"}
        return next((kind for mark, kind in marks.items() if any(n.endswith(mark) for n in names)), "a zip archive")


@contextlib.contextmanager
def within_memory(path: PathLike) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(_too_large(path, "more than there is")) from None


def check_memory(path: PathLike, needed: float) -> None:
    """Refuse in good time what would have the system kill this process."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else []
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # of a container
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if limits and needed > min(limits):
        raise InputError(_too_large(path, f"about {needed / 2**30:,.1f} GiB of {min(limits) / 2**30:,.1f}"))


def _too_large(path: PathLike, need: str) -> str:
    return (
        f"{path} is too large for this host's memory: it needs {need}. Leave columns out with data.ignore, or split "
        "the rows over several hosts with partition=local"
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
    """Hands out few bytes at a time, so that `tell()` shows how much a decompressor has really used."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, 512) if size else size)


def _unpacked(path: PathLike, content: bytes, opener: Callable[..., Any]) -> bytes:
    packed, unpacked = _Trickle(content), io.BytesIO()
    try:
        with opener(packed) as stream:
            while unpacked.write(stream.read(2**20)):
                # Forecasting the full size refuses an oversized file long before it fills the memory.
                size = unpacked.tell()
                if size > _FORECAST_AFTER:
                    check_size(path, size * len(content) / packed.tell())
                    check_memory(path, size * len(content) / packed.tell())
                check_size(path, size)
    except _DAMAGED as error:
        raise InputError(f"{path} is damaged or cut short ({error}); copy it again") from None
    return unpacked.getvalue()


def load_arrays(file: File) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name, or that of a .npy file. Nothing is ever unpickled."""
    try:
        with file.open() as stream:
            loaded = np.load(stream, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return {"array": loaded}
            return {name: np.asarray(loaded[name]) for name in loaded.files}
    except MemoryError:
        raise
    except Exception as error:  # a damaged header reaches Python's own parser, which raises many kinds
        cause = "it holds Python objects" if "pickle" in str(error) else error
        kind = "zip archive" if isinstance(error, zipfile.BadZipFile) else "NumPy file"
        raise InputError(f"{file.path} is not a usable {kind} ({cause}); save plain arrays with numpy.savez") from None
