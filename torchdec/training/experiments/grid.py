"""Tuning a curve's step size on a grid, by trial runs."""

from __future__ import annotations

import copy
import dataclasses
import json
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchdec._utils.errors import InputError
from torchdec._utils.stored import is_plain
from torchdec._utils.writing import write_atomically
from torchdec.schedules import constant
from torchdec.training._run import processes
from torchdec.training.config.settings import AUTO, Config
from torchdec.training.config.targets import target
from torchdec.training.reports.curves import TRIAL
from torchdec.training.reports.records import error_name
from torchdec.training.storage import torchrun

FORMAT = 1
_POINTS_A_DOUBLING = 4
_FURTHEST = 10 * _POINTS_A_DOUBLING
_RECORD = "tuning.json"
_MIXING = ("rounds", "acceleration")


class Score(NamedTuple):
    """Less is better: fewer steps to `tol`, or failing that, a smaller error at the end."""

    steps: float = math.inf
    error: float = math.inf


#: The score of a run, from its grid point, its seed's index and its budget of steps.
Trial = Callable[[int, int, float], Score]
Train = Callable[[Config, Path], dict[str, Any]]


def search(trial: Trial, seeds: int) -> int:
    """A point of the grid that neither neighbour beats in its worst seed.

    It walks from point 0 in doublings, then in ever shorter strides. The last walk runs all seeds.
    """

    def worst(point: int, asked: int, rival: Score) -> Score:
        found = trial(point, 0, rival.steps)
        for seed in range(1, asked):
            if found < rival:
                found = max(found, trial(point, seed, rival.steps))
        return found

    point = 0
    while trial(point, 0, math.inf) == Score() and point > -_FURTHEST:
        point -= _POINTS_A_DOUBLING
    for stride, asked in ((_POINTS_A_DOUBLING, 1), (2, 1), (1, seeds)):
        best = worst(point, asked, Score())
        for move in (stride, -stride):
            start = point
            while abs(point + move) <= _FURTHEST:
                found = worst(point + move, asked, best)
                must_shorten = best == Score() and move < 0  # the best so far diverges
                if not (found < best or must_shorten):
                    break
                point, best = point + move, found
            if point != start:
                break
    return point


def tuned(repeats: Sequence[Config], folder: Path, train: Train) -> list[Config]:
    """One curve's runs, which differ in their seed, with the best step size. A collective.

    The grid is the curve's own step times the powers of 2^(1/4). The mixing stays that of its own
    step, since `auto` would answer too long a step with ever more rounds. The trials are recorded
    in the `folder` of the first run, where a resumed experiment finds their result.
    """
    members = processes(repeats[0])
    chosen = members.decide(lambda: _recorded(folder))
    if chosen is None:
        trials = _Trials(repeats, folder, train)
        has_a_step = trials.own["lr"] is not None
        chosen = trials.settings(search(trials.score, len(repeats))) if has_a_step else {}
        with members.refusing_together():
            if torchrun.leads_host():
                record = {"format": FORMAT, "chosen": chosen, "trials": trials.log}
                write_atomically(folder / _RECORD, f"{json.dumps(record, indent=2)}\n".encode())
    if not ({"lr", *_MIXING}.issuperset(chosen) and all(map(is_plain, chosen.values()))):
        raise InputError(f"{folder / _RECORD} is damaged (it sets more than a step); remove {folder} to tune it again")
    return [_with(config, chosen) for config in repeats]


def _recorded(folder: Path) -> dict[str, object] | None:
    """None if the search is still to be made. A run that began without one goes on as it is."""
    if not (folder / "config.yaml").exists():
        return None
    try:
        return dict(json.loads((folder / _RECORD).read_bytes())["chosen"])
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / _RECORD} is damaged ({error!r}); remove {folder} to tune it again") from error


def _with(config: Config, chosen: Mapping[str, object]) -> Config:
    config = copy.deepcopy(config)
    config.algorithm |= chosen
    if "lr" in chosen and "lr" in config.optimizer:
        config.optimizer["lr"] = AUTO  # the same step size by another name
    return config


class _Trials:
    def __init__(self, repeats: Sequence[Config], folder: Path, train: Train) -> None:
        self._repeats, self._folder, self._train = repeats, folder, train
        self._scores: dict[tuple[int, int], tuple[Score, float]] = {}
        self.log: list[dict[str, object]] = []
        first = self._run(copy.deepcopy(repeats[0]))
        self.own = {name: first["chosen"][name] for name in _MIXING if name in first["chosen"]}
        self.own["lr"], self._tol = first["lr"], first["tol"]
        self._scores[0, 0] = _score(first), math.inf

    def settings(self, point: int) -> dict[str, object]:
        return {**self.own, "lr": self.own["lr"] * 2 ** (point / _POINTS_A_DOUBLING)}

    def score(self, point: int, seed: int, most_steps: float) -> Score:
        known, waited = self._scores.get((point, seed), (Score(), -1))
        if known.steps == math.inf and waited < most_steps:
            config = _with(self._repeats[seed], self.settings(point))
            # Other schedules depend on `steps`, and so does the default of `tol`.
            if most_steps < math.inf and target("schedule", config.schedule) is constant:
                config.steps, config.tol = int(most_steps), self._tol
            try:
                known = _score(self._run(config))
            except InputError:  # the method refuses so long a step
                if point <= 0:
                    raise
                known = Score()
            self._scores[point, seed] = known, math.inf if known == Score() else most_steps
        return known

    def _run(self, config: Config) -> dict[str, Any]:
        # A name for each, since one process may begin the next while another removes the last.
        folder = self._folder.with_name(f"{self._folder.name}.{len(self.log)}{TRIAL}")
        config = dataclasses.replace(config, resume=False, checkpoint_every=0)
        with processes(config).refusing_together():
            shutil.rmtree(folder, ignore_errors=True)
        try:
            result = self._train(config, folder)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        error = _score(result).error
        entry = {name: result[name] for name in ("lr", "status", "steps")}
        self.log.append({**entry, "seed": config.seed, "error": error if error < math.inf else None})
        return result


def _score(result: Mapping[str, Any]) -> Score:
    if result["status"] == "diverged":
        return Score()
    steps = result["steps"] if result["status"] == "converged" else math.inf
    return Score(steps, result[error_name(result)])
