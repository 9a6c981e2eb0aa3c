"""Finding a data set's files under the data root, and downloading those that are not there."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

from torchdec._errors import InputError
from torchdec._text import PathLike, check_size

TIMEOUT = 20.0  # seconds of silence after which a download is given up


def data_root(root: PathLike | None) -> Path:
    """`root`, or else the folder in TORCHDEC_DATA, or else ~/.cache/torchdec."""
    return Path(os.path.expanduser(str(root or os.environ.get("TORCHDEC_DATA") or "~/.cache/torchdec")))


def find(folder: Path, names: Iterable[str]) -> Path | None:
    """The first file in `folder` that has one of these names, packed or not."""
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz", ".bz2", ".xz"))
    return next(filter(os.path.isfile, paths), None)


def download(urls: list[str], target: Path, check: Callable[[Path], object]) -> Path:
    """Fetch `target` from the first address that serves a file which `check` does not refuse.

    The file appears whole or not at all, so any number of processes may do this at once.
    """
    import http.client
    import urllib.request

    partial = target.with_name(f".{uuid.uuid4().hex}.{target.name}")
    for url in urls:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file, urllib.request.urlopen(url, timeout=TIMEOUT) as response:
                while file.write(response.read(2**20)):
                    check_size(url, file.tell())
                if response.length:
                    raise ConnectionError("the transfer was cut short")
            check(partial)
            return partial.replace(target)
        except InputError:
            cause = "the server sent another file"
        except (OSError, http.client.HTTPException) as error:
            cause = str(getattr(error, "reason", None) or getattr(error, "strerror", None) or error)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
    if os.path.isfile(target):  # another process had more luck
        return target
    raise InputError(
        f"{target.name} is not in {target.parent} and could not be downloaded there ({cause}).\n"
        f"Save {urls[-1]} as {target}, or set data.root or TORCHDEC_DATA to the folder that has it."
    )
