"""Saving a figure. Each carries a mark, by which a command knows a file that it may replace."""

from __future__ import annotations

import io
import mmap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdec._utils.errors import InputError
from torchdec._utils.writing import check_replaceable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARK = "drawn by torchdec"
_MARKING: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": _MARK}},
    **{kind: {"metadata": {"Creator": _MARK}} for kind in ("pdf", "svg", "eps")},
    **{kind: {"pil_kwargs": {"comment": _MARK}} for kind in ("jpg", "jpeg")},
}


def check_figure(path: Path, inputs: Iterable[str] = ()) -> None:
    """Refuse a name of no known format, and a file that is not an earlier figure."""
    check_replaceable(path, _has_mark, inputs)
    if _kind(path) not in _MARKING:
        raise InputError(f"{path} must end in a picture format: {', '.join(f'.{kind}' for kind in _MARKING)}")


def save_figure(figure: Figure, path: Path) -> None:
    from matplotlib import rc_context

    with rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(content := io.BytesIO(), format=_kind(path), dpi=100, **_MARKING[_kind(path)])
    write_atomically(path, content.getvalue())


def _kind(path: Path) -> str:
    return path.suffix[1:].lower()


def _has_mark(path: Path) -> bool:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(_MARK.encode()) >= 0
