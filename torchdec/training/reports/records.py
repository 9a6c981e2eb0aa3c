"""A run's curves: metrics.csv and TensorBoard's events."""

from __future__ import annotations

import contextlib
import csv
import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdec.topology import Topology
from torchdec.training.reports.picture import picture
from torchdec.training.storage.files import writing

CURVES = ("objective", "suboptimality", "distance", "consensus_error", "sparsity", "test_accuracy", "own_test_accuracy")
AXES = ("rounds", "bytes_sent", "gradient_evaluations")
COLUMNS = ("step", *CURVES, *AXES, "train_seconds")


class Records:
    """Writes both files anew from `history`, so that after a resume no step is doubled or missing.

    Events are written directly: SummaryWriter's thread would hide a full disk, and costs more for each point.
    """

    def __init__(
        self, folder: Path, topology: Topology, settings: Mapping[str, Any], history: Sequence[Mapping[str, Any]]
    ) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._folder, self._event, self._flushed = folder, Event, 0.0
        with writing(folder):
            for old in folder.glob("events.out.tfevents.*.torchdec"):
                old.unlink()
            self._files: list[Any] = [
                (folder / "metrics.csv").open("w", newline="", encoding="utf-8"),
                (folder / f"events.out.tfevents.{time.time_ns()}.torchdec").open("wb"),
            ]
            self._table = csv.DictWriter(self._files[0], COLUMNS, lineterminator="\n")
            self._events = RecordWriter(self._files[1])
            self._table.writeheader()
            self._write(Event(file_version="brain.Event:2"))
            plain = {k: v if isinstance(v, bool | int | float | str) else str(v) for k, v in settings.items()}
            self._write(Event(summary=hparams_pb(plain)))
            self._write(self._graph_event(topology))
        for row in history:
            self.add(row)

    def add(self, row: Mapping[str, Any]) -> None:
        with writing(self._folder / "metrics.csv"):
            self._table.writerow(row)
            for axis in ("step", *AXES):
                event = self._event(step=row[axis])
                for name in (*CURVES, *AXES) if axis == "step" else CURVES:
                    if row.get(name) is not None:
                        event.summary.value.add(tag=f"by_{axis}/{name}", simple_value=row[name])
                self._write(event)
            if time.monotonic() > self._flushed + 1:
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

    def _write(self, event: Any) -> None:
        event.wall_time = time.time()
        self._events.write(event.SerializeToString())

    def _graph_event(self, topology: Topology) -> Any:
        image, png, event = picture(topology), io.BytesIO(), self._event()
        image.save(png, "PNG")
        value = event.summary.value.add(tag="graph").image
        value.width, value.height, value.colorspace, value.encoded_image_string = (*image.size, 3, png.getvalue())
        return event
