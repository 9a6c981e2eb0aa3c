"""Reading run folders as curves. Runs that differ only in their seed make one curve."""

from __future__ import annotations

import csv
import math
import os
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.stored import load_config
from torchdec.training.config.settings import AUTO, flattened
from torchdec.training.reports.records import AXES, CURVES
from torchdec.training.storage.folder import stored_result

Table = dict[str, np.ndarray]

TRIAL = ".trial"  # ends the name of a folder that is about to be removed
_LONGEST_LABEL = 70
_NOT_IN_LABELS = {
    *("algorithm.name", "data.root", "out", "resume", "seed"),
    *("checkpoint_every", "eval_every", "timeout", "steps", "tol"),
}


class Run:
    """A run's folder, read once.

    Attributes:
        config: The flat config.yaml, or nothing if it is unreadable: a curve needs none.
        used: The settings that can go in a label, with each group's option under the group's name.
        typed: The same, with `auto` in place of what was chosen, which result.json tells.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, result = folder, stored_result(folder)
        self.table = _table(folder, result.get("agents", np.nan))
        self.loss_unit = result.get("loss_unit", 1.0)
        try:
            self.config = flat = flattened(load_config(folder / "config.yaml"))
        except InputError:
            self.config = flat = {}
        targets = [key for key in flat if key.endswith("_target_")]
        used = {key.removesuffix("._target_"): str(flat[key]).split(".")[-1] for key in targets}
        if flat:
            used["algorithm"] = str(flat.get("algorithm.name"))
        self.used = used | {k: str(flat[k]) for k in flat if k not in {*_NOT_IN_LABELS, *targets}}
        self.typed = self.used | {f"algorithm.{name}": AUTO for name in result.get("chosen", ())}

    def repeats(self, other: Run) -> bool:
        is_alike = self.used == other.used or self.typed == other.typed
        return is_alike and self.config.get("seed") != other.config.get("seed")


@dataclass
class Curve:
    """The columns of metrics.csv for each seed, and the first run's settings if they are known."""

    runs: list[Table]
    method: str | None = None
    lr: float | None = None
    tol: float | None = None
    loss_units: Sequence[float] = ()

    @classmethod
    def of(cls, runs: Sequence[Run]) -> Curve:
        method, lr, tol = map(runs[0].config.get, ("algorithm.name", "algorithm.lr", "tol"))
        return cls([run.table for run in runs], method, lr, tol, [run.loss_unit for run in runs])

    def goals(self) -> list[float]:
        """For each seed, the suboptimality that `tol` stands for."""
        return [(self.tol or 0.0) * unit for unit in self.loss_units or [1.0] * len(self.runs)]

    def spent(self, axis: str) -> float | None:
        """The seeds' median of `axis` at the first suboptimality below `tol`, or None for never."""
        pairs = zip(self.runs, self.goals(), strict=True)
        reached = [run[axis][run["suboptimality"] < (goal or -math.inf)] for run, goal in pairs]
        median = statistics.median(float(each[0]) if len(each) else math.inf for each in reached)
        return median if math.isfinite(median) else None

    def last_error(self) -> float:
        """The median of the last suboptimality, or of the objective where no optimum is known."""
        name = "suboptimality" if np.isfinite(self.runs[0]["suboptimality"]).any() else "objective"
        errors = (float(run[name][-1]) for run in self.runs)
        return statistics.median(math.inf if math.isnan(error) else error for error in errors)


def find_curves(paths: Iterable[Path]) -> dict[str, Curve]:
    """The runs at or below these paths, named by the settings that set them apart, or by path."""
    folders: list[Path] = []
    for path in paths:
        found = [file.parent for file in path.rglob("metrics.csv") if file.parent.suffix != TRIAL]
        if not found:
            raise InputError(f"{path} holds no run: there is no metrics.csv in it or below it")
        folders += sorted(folder.resolve() for folder in found)
    root = os.path.commonpath([folder.parent for folder in folders])
    groups: list[list[Run]] = []
    for run in map(Run, dict.fromkeys(folders)):
        group = next((group for group in groups if all(map(run.repeats, group))), None)
        if group is None:
            groups.append(group := [])
        group.append(run)
    labels = _differences([group[0].typed for group in groups])
    if len(set(labels)) < len(labels) or not all(0 < len(x) <= _LONGEST_LABEL for x in labels):
        labels = [str(group[0].folder.relative_to(root)) for group in groups]
        if len(groups) == 1 < len(groups[0]):  # the first seed's folder would misname them all
            labels = [Path(root).name or root]
    return dict(zip(labels, map(Curve.of, groups), strict=True))


def _differences(runs: Sequence[dict[str, str]]) -> list[str]:
    """For each run, the fewest settings, from the most general on, that tell it from the others."""
    labels = [""] * len(runs)
    for key in dict.fromkeys(key for run in runs for key in run):
        words = [f"{key}={run[key]}" if key in run else "" for run in runs]
        longer = [f"{label} {word}".strip() for label, word in zip(labels, words, strict=True)]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return labels


def _table(folder: Path, agents: float) -> Table:
    try:
        with (folder / "metrics.csv").open(newline="", encoding="utf-8-sig") as file:
            # A live run's last line may be cut short.
            rows = [row for row in csv.DictReader(file) if row["train_seconds"]]
        names = ("step", *CURVES, *AXES, "train_seconds")
        table = {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{folder} is not a readable run: {error!r}") from error
    if not rows:
        raise InputError(f"{folder / 'metrics.csv'} has no rows yet")
    return {**table, "gradients_an_agent": table["gradient_evaluations"] / agents}
