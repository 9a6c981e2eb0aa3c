"""What the processes of one launch by torchrun or torchdec-run share on a host, also across its restarts."""

from __future__ import annotations

import os
from pathlib import Path

from torchdec._utils.launcher_notes import launch_folder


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
    if (folder := _notes()) is not None:
        partial = folder / f"torchdec-{name}.{os.getpid()}"
        partial.write_text(value, encoding="utf-8")
        partial.replace(folder / f"torchdec-{name}")


def recall(name: str) -> str | None:
    folder = _notes()
    note = None if folder is None else folder / f"torchdec-{name}"
    return note.read_text(encoding="utf-8") if note is not None and note.exists() else None


def _notes() -> Path | None:
    attempt = attempt_folder()
    return launch_folder() if attempt is None else attempt.parent
