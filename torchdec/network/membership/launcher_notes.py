"""Notes that outlast an agent which `torchdec-run` has started, for that command and for the agent's successors."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

VARIABLE = "TORCHDEC_LAUNCH"


def launch_folder() -> Path | None:
    folder = os.environ.get(VARIABLE)
    return Path(folder) if folder else None


def tell_launcher(standing: str) -> None:
    """Say that this agent is "in" a group, is "out" and seeks one, or has come to a "final" error."""
    if (folder := launch_folder()) is not None:
        with contextlib.suppress(OSError):
            standing_file(folder, os.environ.get("TORCHDEC_AGENT", "")).write_text(standing, encoding="utf-8")


def standing_file(folder: Path, agent: int | str) -> Path:
    return folder / f"agent-{agent}"
