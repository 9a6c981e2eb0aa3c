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
from typing import Any

from omegaconf import OmegaConf

from torchdec._utils.errors import InputError
from torchdec.network.internal import Members, Session
from torchdec.training.config.settings import Config
from torchdec.training.storage import torchrun
from torchdec.training.storage.files import save_tensors, write_atomically, writing

FORMAT = 1
_CONTENTS = ("config.yaml", "metrics.csv", "result.json", "model.pt", "checkpoints")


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

    def stored_agents(self) -> int | None:
        """The number of agents of the run that is here, on any host."""
        agents = None
        with self._members.refusing_together():
            if self.holds("config.yaml"):
                try:
                    stored = OmegaConf.load(self.path / "config.yaml")
                    agents = int(stored.agents)
                except Exception as error:
                    raise InputError(f"{self.path / 'config.yaml'} is damaged; set agents yourself") from error
        return next(filter(None, self._members.gather(agents)), None)

    def begin(self, config: Config, chosen: Mapping[str, object]) -> None:
        """Claim the folder, and store the settings with the values chosen for `auto`."""
        torchrun.remember(self._note, "begun")
        stored = dataclasses.asdict(config)
        stored["algorithm"] |= chosen
        del stored["comparison"]
        with self._members.refusing_together():
            if self._writes:
                write_atomically(self.path / "config.yaml", OmegaConf.to_yaml(stored).encode())
                (self.path / "result.json").unlink(missing_ok=True)  # it described an earlier end

    def finish(
        self, result: Mapping[str, object], tensors: Mapping[str, Mapping[str, object]], recipe: Mapping[str, object]
    ) -> None:
        """Write the result, these files of tensors and the recipe for new rows, on every host."""
        plain = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in result.items()}
        with self._members.refusing_together():
            if self._writes:
                for name, state in tensors.items():
                    save_tensors(self.path / name, {k: v.cpu() if hasattr(v, "cpu") else v for k, v in state.items()})
                for name, values in (("preprocessing.json", recipe), ("result.json", plain)):
                    text = json.dumps({"format": FORMAT, **values}, indent=2)
                    write_atomically(self.path / name, f"{text}\n".encode())
