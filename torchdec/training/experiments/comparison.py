"""Running an experiment: each curve of each panel, for each seed, and then one figure of them all."""

from __future__ import annotations

import copy
import dataclasses
import functools
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdec._errors import InputError, integer, number, switch
from torchdec.training._run import processes, run
from torchdec.training.config.settings import Config
from torchdec.training.experiments import grid, summary
from torchdec.training.reports.console import Display
from torchdec.training.reports.curves import Curve
from torchdec.training.reports.plots import TAU, check_choices, plot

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
    only = {config.algorithm["name"]: ""}
    named = only if "algorithm" in typed else None
    configs = {  # all of them first, so that a bad override fails before any run
        (title, label): compose([*shlex.split(panel.get("settings", "")), *shlex.split(curve), *overrides])
        for title, panel in plan["panels"].items()
        for label, curve in (named or panel.get("curves") or plan.get("curves") or only).items()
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
            result = train(repeat, folder)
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


def _outcome(result: dict[str, Any]) -> str:
    name = "objective" if result["suboptimality"] is None else "suboptimality"
    rate = "" if result["lr"] is None else f" at lr={result['lr']:.3g}"
    return (
        f"{result['status']} after {result['steps']:,} steps, {result['rounds']:,} rounds and "
        f"{result['gradient_evaluations']:,} gradient evaluations; {name} {result[name]:.2g}{rate}"
    )


def _slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", text).strip("_").lower()
