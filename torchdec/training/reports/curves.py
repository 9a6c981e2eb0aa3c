"""Finding run folders, and reading them as curves. Runs that differ only in their seed make one curve."""

from __future__ import annotations

import csv
import json
import math
import os
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import OmegaConf

from torchdec._errors import InputError
from torchdec.training.config.settings import AUTO, flattened
from torchdec.training.reports.records import AXES, CURVES

Table = dict[str, np.ndarray]

_LONGEST_LABEL = 70
_NOT_IN_LABELS = {"algorithm.name", "out", "resume", "checkpoint_every", "eval_every", "timeout", "steps", "tol"}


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
        found = sorted(file.parent.resolve() for file in path.rglob("metrics.csv"))
        if not found:
            raise InputError(f"{path} holds no run: there is no metrics.csv in it or below it")
        folders += found
    root = os.path.commonpath([folder.parent for folder in folders])
    groups: list[tuple[dict[str, str], dict[str | None, Path]]] = []  # the settings, and the folder of each seed
    for folder in dict.fromkeys(folders):
        settings = _settings(folder)
        seed = settings.pop("seed", None)
        seeds = next((seeds for theirs, seeds in groups if theirs == settings and seed not in seeds), None)
        if seeds is None:
            groups.append((settings, seeds := {}))
        seeds[seed] = folder
    runs = [list(seeds.values()) for _, seeds in groups]
    labels = _differences([settings for settings, _ in groups])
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


def _result(folder: Path) -> dict[str, Any]:
    """Nothing while the run goes on."""
    path = folder / "result.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _settings(folder: Path) -> dict[str, str]:
    """What the user set for a run, with each group's option under the group's name; nothing if it is unreadable."""
    flat = _stored(folder)
    try:
        chosen = list(_result(folder).get("chosen", ()))
    except (OSError, ValueError, AttributeError, TypeError):
        return {}
    options = {key.removesuffix("._target_"): str(flat[key]).split(".")[-1] for key in flat if key.endswith("_target_")}
    if flat:
        options["algorithm"] = str(flat.get("algorithm.name"))
    keys = {key: str(flat[key]) for key in flat if key not in _NOT_IN_LABELS and not key.endswith("_target_")}
    return options | keys | {f"algorithm.{name}": AUTO for name in chosen}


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
        result = _result(folder)
        agents = result["agents"] if result else np.nan
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{folder} is not a readable run: {error!r}") from error
    if not rows:
        raise InputError(f"{folder / 'metrics.csv'} has no rows yet")
    return {**table, "gradients_an_agent": table["gradient_evaluations"] / agents}
