"""What the processes of one torchrun launch share on a host, also across its restarts."""

from __future__ import annotations

import os
from pathlib import Path


def under_torchrun() -> bool:
    return "RANK" in os.environ and "WORLD_SIZE" in os.environ


def leads_host() -> bool:
    """Whether this is the first process on its host."""
    return os.environ.get("LOCAL_RANK", os.environ.get("RANK", "0")) == "0"


def attempt_folder() -> Path | None:
    """torchrun's folder for the current attempt. Its parent lasts for the whole launch, and no longer."""
    error_file = os.environ.get("TORCHELASTIC_ERROR_FILE")
    folder = Path(error_file).parent.parent if error_file else None
    return folder if folder and folder.name.startswith("attempt_") and folder.is_dir() else None


def remember(name: str, value: str) -> None:
    """Leave a note for later attempts of this launch."""
    if (folder := attempt_folder()) is not None and leads_host():
        partial = folder / f"torchdec-{name}"
        partial.write_text(value, encoding="utf-8")
        partial.replace(folder.parent / partial.name)


def recall(name: str) -> str | None:
    folder = attempt_folder()
    note = None if folder is None else folder.parent / f"torchdec-{name}"
    return note.read_text(encoding="utf-8") if note is not None and note.exists() else None
