"""Finding run folders, and reading them as curves. Runs that differ only in their seed make one curve."""

from __future__ import annotations

import csv
import math
import os
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from omegaconf import OmegaConf

from torchdec._utils.errors import InputError
from torchdec.training.config.settings import AUTO, flattened
from torchdec.training.reports.records import AXES, CURVES
from torchdec.training.storage.folder import stored_result

Table = dict[str, np.ndarray]

#: Ends the name of a folder that is about to be removed.
TRIAL = ".trial"
_LONGEST_LABEL = 70
_NOT_IN_LABELS = {
    *("algorithm.name", "data.root", "out", "resume"),
    *("checkpoint_every", "eval_every", "timeout", "steps", "tol"),
}


@dataclass
class Curve:
    """Attributes:
    runs: The columns of metrics.csv, for each seed.
    method, lr, tol: The first run's settings, where they are known.
    """

    runs: list[Table]
    method: str | None = None
    lr: float | None = None
    tol: float | None = None

    @classmethod
    def read(cls, folders: Sequence[Path]) -> Curve:
        stored = _stored(folders[0])
        runs = [_table(folder) for folder in folders]
        return cls(runs, stored.get("algorithm.name"), stored.get("algorithm.lr"), stored.get("tol"))

    def spent(self, axis: str) -> float | None:
        """The median over the seeds of `axis`, at the first suboptimality below `tol`. None if that is never."""
        reached = [run[axis][run["suboptimality"] < (self.tol or -math.inf)] for run in self.runs]
        median = statistics.median(float(values[0]) if len(values) else math.inf for values in reached)
        return median if math.isfinite(median) else None

    def last_error(self) -> float:
        """The median of the last suboptimality, or of the last objective where no optimum is known."""
        name = "suboptimality" if np.isfinite(self.runs[0]["suboptimality"]).any() else "objective"
        return statistics.median(math.inf if math.isnan(run[name][-1]) else float(run[name][-1]) for run in self.runs)


def find_curves(paths: Iterable[Path]) -> dict[str, Curve]:
    """The runs at or below these paths, each curve named by the settings that set it apart, or by its path."""
    folders: list[Path] = []
    for path in paths:
        files = (file for file in path.rglob("metrics.csv") if not file.parent.name.endswith(TRIAL))
        found = sorted(file.parent.resolve() for file in files)
        if not found:
            raise InputError(f"{path} holds no run: there is no metrics.csv in it or below it")
        folders += found
    root = os.path.commonpath([folder.parent for folder in folders])
    groups: list[list[_Run]] = []
    for run in map(_Run.read, dict.fromkeys(folders)):
        group = next((group for group in groups if all(run.repeats(other) for other in group)), None)
        if group is None:
            groups.append(group := [])
        group.append(run)
    runs = [[run.folder for run in group] for group in groups]
    labels = _differences([group[0].typed for group in groups])
    if len(set(labels)) < len(labels) or not all(0 < len(label) <= _LONGEST_LABEL for label in labels):
        labels = [str(each[0].relative_to(root)) for each in runs]
        if len(runs) == 1 < len(runs[0]):  # the first seed's folder would misname them all
            labels = [Path(root).name or root]
    return {label: Curve.read(each) for label, each in zip(labels, runs, strict=True)}


def _stored(folder: Path) -> dict[str, Any]:
    """A run's flat config.yaml; nothing if it is unreadable, since curves can be drawn without it."""
    try:
        return flattened(cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))))
    except Exception:
        return {}


class _Run(NamedTuple):
    """Attributes:
    used: The settings but the seed, with each group's option under the group's name; nothing if they are unreadable.
    typed: The same, with `auto` in place of what was chosen, which is known once the run has ended.
    """

    folder: Path
    seed: str | None
    used: dict[str, str]
    typed: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> _Run:
        flat = _stored(folder)
        chosen = stored_result(folder).get("chosen", ())
        used = {
            key.removesuffix("._target_"): str(flat[key]).split(".")[-1] for key in flat if key.endswith("_target_")
        }
        if flat:
            used["algorithm"] = str(flat.get("algorithm.name"))
        used |= {key: str(flat[key]) for key in flat if key not in _NOT_IN_LABELS and not key.endswith("_target_")}
        return cls(folder, used.pop("seed", None), used, used | {f"algorithm.{name}": AUTO for name in chosen})

    def repeats(self, other: _Run) -> bool:
        return self.seed != other.seed and (self.used == other.used or self.typed == other.typed)


def _differences(runs: Sequence[dict[str, str]]) -> list[str]:
    """For each run, the fewest settings, from the most general on, that tell it from the others."""
    labels = [""] * len(runs)
    for key in dict.fromkeys(key for run in runs for key in run):
        longer = [
            f"{label} {key}={run[key]}".strip() if key in run else label
            for label, run in zip(labels, runs, strict=True)
        ]
        if len(set(longer)) > len(set(labels)):
            labels = longer
    return labels


def _table(folder: Path) -> Table:
    try:
        with (folder / "metrics.csv").open(newline="", encoding="utf-8-sig") as file:
            rows = [row for row in csv.DictReader(file) if row["train_seconds"]]  # a live run's last may be cut
        names = ("step", *CURVES, *AXES, "train_seconds")
        table = {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{folder} is not a readable run: {error!r}") from error
    if not rows:
        raise InputError(f"{folder / 'metrics.csv'} has no rows yet")
    agents = stored_result(folder).get("agents", np.nan)
    return {**table, "gradients_an_agent": table["gradient_evaluations"] / agents}
