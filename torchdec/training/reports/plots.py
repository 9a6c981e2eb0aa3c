"""Figures that compare run folders."""

from __future__ import annotations

import csv
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import OmegaConf

from torchdec._errors import InputError, one_of
from torchdec.training.config.settings import AUTO, flattened
from torchdec.training.reports.records import AXES, CURVES
from torchdec.training.storage.files import writing

X_AXES = ("step", *AXES, "train_seconds", "cost")
DEFAULT_AXES = ("step", "gradient_evaluations", "rounds")
_FLOOR = 1e-16
_LONGEST_LABEL = 70


def find_runs(paths: Iterable[Path]) -> dict[str, Path]:
    """The run folders at or below these paths, each named by the settings that set it apart, or by its path."""
    folders: list[Path] = []
    for path in paths:
        found = sorted(file.parent.resolve() for file in path.rglob("metrics.csv"))
        if not found:
            raise InputError(f"{path} holds no run: there is no metrics.csv in it or below it")
        folders += found
    root = os.path.commonpath([folder.parent for folder in folders])
    folders = list(dict.fromkeys(folders))
    labels = _differences([_settings(folder) for folder in folders])
    if len(set(labels)) < len(labels) or not all(0 < len(label) <= _LONGEST_LABEL for label in labels):
        labels = [str(folder.relative_to(root)) for folder in folders]
    return dict(zip(labels, folders, strict=True))


def _settings(folder: Path) -> dict[str, str]:
    """What the user set for a run, with each group's option under the group's name; nothing if it is unreadable."""
    try:
        stored = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
        flat = flattened(cast(dict[str, Any], stored))
        result = folder / "result.json"
        chosen = json.loads(result.read_text(encoding="utf-8"))["chosen"] if result.exists() else {}
    except Exception:  # the labels then come from the paths
        return {}
    options = {key.removesuffix("._target_"): str(flat[key]).split(".")[-1] for key in flat if key.endswith("_target_")}
    options["algorithm"] = str(flat.get("algorithm.name"))
    left_out = {"algorithm.name", "out", "resume", "checkpoint_every", "eval_every", "timeout", "steps", "tol"}
    keys = {key: str(value) for key, value in flat.items() if key not in left_out and not key.endswith("_target_")}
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


def plot(
    panels: Mapping[str, Mapping[str, Path]],
    out: Path,
    *,
    metric: str | None = None,
    axes: Sequence[str] = DEFAULT_AXES,
    tau: float = 250.0,
) -> None:
    """Draw a row for each panel and a column for each axis, with a curve for each of the panel's runs.

    The axis "cost" is an agent's gradient evaluations plus `tau` for each round.
    """
    from matplotlib.figure import Figure

    tables = {title: {label: _read(path, tau) for label, path in runs.items()} for title, runs in panels.items()}
    every = [table for runs in tables.values() for table in runs.values()]
    if metric is None:
        metric = "suboptimality" if all(np.isfinite(t["suboptimality"]).any() for t in every) else "objective"
    one_of("the metric", metric, CURVES)
    if not any(np.isfinite(table[metric]).any() for table in every):
        raise InputError(f"none of the runs has {metric}")
    labels = list(dict.fromkeys(label for runs in tables.values() for label in runs))
    figure = Figure(figsize=(4.4 * len(axes), 3.0 * len(panels) + 0.4), layout="constrained")
    grid = figure.subplots(len(panels), len(axes), squeeze=False, sharey="row")
    for row, (title, runs) in zip(grid, tables.items(), strict=True):
        for chart, axis in zip(row, axes, strict=True):
            _draw(chart, runs, labels, metric, one_of("an axis", axis, X_AXES))
            chart.set_xlabel(f"gradient evaluations an agent + {tau:g} · rounds" if axis == "cost" else _words(axis))
        row[0].set_ylabel(_words(metric))
        row[0].set_title(_literal(title), loc="left", fontsize=10, fontweight="bold")
    lines = {line.get_label(): line for row in grid for line in row[0].get_lines()}
    columns = max(1, min(len(lines), 38 * len(axes) // (max(map(len, lines)) + 6)))
    figure.legend(lines.values(), map(_literal, lines), loc="outside lower center", ncols=columns, frameon=False)
    if out.suffix[1:] not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{out} must end in a picture format, such as .png, .pdf or .svg")
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(out, dpi=90)


def _draw(chart: Any, runs: Mapping[str, dict[str, np.ndarray]], labels: list[str], metric: str, axis: str) -> None:
    logarithmic = metric in ("objective", "suboptimality", "distance", "consensus_error")
    for label, table in runs.items():
        k, y = labels.index(label), table[metric]
        if metric == "consensus_error":
            y = np.where(y > 0, y, np.nan)
        style = ("-", "--", "-.", ":")[(k + k // 10) % 4]
        chart.plot(table[axis], np.maximum(y, _FLOOR) if logarithmic else y, style, color=f"C{k % 10}", label=label)
    if logarithmic:
        chart.set_yscale("log")
    starts = [table[metric][0] for table in runs.values() if table[metric][0] > 0]
    if metric in ("suboptimality", "distance") and starts:  # a diverging run must not flatten the others
        lowest = min(np.nanmin(table[metric], initial=np.inf) for table in runs.values())
        chart.set_ylim(max(lowest, _FLOOR) / 3, 10 * max(starts))
    ends = [table[axis][-1] for table in runs.values() if table[axis][-1] > 0]
    if ends and max(ends) > 30 * min(ends):  # nor a slow run the fast ones
        chart.set_xscale("log", nonpositive="mask")
    else:
        chart.ticklabel_format(axis="x", scilimits=(0, 4))
    chart.grid(alpha=0.3)


def _read(folder: Path, tau: float) -> dict[str, np.ndarray]:
    try:
        with (folder / "metrics.csv").open(newline="", encoding="utf-8-sig") as file:
            rows = [row for row in csv.DictReader(file) if row["train_seconds"]]  # a live run's last may be cut
        table = {name: np.array([float(row[name] or "nan") for row in rows]) for name in (*CURVES, *X_AXES[:-1])}
        result = folder / "result.json"
        agents = json.loads(result.read_text(encoding="utf-8"))["agents"] if result.exists() else np.nan
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{folder} is not a readable run: {error!r}") from error
    if not rows:
        raise InputError(f"{folder / 'metrics.csv'} has no rows yet")
    return {**table, "cost": table["gradient_evaluations"] / agents + tau * table["rounds"]}


def _literal(text: str) -> str:
    """Matplotlib reads mathematics between dollars, leaves out a label that begins with _, and cannot write bytes."""
    text = text.encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _words(name: str) -> str:
    return "steps" if name == "step" else name.replace("_", " ")
