"""What the benchmarks share."""

import contextlib
import csv
import functools
import json
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchdec.cli import compose
from torchdec.optim.internal import Decentralized
from torchdec.training import _methods
from torchdec.training._run import _task, processes, run
from torchdec.training.config.settings import Config
from torchdec.training.tasks.task import Task

ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def train(settings: str) -> dict[str, Any]:
    """The result of one run of the trainer in this process, with its rows of metrics under "history"."""
    with scratch() as folder:
        result = run(compose(settings.split()), folder, quiet=True)
        with (folder / "metrics.csv").open() as file:
            return {**result, "history": list(csv.DictReader(file))}


def task_and_optimizer(config: Config) -> tuple[Task, Decentralized]:
    """What the trainer would step, without its loop and its folder."""
    task = _task(config, processes(config))
    return task, _methods.build_optimizer(config, task, _methods.choose(config, task))


def adam_named(inner: str, params: Any, lr: float, beta2: float, fused: bool = False) -> torch.optim.Optimizer:
    """By its class and β₁, as in "NAdam-0.9". That one has no fused kernel."""
    name, beta1 = inner.split("-")
    kernel = {"fused": True} if fused and name == "Adam" else {}
    return getattr(torch.optim, name)(params, lr, (float(beta1), beta2), **kernel)


def tuned(knobs: Mapping[str, Sequence[Any]], cost: Callable[..., Any]) -> dict[str, Any]:
    """The best value of one knob after the other. Each has its first until its turn has come."""
    best, cost = {knob: values[0] for knob, values in knobs.items()}, functools.cache(cost)
    for knob, values in knobs.items():
        if len(values) > 1:
            costs = {value: cost(**best | {knob: value}) for value in values}
            best[knob] = min(costs, key=costs.__getitem__)
    return best


def kept(run: Callable[..., Any], file: Path | None) -> Callable[..., Any]:
    """`run`, by keyword, but only once for each setting. Its results are stored in the file, and read from there."""
    known = dict(map(json.loads, file.read_text().splitlines())) if file and file.exists() else {}

    def outcome(**settings: Any) -> Any:
        if (key := json.dumps(settings, sort_keys=True)) not in known:
            known[key] = run(**settings)
            print(line := json.dumps([key, known[key]]), file=sys.stderr, flush=True)
            if file:
                with file.open("a") as lines:
                    print(line, file=lines)
        return known[key]

    return outcome


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is there."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
