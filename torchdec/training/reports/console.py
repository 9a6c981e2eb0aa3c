"""What a run shows in the terminal."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from torchdec._utils.errors import listed
from torchdec.training.reports.records import COLUMNS, error_name
from torchdec.training.tasks.scores import SCORES

_SECONDS_BETWEEN_LINES = 10


class Display:
    """A progress bar in a terminal, and an occasional line in a log, unless it is `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._console = Console(quiet=quiet, highlight=False, markup=False, soft_wrap=True)
        self._quiet = quiet
        self._shown = time.monotonic()
        self._bar: Progress | None = None

    def mute(self, muted: bool) -> None:
        """Leave the display to another process, or take it over."""
        if muted:
            self.close()
        self._console.quiet = self._quiet or muted

    def say(self, text: str) -> None:
        self._console.print(text)

    def progress(self, step: int, steps: int, row: Mapping[str, float]) -> None:
        name, consensus = error_name(row), row["consensus_error"]
        self._show(step, steps, f"{name} {row[name]:.3g}, consensus error {consensus:.2g}")

    def evaluation(self, step: int, steps: int, share: float) -> None:
        self._show(step, steps, f"evaluating, {min(share, 1):.0%}")

    def _show(self, step: int, steps: int, note: str) -> None:
        terminal = self._console.is_terminal
        if time.monotonic() < self._shown + (0.2 if terminal else _SECONDS_BETWEEN_LINES):
            return
        self._shown = time.monotonic()
        if not terminal:
            self.say(f"step {step:,}: {note}")
            return
        if self._bar is None:
            columns = BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}"
            self._bar = Progress(*columns, console=self._console, auto_refresh=False, transient=True)
            self._bar.add_task(note, total=steps)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=step, description=note, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def summary(self, result: Mapping[str, Any], folder: Path) -> None:
        self.say(f"{result['status']} after {result['steps']:,} steps")
        for name in (*COLUMNS[1:8], *SCORES, *COLUMNS[8:]):
            if isinstance(value := result[name], int | float):
                form = "," if isinstance(value, int) else ".12g" if name == "objective" else ".4g"
                self.say(f"  {name.replace('_', ' ').replace('auc', 'AUC'):<22}{value:{form}}")
        if waited := {each["agent"]: each["waited_seconds"] for each in result["waits"] or ()}:
            least = min(waited, key=waited.__getitem__)
            span = f"{waited[least]:.1f} to {max(waited.values()):.1f} s, {listed([least])} least"
            self.say(f"  {'waited for others':<22}{span}")
        if result["missing_agents"]:
            self.say(f"the model lacks the data of {listed(result['missing_agents'])}")
        self.say(f"saved in {folder}; for the curves: tensorboard --logdir {folder}")


def listing(values: Mapping[str, object]) -> str:
    return ", ".join(f"{k}={v:{'.5g' if isinstance(v, float) else ''}}" for k, v in values.items())
