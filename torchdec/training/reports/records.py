"""A run's curves: metrics.csv and TensorBoard's events."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdec.topology import Topology
from torchdec.training.reports.picture import picture
from torchdec.training.storage.files import writing

CURVES = ("objective", "suboptimality", "distance", "consensus_error", "sparsity", "test_accuracy", "own_test_accuracy")
AXES = ("rounds", "bytes_sent", "gradient_evaluations")
COLUMNS = ("step", *CURVES, *AXES, "train_seconds", "live_agents")


def error_name(row: Mapping[str, Any]) -> str:
    """The metric that says how far a run has come: the objective, where no optimum is known."""
    return "objective" if row.get("suboptimality") is None else "suboptimality"


class Records:
    """Writes nothing unless it is open.

    Events are written directly: SummaryWriter's thread would hide a full disk, and costs more for each point.
    """

    def __init__(self, folder: Path, topology: Topology, settings: Mapping[str, Any]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._folder, self._settings, self._flushed = folder, settings, 0.0
        self._event, self._hyperparameters, self._writer = Event, hparams_pb, RecordWriter
        self._graph = self._graph_event(topology)
        self._files: list[Any] = []

    @property
    def is_open(self) -> bool:
        return bool(self._files)

    def open(
        self, chosen: Mapping[str, Any], history: Sequence[Mapping[str, Any]], changes: Sequence[Mapping[str, Any]]
    ) -> None:
        """Write both files anew, so that no step is doubled or missing, and an earlier writer's lines go nowhere."""
        folder = self._folder
        with writing(folder):
            for old in (folder / "metrics.csv", *folder.glob("events.out.tfevents.*.torchdec")):
                if old.is_file():
                    old.unlink(missing_ok=True)
            self._files.append((folder / "metrics.csv").open("w", newline="", encoding="utf-8"))
            self._files.append((folder / f"events.out.tfevents.{time.time_ns()}.torchdec").open("wb"))
            self._table = csv.DictWriter(self._files[0], COLUMNS, lineterminator="\n")
            self._events = self._writer(self._files[1])
            self._table.writeheader()
            self._write(self._event(file_version="brain.Event:2"))
            settings = {**self._settings, **{f"algorithm.{key}": value for key, value in chosen.items()}}
            plain = {k: v if isinstance(v, bool | int | float | str) else str(v) for k, v in settings.items()}
            self._write(self._event(summary=self._hyperparameters(plain)))
            self._write(self._graph)
        for entry in sorted([*history, *changes], key=lambda entry: entry["step"]):
            (self.add if "objective" in entry else self.add_change)(entry)

    def add(self, row: Mapping[str, Any]) -> None:
        if not self.is_open:
            return
        with writing(self._folder / "metrics.csv"):
            self._table.writerow(row)
            for axis in ("step", *AXES):
                event = self._event(step=row[axis])
                for name in (*CURVES, *AXES, "live_agents") if axis == "step" else CURVES:
                    if row.get(name) is not None:
                        event.summary.value.add(tag=f"by_{axis}/{name}", simple_value=row[name])
                for name, value in _at_a_glance(row).items() if axis == "step" else ():
                    event.summary.value.add(tag=f"at_a_glance/{name}", simple_value=value)
                self._write(event)
            if time.monotonic() > self._flushed + 1:
                self.flush()

    def add_change(self, change: Mapping[str, Any]) -> None:
        """A point of its own, since an agent may be back before the next evaluation."""
        if self.is_open:
            event = self._event(step=change["step"])
            event.summary.value.add(tag="by_step/live_agents", simple_value=len(change["live_agents"]))
            with writing(self._folder):
                self._write(event)
            self.flush()

    def flush(self) -> None:
        with writing(self._folder / "metrics.csv"):
            for file in self._files:
                file.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        for file in self._files:
            with contextlib.suppress(OSError):  # `flush` reports that; this also runs while an error is raised
                file.close()
        self._files = []

    def _write(self, event: Any) -> None:
        event.wall_time = time.time()
        self._events.write(event.SerializeToString())

    def _graph_event(self, topology: Topology) -> Any:
        image, png, event = picture(topology), io.BytesIO(), self._event()
        image.save(png, "PNG")
        value = event.summary.value.add(tag="graph").image
        value.width, value.height, value.colorspace, value.encoded_image_string = (*image.size, 3, png.getvalue())
        return event


def _at_a_glance(row: Mapping[str, Any]) -> dict[str, float]:
    """For the group that TensorBoard sorts first. A file cannot ask it for a log axis, so errors are logarithms."""
    errors = error_name(row), "consensus_error"
    logarithms = {f"log10_{name}": math.log10(row[name]) for name in errors if row[name] > 0}
    return logarithms | {
        name: row[name] for name in ("test_accuracy", "own_test_accuracy") if row.get(name) is not None
    }
