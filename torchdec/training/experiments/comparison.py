"""Running an experiment: each curve of each panel for each seed, then one figure of them all."""

from __future__ import annotations

import copy
import functools
import math
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchdec._utils.errors import InputError, integer, number, switch
from torchdec._utils.writing import check_replaceable
from torchdec.training._run import processes, run, session_of
from torchdec.training.config.settings import Config, input_files
from torchdec.training.experiments import grid, summary
from torchdec.training.reports.console import Display
from torchdec.training.reports.curves import Curve, Run
from torchdec.training.reports.plots import TAU, check_choices, plot
from torchdec.training.reports.records import error_name
from torchdec.training.storage.folder import claimed, holds_run, stored_result

Compose = Callable[[list[str]], Config]

_FORMATS = ("png", "pdf", "svg")
_MOST_SEEDS = 1000
_SUMMARY = "summary.csv"
_STEP_SIZES = ("algorithm.lr", "optimizer.lr")


def compare(config: Config, path: Path, overrides: Sequence[str], compose: Compose) -> bool:
    """Run each curve of each panel into a folder of its own, and write the figure and summary.csv.

    The user's `overrides` hold for every run. If they name an algorithm, it replaces the curves.
    Returns False only if every run diverged: that some do is often the experiment's point.
    """
    plan, leads = config.comparison, processes(config).rank == 0
    if not isinstance(plan, Mapping) or not isinstance(plan.get("panels"), dict):
        raise InputError("comparison needs `panels`, each with `settings` and perhaps `curves` of its own")
    tau = number("comparison.tau", plan.get("tau", TAU), least=0)
    metric, axes = plan.get("metric"), plan.get("axes")
    check_choices(metric, axes)
    seeds = integer("comparison.seeds", plan.get("seeds", 1), most=_MOST_SEEDS)
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    tunes = switch("comparison.tune", plan.get("tune", False)) and typed.isdisjoint(_STEP_SIZES)
    # All of them first, so that a bad override fails before any run.
    configs = {}
    for title, panel in plan["panels"].items():
        curves = None if "algorithm" in typed else panel.get("curves") or plan.get("curves")
        for label, own in (curves or {config.algorithm["name"]: ""}).items():
            also = (panel.get("also") or {}).get(label, "")
            settings = shlex.split(f"{panel.get('settings', '')} {own} {also}")
            configs[title, label] = compose([*settings, *overrides])
    display = Display(not leads)
    figures = [path / f"figure.{kind}" for kind in _FORMATS]
    with claimed(path, session_of(config), {}):
        with processes(config).refusing_together():
            has_begun = any(holds_run(path / _slug(title) / _slug(label)) for title, label in configs)
            inputs = {file for each in configs.values() for file in input_files(each)}
            for file in (path / _SUMMARY, *figures):
                check_replaceable(file, lambda _: has_begun, inputs)
        panels, statuses = _curves(configs, path, seeds, tunes, display)
        if leads:
            summary.write(panels, path / _SUMMARY)
            priced = panels if "cost" in (axes or ()) else {}
            notes = {title: summary.cheapest(curves) for title, curves in priced.items()}
            plot(panels, figures, metric=metric, axes=axes, tau=tau, notes=notes)
            for title, note in notes.items():
                display.say(f"{title} | {note or 'no curve reached tol'}")
            display.say(f"drew {figures[0]}, also as PDF and SVG; the numbers are in {path / _SUMMARY}")
    return statuses != {"diverged"}


def _curves(
    configs: Mapping[tuple[str, str], Config], path: Path, seeds: int, tunes: bool, display: Display
) -> tuple[dict[str, dict[str, Curve]], set[str]]:
    """Run them all. Returns each panel's curves, on the first process, and how the runs have ended."""
    statuses = set()
    train = functools.partial(run, quiet=True, loaded={})
    panels: dict[str, dict[str, Curve]] = {title: {} for title, _ in configs}
    for (title, label), each in configs.items():
        first = path / _slug(title) / _slug(label)
        repeats = [replace(copy.deepcopy(each), seed=each.seed + k) for k in range(seeds)]
        if tunes:
            repeats = grid.tuned(repeats, first, train)
        folders = [first, *(Path(f"{first}_seed={repeat.seed}") for repeat in repeats[1:])]
        for repeat, folder in zip(repeats, folders, strict=True):
            result = _result(repeat, folder, train)
            statuses.add(result["status"])
            seed = f", seed {repeat.seed}" if seeds > 1 else ""
            display.say(f"{title} | {label}{seed}: {_outcome(result)}")
        if processes(each).rank == 0:
            panels[title][label] = Curve.of([Run(folder) for folder in folders])
    return panels, statuses


def _result(config: Config, folder: Path, train: grid.Train) -> dict[str, Any]:
    """Run or resume. A diverged run has no checkpoint to go on from, so its result stands."""
    members = processes(config)
    if config.resume and not any(members.gather((folder / "config.yaml").exists())):
        config = replace(config, resume=False)
    stored = members.decide(lambda: stored_result(folder)) if config.resume else {}
    return stored if stored.get("status") == "diverged" else train(config, folder)


def _outcome(result: dict[str, Any]) -> str:
    name = error_name(result)
    error = math.inf if result[name] is None else result[name]
    rate = "" if result["lr"] is None else f" at lr={result['lr']:.3g}"
    return (
        f"{result['status']} after {result['steps']:,} steps, {result['rounds']:,} rounds and "
        f"{result['gradient_evaluations']:,} gradient evaluations; {name} {error:.2g}{rate}"
    )


def _slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", text).strip("_").lower()
