"""What the benchmarks share."""

import contextlib
import csv
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchdec.cli import compose
from torchdec.training._run import run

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


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is there."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
