"""Notes in which an agent tells `torchdec-run` how it stands. Without that command none is kept."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

LAUNCH_VARIABLE = "TORCHDEC_LAUNCH"


class GroupNote(NamedTuple):
    """The last group that an agent has entered, and when by the host's monotonic clock."""

    entered: float
    members: list[int]
    patience: float


class Notes:
    """Those of one agent's present incarnation."""

    def __init__(self, folder: Path, agent: int | str) -> None:
        self.group_file = folder / f"agent-{agent}.group"
        self.failure_file = folder / f"agent-{agent}.failure"

    def group(self) -> GroupNote | None:
        with contextlib.suppress(FileNotFoundError):
            return GroupNote(*json.loads(self.group_file.read_bytes()))
        return None

    def clear(self) -> None:
        self.group_file.unlink(missing_ok=True)
        self.failure_file.unlink(missing_ok=True)


def launch_folder() -> Path | None:
    folder = os.environ.get(LAUNCH_VARIABLE)
    return Path(folder) if folder else None


def note_group(members: Sequence[int], patience: float) -> None:
    if notes := _own_notes():
        with contextlib.suppress(OSError):
            draft = notes.group_file.with_suffix(".draft")
            draft.write_text(json.dumps(GroupNote(time.monotonic(), list(members), patience)), "utf-8")
            draft.replace(notes.group_file)


def note_lasting_failure() -> None:
    """Say that a restart would end in the same error."""
    if notes := _own_notes():
        with contextlib.suppress(OSError):
            notes.failure_file.touch()


def _own_notes() -> Notes | None:
    folder = launch_folder()
    return None if folder is None else Notes(folder, os.environ.get("TORCHDEC_AGENT", ""))
