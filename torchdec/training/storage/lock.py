"""One run at a time in a folder.

The processes of a run share its folder, and may die and come back singly. So a run has a block of bytes in a lock
file, and each process locks its own byte of that block. A lock on any byte outside the block is another run's.
The system drops the locks of a process that ends, however it ends, so none is ever stale.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from torchdec._utils.errors import InputError
from torchdec._utils.limits import MAX_AGENTS
from torchdec._utils.writing import writing

_NAME = ".torchdec.lock"
_RUNS = 2**40
_ENTRANCE = 0  # the byte that is held while a process enters or leaves


@contextlib.contextmanager
def owning(folder: Path, run: int, rank: int) -> Iterator[None]:
    """Hold the folder for one process of a run. If that makes the folder and leaves it empty, it is removed again."""
    made = list(itertools.takewhile(lambda each: not each.exists(), (folder, *folder.parents)))
    with contextlib.ExitStack() as stack:
        for each in reversed(made):
            stack.callback(_remove_if_empty, each)
        with writing(folder):
            stack.enter_context(_locked(folder / _NAME, (1 + run % _RUNS) * MAX_AGENTS, rank))
        yield


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


if sys.platform == "win32":

    @contextlib.contextmanager
    def _locked(path: Path, block: int, rank: int) -> Iterator[None]:
        yield

else:
    import fcntl

    @contextlib.contextmanager
    def _locked(path: Path, block: int, rank: int) -> Iterator[None]:
        descriptor = _enter(path)
        try:
            before, after = (1, block - 1), (block + MAX_AGENTS, 0)  # a start and a length, of which 0 is endless
            if not all(_take(descriptor, *span) for span in (before, after, (block + rank, 1))):
                raise InputError(f"{path.parent} is in use by a run that is still going; stop it, or set another out")
            for start, length in (before, after, (_ENTRANCE, 1)):
                _set(descriptor, fcntl.LOCK_UN, start, length)
            yield
        finally:
            with contextlib.suppress(OSError):
                _set(descriptor, fcntl.LOCK_UN, 1, 0)
                _set(descriptor, fcntl.LOCK_EX, _ENTRANCE, 1)
                if _take(descriptor, 1, 0) and _is_open_as(path, descriptor):  # the last to leave
                    path.unlink()
            os.close(descriptor)

    def _enter(path: Path) -> int:
        """Open the file and lock its entrance. Whoever leaves last may remove it meanwhile, with the folder."""
        while True:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            except FileNotFoundError:
                if path.parent.exists():
                    raise
                continue
            _set(descriptor, fcntl.LOCK_EX, _ENTRANCE, 1)
            if _is_open_as(path, descriptor):
                return descriptor
            os.close(descriptor)

    def _is_open_as(path: Path, descriptor: int) -> bool:
        try:
            return os.path.samestat(path.stat(), os.fstat(descriptor))
        except FileNotFoundError:
            return False

    def _take(descriptor: int, start: int, length: int) -> bool:
        """False if another process has locked any of these bytes."""
        try:
            _set(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, start, length)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _set(descriptor: int, lock: int, start: int, length: int) -> None:
        try:
            fcntl.lockf(descriptor, lock, length, start)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):  # a file system without locks
                raise
