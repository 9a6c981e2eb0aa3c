"""A run's folder: choosing it, guarding it, and the files that hold its settings and result."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import math
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from omegaconf import DictConfig, OmegaConf

from torchdec._utils.errors import InputError
from torchdec.data.internal import Recipe, format_of
from torchdec.network.internal import Members, Session
from torchdec.training.config.settings import LEGACY_READING, Config
from torchdec.training.storage import torchrun
from torchdec.training.storage.files import save_tensors, write_atomically, writing

FORMAT = 1
_CONTENTS = ("config.yaml", "metrics.csv", "result.json", "model.pt", "checkpoints")
_OF_THE_END = ("result.json", "coefficients.csv", "sites.csv", "report.html")


class Beginning(NamedTuple):
    """What a run settled when it began. `is_legacy` says that it reads its file by earlier rules."""

    agents: int
    algorithm: str
    is_legacy: bool


def default_path(members: Members) -> Path:
    """A new folder under runs/, the same on all processes, and after a restart by torchrun."""
    path = next((note for note in members.gather(torchrun.recall("default-folder")) if note), None)
    path = members.decide(lambda: path or _new_folder())
    torchrun.remember("default-folder", path)
    return Path(path)


def _new_folder() -> str:
    stamp = time.strftime("runs/%Y-%m-%d_%H-%M-%S")
    for path in (f"{stamp}_{k}" if k > 1 else stamp for k in itertools.count(1)):
        with writing(Path(path)), contextlib.suppress(FileExistsError):
            Path(path).mkdir(parents=True)
            break
    return path


def stored_result(path: Path) -> dict[str, Any]:
    """What result.json holds, or nothing before the run has ended."""
    try:
        return dict(json.loads((path / "result.json").read_text(encoding="utf-8")))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is not a readable run: {error!r}") from error


class Folder:
    """Attributes:
    resume: Whether any process was asked to resume.
    restarted: Whether an earlier start of this launch began the run.
    """

    def __init__(self, path: Path, resume: bool, session: Session) -> None:
        self.path = path
        self._members = members = session.setup
        self._note = f"run-{zlib.crc32(str(path).encode()):08x}"
        self._writes = session.cohort.rank == 0 or torchrun.leads_host()
        # As things were at the start of the run, also for an agent that joins it later.
        own = resume, bool(torchrun.recall(self._note)), self.holds(*_CONTENTS), self.holds("result.json")
        everyone = members.gather(own)
        self.resume, is_noted, is_taken, has_ended = map(any, zip(*everyone, strict=True))
        self.restarted = is_noted or session.is_restart(is_taken and not has_ended)
        with members.refusing_together():
            if path.exists() and not path.is_dir():
                raise InputError(f"out={path} is a file, not a folder")
            if is_taken and not (self.resume or self.restarted):
                taken = [each[2] for each in everyone]
                whose = "" if all(taken) else f"{members.name_of(taken.index(True))}: "
                raise InputError(
                    f"{whose}{path} already holds a run; add resume=true to carry on with it, or set another out"
                )

    def holds(self, *names: str) -> bool:
        return any((self.path / name).exists() for name in names)

    def beginning(self) -> Beginning | None:
        """Of the run that is here, on any host, if it is to go on."""
        if not (self.resume or self.restarted):
            return None
        own = None
        with self._members.refusing_together():
            if self.holds("config.yaml"):
                try:
                    stored = cast(DictConfig, OmegaConf.load(self.path / "config.yaml"))
                    is_legacy = LEGACY_READING in stored.data or "class_weight" not in stored  # a key of the same age
                    own = Beginning(int(stored.agents), str(stored.algorithm.name), is_legacy)
                except Exception as error:
                    raise InputError(f"{self.path / 'config.yaml'} is damaged; remove it, and set agents") from error
        return next((Beginning(*each) for each in self._members.gather(own) if each), None)

    def begin(self, config: Config, chosen: Mapping[str, object]) -> None:
        """Claim the folder, and store the settings with the values chosen for `auto`."""
        torchrun.remember(self._note, "begun")
        stored = dataclasses.asdict(config)
        stored["algorithm"] |= chosen
        del stored["comparison"]
        with self._members.refusing_together():
            if self._writes:
                write_atomically(self.path / "config.yaml", OmegaConf.to_yaml(stored).encode())
                for name in _OF_THE_END:
                    (self.path / name).unlink(missing_ok=True)

    def finish(
        self,
        result: Mapping[str, object],
        tensors: Mapping[str, Mapping[str, object]],
        recipe: Recipe,
        documents: Mapping[str, bytes],
    ) -> None:
        """Write the result, these files of tensors, the recipe for new rows and the documents, on every host."""
        plain = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in result.items()}
        records = {"preprocessing.json": {"format": format_of(recipe), **recipe}}
        records["result.json"] = {"format": FORMAT, **plain}
        with self._members.refusing_together():
            if self._writes:
                for name, state in tensors.items():
                    save_tensors(self.path / name, {k: v.cpu() if hasattr(v, "cpu") else v for k, v in state.items()})
                for name, content in documents.items():
                    write_atomically(self.path / name, content)
                for name, values in records.items():
                    write_atomically(self.path / name, f"{json.dumps(values, indent=2)}\n".encode())
