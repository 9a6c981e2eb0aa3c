"""Running an experiment: each curve of each panel, for each seed, and then one figure of them all."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdec._utils.errors import InputError, integer, number, switch
from torchdec.training._run import processes, run
from torchdec.training.config.settings import Config
from torchdec.training.experiments import grid, summary
from torchdec.training.reports.console import Display
from torchdec.training.reports.curves import Curve
from torchdec.training.reports.plots import TAU, check_choices, plot
from torchdec.training.reports.records import error_name
from torchdec.training.storage.folder import stored_result

_FORMATS = ("png", "pdf", "svg")
_STEP_SIZES = ("algorithm.lr", "optimizer.lr")


def compare(config: Config, path: Path, overrides: Sequence[str], compose: Callable[[list[str]], Config]) -> bool:
    """Run each curve of each panel into a folder of its own, and write the figure and summary.csv.

    The user's `overrides` come last, and so hold for every run. If they name an algorithm, it takes the place
    of the curves. Returns False if every run diverged: that some do is often the experiment's point.
    """
    plan, leads = config.comparison, processes(config).rank == 0
    if not isinstance(plan, Mapping) or not isinstance(plan.get("panels"), dict):
        raise InputError("comparison needs `panels`, each with `settings` and perhaps `curves` of its own")
    metric, axes, tau = plan.get("metric"), plan.get("axes"), number("comparison.tau", plan.get("tau", TAU), least=0)
    check_choices(metric, axes)
    seeds = integer("comparison.seeds", plan.get("seeds", 1))
    typed = {override.lstrip("+").partition("=")[0] for override in overrides}
    tunes = switch("comparison.tune", plan.get("tune", False)) and typed.isdisjoint(_STEP_SIZES)
    # All of them first, so that a bad override fails before any run.
    configs = {
        (title, label): compose([*shlex.split(settings), *overrides])
        for title, panel in plan["panels"].items()
        for label, settings in _curves(plan, panel, config.algorithm["name"], "algorithm" in typed).items()
    }
    display, statuses = Display(not leads), set()
    train = functools.partial(run, quiet=True, loaded={})
    folders: dict[str, dict[str, list[Path]]] = {title: {} for title, _ in configs}
    for (title, label), each in configs.items():
        first = path / _slug(title) / _slug(label)
        repeats = [dataclasses.replace(copy.deepcopy(each), seed=each.seed + k) for k in range(seeds)]
        if tunes:
            repeats = grid.tuned(repeats, first, train)
        for repeat in repeats:
            folder = first if repeat is repeats[0] else first.with_name(f"{first.name}_seed={repeat.seed}")
            result = _result(repeat, folder, train)
            folders[title].setdefault(label, []).append(folder)
            statuses.add(result["status"])
            seed = f", seed {repeat.seed}" if seeds > 1 else ""
            display.say(f"{title} | {label}{seed}: {_outcome(result)}")
    if leads:
        panels = {title: {label: Curve.read(runs) for label, runs in row.items()} for title, row in folders.items()}
        summary.write(panels, path / "summary.csv")
        notes = {title: summary.cheapest(curves) for title, curves in panels.items()} if "cost" in (axes or ()) else {}
        plot(panels, [path / f"figure.{kind}" for kind in _FORMATS], metric=metric, axes=axes, tau=tau, notes=notes)
        for title, note in notes.items():
            display.say(f"{title} | {note or 'no curve reached tol'}")
        display.say(f"drew {path / 'figure.png'}, also as PDF and SVG; the numbers are in {path / 'summary.csv'}")
    return statuses != {"diverged"}


def _curves(plan: Mapping[str, Any], panel: Mapping[str, Any], algorithm: str, is_named: bool) -> dict[str, str]:
    """The overrides for each curve of a panel."""
    curves = None if is_named else panel.get("curves") or plan.get("curves")
    shared, also = panel.get("settings", ""), panel.get("also") or {}
    return {label: f"{shared} {own} {also.get(label, '')}" for label, own in (curves or {algorithm: ""}).items()}


def _result(config: Config, folder: Path, train: grid.Train) -> dict[str, Any]:
    """Run or resume. A run that has diverged has no checkpoint to go on from, so its result stands."""
    members = processes(config)
    if config.resume and not any(members.gather((folder / "config.yaml").exists())):
        config = dataclasses.replace(config, resume=False)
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
