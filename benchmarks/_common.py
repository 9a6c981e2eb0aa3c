"""What the benchmarks share."""

import contextlib
import csv
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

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


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is there."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
