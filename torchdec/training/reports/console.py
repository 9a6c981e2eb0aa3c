"""What a run shows in the terminal."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from torchdec._utils.errors import listed
from torchdec._utils.text import as_text, shown
from torchdec.training.reports.records import COLUMNS, error_name
from torchdec.training.reports.tables import shown_table, title, withheld_scores
from torchdec.training.tasks.findings import Findings
from torchdec.training.tasks.scores import SCORES
from torchdec.training.tasks.shards import Shards

_SECONDS_BETWEEN_LINES = 10
_MOST_TERMS = 40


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
        encoding = self._console.encoding
        self._console.print(text.encode(encoding, "backslashreplace").decode(encoding))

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

    def summary(self, result: Mapping[str, Any]) -> None:
        self.say(f"{result['status']} after {result['steps']:,} steps")
        for name in (*COLUMNS[1:8], *SCORES, *COLUMNS[8:]):
            if isinstance(value := result[name], int | float):
                form = "," if isinstance(value, int) else ".12g" if name == "objective" else ".4g"
                self.say(f"  {title(name):<21} {value:{form}}")
        if waited := {each["agent"]: each["waited_seconds"] for each in result["waits"] or ()}:
            least = min(waited, key=waited.__getitem__)
            span = f"{waited[least]:.1f} to {max(waited.values()):.1f} s, {listed([least])} least"
            self.say(f"  {'waited for others':<22}{span}")

    def findings(self, found: Findings, shards: Shards, is_weighted: bool) -> None:
        if len(found.scores.counts) == 2:
            labels = (shown(as_text(label)) for label in shards.classes or ())
            counts = dict(zip(labels, found.scores.counts, strict=True))
            tally = " and ".join(f"{right:,} of the {rows:,} with {label}" for label, (rows, right) in counts.items())
            (rare, right), (common, _) = sorted(found.scores.counts)
            if 2 * right < rare < common / 3 and not is_weighted:
                tally += "; class_weight=balanced finds more of the rare class"
            self.say(f"of the {'test' if found.rows == 'test' else 'training'} rows, it finds {tally}")
        if found.is_withheld:
            self.say(withheld_scores(found))
        if table := found.coefficients:
            if shards.details.treatments and not table.classes and len(table.terms) <= _MOST_TERMS:
                if shards.classes:
                    first, second = (shown(as_text(label)) for label in shards.classes)
                    self.say(f"coefficients for {second} against {first} (data.positive chooses):")
                titles, lines = shown_table(table, range(len(table.terms)))
                widths = [max(map(len, column)) for column in zip(titles, *lines, strict=True)]
                for term, *cells in (titles, *lines):
                    self.say("  ".join(["", term.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
            if found.is_study:
                self.say(f"coefficients.csv has {table.note}")

    def saved(self, result: Mapping[str, Any], folder: Path, has_report: bool) -> None:
        if result["status"] == "incomplete":
            self.say(result["reason"])
        elif result["missing_agents"]:
            self.say(f"the model lacks the data of {listed(result['missing_agents'])}")
        report = f"open {folder / 'report.html'}, or " if has_report else ""
        self.say(f"saved in {folder}; {report}for the curves: tensorboard --logdir {folder}")


def listing(values: Mapping[str, object]) -> str:
    return ", ".join(f"{k}={v:{'.5g' if isinstance(v, float) else ''}}" for k, v in values.items())
