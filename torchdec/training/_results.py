"""The end of a run: its result, its files, and its last words."""

from __future__ import annotations

import dataclasses
import logging
from typing import Any

from torchdec._utils.errors import listed
from torchdec._utils.launcher_notes import launch_folder
from torchdec.training._ending import Ending
from torchdec.training._loop import Progress
from torchdec.training._roster import absences
from torchdec.training.reports.console import Display
from torchdec.training.reports.page import page
from torchdec.training.reports.records import COLUMNS
from torchdec.training.reports.tables import coefficients_csv, site_lines, sites_csv
from torchdec.training.storage.folder import Folder
from torchdec.training.tasks.findings import Findings
from torchdec.training.tasks.scores import SCORES
from torchdec.training.tasks.task import Metrics, Task

_log = logging.getLogger("torchdec.training")


def conclude(
    task: Task,
    progress: Progress,
    ending: Ending,
    last: Metrics,
    found: Findings | None,
    folder: Folder,
    display: Display,
) -> Metrics:
    """Returns what result.json holds. A run that has diverged has `found` nothing."""
    session, shards, tol = task.network.session, task.shards, task.config.tol
    result = _result(task, progress, ending, (found.figures if found else {}) | last)
    if found and found.is_study and shards.is_site and result["missing_agents"]:
        result |= {"status": "incomplete", "reason": _lack(task, result, found)}
    session.recall_late_agents(result["late_agents"])
    tensors: dict[str, Any] = {}
    documents = {}
    if found:
        tensors = {"model.pt": task.single.state_dict()} | ({"scaling.pt": shards.scaling} if shards.scaling else {})
        sites = site_lines(found, result)
        documents = {"sites.csv": sites_csv(sites), "report.html": page(task, result, found, sites).encode()}
        if found.coefficients:
            documents["coefficients.csv"] = coefficients_csv(found.coefficients)
    folder.finish(result, tensors, shards.recipe, documents)
    _log.info("%s %s after %d steps", folder.path, result["status"], last["step"])

    display.close()
    if session.cohort.rank == 0 and launch_folder() is None:  # a site has nobody else's screen
        display.mute(False)
    display.summary(result)
    if found:
        display.findings(found, shards, is_weighted=bool(task.config.class_weight))
    display.saved(result, folder.path, has_report=bool(found and shards.details.treatments))
    if ending.advice:
        is_said = not ending.reason or ending.reason in ending.advice
        display.say(ending.advice if is_said else f"{ending.advice}: {ending.reason}")
    elif ending.status == "finished" and tol:
        display.say(f"tol={tol:g} was not reached by all agents; raise steps and add resume=true to go on")
    return result


def _lack(task: Task, result: Metrics, found: Findings) -> str:
    """The reason of a study that has ended without some site."""
    missing = result["missing_agents"]
    causes = absences(missing, result["changes"], found.refusals)
    parts = [
        f"the result is that of {listed(result['live_agents'])}, and lacks the data of {listed(missing)}: {causes}"
    ]
    if not task.encodes_anew:
        parts.append("Gaps are filled and columns scaled by the rows of the set-up, which only algorithm=newton redoes")
    if result["reason"]:
        parts.append(f"It also stopped early: {result['reason']}")
    return ". ".join([*parts, f"To wait for all sites, run it again with min_agents={result['agents']}"])


def _result(task: Task, progress: Progress, ending: Ending, last: Metrics) -> Metrics:
    config, network, names = task.config, task.network, task.network.session.site_names
    everyone = set(range(network.agents))
    missing = sorted(everyone.difference(network.live_agents))
    first = [change["live_agents"] for change in progress.changes if change["step"] == 0]
    late = sorted(everyone.difference(first[-1])) if first else []
    return {
        "status": ending.status,
        "reason": ending.reason,
        "steps": last["step"],
        **{name: last.get(name) for name in (*COLUMNS[1:], *SCORES)},
        "algorithm": config.algorithm["name"],
        "agents": network.agents,
        "live_agents": network.live_agents,
        "missing_agents": missing,
        "late_agents": late,
        "sites": list(names) or None,
        "missing_sites": [names[agent] for agent in missing] if names else None,
        "late_sites": [names[agent] for agent in late] if names else None,
        "changes": progress.changes,
        "waits": last.get("waits"),
        "chosen": progress.chosen,
        "lr": (config.algorithm | progress.chosen).get("lr"),
        "tol": config.tol,
        "loss_unit": task.loss_unit,
        "curvature": dataclasses.asdict(task.curvature) if task.curvature else None,
        "classes": task.shards.classes,
        "columns": task.shards.columns,
    }
