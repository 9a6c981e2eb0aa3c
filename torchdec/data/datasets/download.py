"""Finding a data set's files under the data root, and downloading those that are not there."""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike, check_size

TIMEOUT = 20.0  # seconds of silence after which a download is given up
PAUSES = (1.0, 4.0)  # seconds before each further try
_SECONDS_BETWEEN_LINES = 10


def data_root(root: PathLike | None) -> Path:
    """`root`, or else the folder in TORCHDEC_DATA, or else ~/.cache/torchdec."""
    folder = root or os.environ.get("TORCHDEC_DATA") or "~/.cache/torchdec"
    return Path(os.path.expanduser(str(folder)))


def find(folder: Path, names: Iterable[str]) -> Path | None:
    """The first file in `folder` that has one of these names, packed or not."""
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz", ".bz2", ".xz"))
    return next(filter(os.path.isfile, paths), None)


def download(urls: list[str], target: Path, check: Callable[[Path], object]) -> Path:
    """Fetch `target` from the first address that serves a file which `check` does not refuse.

    One process fetches while those that share the folder wait. The file appears only when whole.
    """
    with _alone_in(target.parent):
        cause = None if os.path.isfile(target) else _fetch_any(urls, target, check)
    if os.path.isfile(target):
        return target
    raise InputError(
        f"{target.name} is not in {target.parent} and could not be downloaded there ({cause}).\n"
        f"Save {urls[-1]} as {target}, or set data.root or TORCHDEC_DATA to the folder that has it."
    )


def _fetch_any(urls: list[str], target: Path, check: Callable[[Path], object]) -> str | None:
    """Why it failed, if it did. Addresses whose failure may pass are tried again."""
    import http.client
    import urllib.error

    partial, cause = target.with_name(f".{uuid.uuid4().hex}.{target.name}"), None
    for pause in (0.0, *PAUSES):
        time.sleep(pause if urls else 0.0)
        trying, urls = urls, []
        for url in trying:
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                _fetch(url, partial, target.name)
                check(partial)
                partial.replace(target)
                return None
            except InputError:
                cause = "the server sent another file"
            except (OSError, http.client.HTTPException) as error:
                reason = getattr(error, "reason", None) or error
                cause = str(getattr(reason, "strerror", None) or reason)
                is_busy = isinstance(error, urllib.error.HTTPError) and (error.code >= 500 or error.code == 429)
                if is_busy or isinstance(reason, ConnectionError | TimeoutError | http.client.HTTPException):
                    urls.append(url)
            finally:
                with contextlib.suppress(OSError):
                    partial.unlink()
    return cause


def _fetch(url: str, path: Path, name: str) -> None:
    import urllib.request

    with path.open("wb") as file, urllib.request.urlopen(url, timeout=TIMEOUT) as response:
        total, in_terminal = f" of {response.length / 1e6:.1f}" if response.length else "", sys.stderr.isatty()
        shown = time.monotonic()
        print(f"downloading {url}", file=sys.stderr, flush=True)
        while file.write(response.read1(2**20)):
            check_size(url, file.tell())
            if time.monotonic() > shown + (0.2 if in_terminal else _SECONDS_BETWEEN_LINES):
                shown, line = time.monotonic(), f"{name}: {file.tell() / 1e6:.1f}{total} MB"
                print(line, end="\r" if in_terminal else "\n", file=sys.stderr, flush=True)
        if response.length:
            raise ConnectionError("the transfer was cut short")
        print(f"{name}: {file.tell() / 1e6:.1f} MB, complete" + " " * 8 * in_terminal, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """A lock that ends with its holder. Where there is none, each process fetches for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
