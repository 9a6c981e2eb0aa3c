"""A run's curves: metrics.csv and TensorBoard's events."""

from __future__ import annotations

import contextlib
import csv
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from torchdec._utils.writing import writing
from torchdec.topology import Topology
from torchdec.training.reports.picture import SIZE, picture_as_png
from torchdec.training.tasks.task import Metrics

_ACCURACIES = ("test_accuracy", "own_test_accuracy")
CURVES = ("objective", "suboptimality", "distance", "consensus_error", "sparsity", *_ACCURACIES)
AXES = ("rounds", "bytes_sent", "gradient_evaluations")
COLUMNS = ("step", *CURVES, *AXES, "train_seconds", "live_agents")


def error_name(row: Mapping[str, object]) -> str:
    """The metric that says how far a run has come: the objective, where no optimum is known."""
    return "objective" if row.get("suboptimality") is None else "suboptimality"


class Records:
    """Writes nothing unless it is open.

    Events are written directly: SummaryWriter's thread would hide a full disk, and is slower.
    """

    def __init__(self, folder: Path, topology: Topology, settings: Mapping[str, object]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._folder, self._settings, self._flushed = folder, settings, 0.0
        self._event, self._hyperparameters, self._writer = Event, hparams_pb, RecordWriter
        self._files: list[IO] = []
        self._png = picture_as_png(topology)

    @property
    def is_open(self) -> bool:
        return bool(self._files)

    def open(self, chosen: Mapping[str, object], history: Sequence[Metrics], changes: Sequence[dict[str, Any]]) -> None:
        """Write new files: no step is doubled or missing, and an earlier writer cannot add any."""
        folder = self._folder
        with writing(folder):
            for old in (folder / "metrics.csv", *folder.glob("events.out.tfevents.*.torchdec")):
                if old.is_file():
                    old.unlink(missing_ok=True)
            self._files.append((folder / "metrics.csv").open("w", newline="", encoding="utf-8"))
            events = folder / f"events.out.tfevents.{time.time_ns()}.torchdec"
            self._files.append(events.open("wb"))
            self._table = csv.DictWriter(self._files[0], COLUMNS, lineterminator="\n")
            self._events = self._writer(self._files[1])
            self._table.writeheader()
            self._write(file_version="brain.Event:2")
            settings = {**self._settings, **{f"algorithm.{key}": chosen[key] for key in chosen}}
            plain = {k: v if isinstance(v, int | float) else str(v) for k, v in settings.items()}
            self._write(summary=self._hyperparameters(plain))
            image = {"width": SIZE, "height": SIZE, "colorspace": 3, "encoded_image_string": self._png}
            self._write(summary={"value": [{"tag": "graph", "image": image}]})
        for entry in sorted([*history, *changes], key=lambda entry: entry["step"]):
            (self.add if "objective" in entry else self.add_change)(entry)

    def add(self, row: Metrics) -> None:
        if not self.is_open:
            return
        with writing(self._folder / "metrics.csv"):
            self._table.writerow(row)
            by_step = {f"by_step/{name}": row.get(name) for name in (*CURVES, *AXES, "live_agents")}
            self._scalars(row["step"], by_step | _at_a_glance(row))
            for axis in AXES:
                self._scalars(row[axis], {f"by_{axis}/{name}": row.get(name) for name in CURVES})
            if time.monotonic() > self._flushed + 1:
                self.flush()

    def add_change(self, change: Mapping[str, Any]) -> None:
        """A point of its own, since an agent may be back before the next evaluation."""
        if self.is_open:
            with writing(self._folder):
                self._scalars(change["step"], {"by_step/live_agents": len(change["live_agents"])})
            self.flush()

    def flush(self) -> None:
        with writing(self._folder / "metrics.csv"):
            for file in self._files:
                file.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        for file in self._files:
            with contextlib.suppress(OSError):  # `flush` reports it, and here it could mask an error
                file.close()
        self._files = []

    def _write(self, **fields: object) -> None:
        self._events.write(self._event(wall_time=time.time(), **fields).SerializeToString())

    def _scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        known = [{"tag": tag, "simple_value": x} for tag, x in values.items() if x is not None]
        self._write(step=step, summary={"value": known})


def _at_a_glance(row: Mapping[str, float]) -> dict[str, float | None]:
    """The group that TensorBoard sorts first. A file cannot ask for a log axis, so take logs."""
    errors = error_name(row), "consensus_error"
    logs = {f"at_a_glance/log10_{name}": math.log10(row[name]) for name in errors if row[name] > 0}
    return logs | {f"at_a_glance/{name}": row.get(name) for name in _ACCURACIES}
