"""Writing files, so that none is ever half there, and none of the user's is lost."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def write_atomically(path: Path, content: bytes) -> None:
    """A file that is replaced keeps its permissions, and the links to it."""
    with writing(path):
        path = Path(os.path.realpath(path)) if path.is_symlink() else path
        partial = path.with_name(f"{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as file:
                with contextlib.suppress(OSError):  # there is none yet, or the file system has no modes
                    shutil.copymode(path, partial)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
        with contextlib.suppress(OSError):  # not every system can flush a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def check_not_read(path: Path, inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is one of the `inputs`, under whatever name."""
    for each in inputs:
        with contextlib.suppress(OSError):  # one of them is not there
            if path.samefile(os.path.expanduser(each)):
                raise InputError(f"{path} is an input, which the output would overwrite; choose another place for that")


def check_replaceable(path: Path, is_own: Callable[[Path], bool], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that is there already, unless it is empty or `is_own`: one that the same command wrote."""
    check_not_read(path, inputs)
    with writing(path):
        if path.exists() and not (path.is_file() and (not path.stat().st_size or is_own(path))):
            raise InputError(f"{path} exists, and this command did not write it; remove it, or choose another name")
