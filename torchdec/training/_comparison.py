"""Experiments: presets that run several methods or settings and draw one figure of them."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torchdec._errors import InputError
from torchdec.training._run import processes, run
from torchdec.training.config.settings import Config
from torchdec.training.reports.console import Display
from torchdec.training.reports.plots import DEFAULT_AXES, plot


def compare(config: Config, path: Path, overrides: Sequence[str], compose: Callable[[list[str]], Config]) -> bool:
    """Run each curve of each panel into a folder of its own, and draw figure.png.

    The user's `overrides` come last, and so hold for every run. If they name an algorithm, it takes the place
    of the curves. Returns False if every run diverged: that some do is often the experiment's point.
    """
    plan, leads = config.comparison, processes(config).rank == 0
    if not isinstance(plan.get("panels"), dict):
        raise InputError("comparison needs `panels`, each with `settings` and perhaps `curves` of its own")
    own = {config.algorithm["name"]: ""} if any(o.startswith("algorithm=") for o in overrides) else None
    configs = {  # all of them first, so that a bad override fails before any run
        (title, label): compose([*shlex.split(panel.get("settings", "")), *shlex.split(curve), *overrides])
        for title, panel in plan["panels"].items()
        for label, curve in (own or panel.get("curves") or plan.get("curves") or {config.algorithm["name"]: ""}).items()
    }
    display, panels, statuses = Display(not leads), dict[str, dict[str, Path]](), set()
    for (title, label), each in configs.items():
        folder = path / _slug(title) / _slug(label)
        result = run(each, folder, quiet=True)
        panels.setdefault(title, {})[label] = folder
        statuses.add(result["status"])
        display.say(f"{title} | {label}: {_outcome(result)}")
    if leads:
        figure = path / "figure.png"
        plot(panels, figure, metric=plan.get("metric"), axes=plan.get("axes", DEFAULT_AXES), tau=plan.get("tau", 250))
        display.say(f"drew {figure}")
    return statuses != {"diverged"}


def _outcome(result: dict[str, Any]) -> str:
    name = "objective" if result["suboptimality"] is None else "suboptimality"
    return (
        f"{result['status']} after {result['steps']:,} steps, {result['rounds']:,} rounds and "
        f"{result['gradient_evaluations']:,} gradient evaluations; {name} {result[name]:.2g}"
    )


def _slug(text: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", text).strip("_").lower()
