"""A run's folder: choosing it, guarding it, and the files that hold its settings and result."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import math
import os
import re
import secrets
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from torchdec._utils.errors import InputError, integer
from torchdec._utils.launcher_notes import launch_folder
from torchdec._utils.limits import MAX_AGENTS
from torchdec._utils.stored import load_config, save_tensors
from torchdec._utils.writing import check_not_read, write_atomically, writing
from torchdec.data.internal import Recipe, format_of
from torchdec.network.internal import Members, Session
from torchdec.training.config.settings import Config, input_files
from torchdec.training.storage import torchrun
from torchdec.training.storage.checkpoints import checkpoint_names
from torchdec.training.storage.lock import owning
from torchdec.training.tasks.reading import reader_version_of

FORMAT = 1
_OF_THE_END = ("result.json", "coefficients.csv", "sites.csv", "report.html")
_FILES = ("config.yaml", "metrics.csv", "model.pt", "scaling.pt", "preprocessing.json", *_OF_THE_END)
_DEFAULT_FOLDER = re.compile(r"runs/\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d(_\d{1,9})?", re.ASCII)


class Beginning(NamedTuple):
    """What a run settled when it began."""

    agents: int
    algorithm: str
    reader_version: int


def default_path(members: Members) -> Path:
    """A new folder under runs/, the same on all processes, and after a restart by torchrun."""
    path = next((note for note in members.gather(torchrun.recall("default-folder")) if note), None)
    path = members.decide(lambda: path or _new_folder())
    if not (isinstance(path, str) and _DEFAULT_FOLDER.fullmatch(path)):
        raise InputError("another agent has named a folder that is not of the form runs/<date>_<time>; set out")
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


def holds_run(path: Path) -> bool:
    """Whether a run has begun in this folder, so that files with a run's names are its own."""
    try:
        _settings(path)
    except InputError:
        return bool(checkpoint_names(path))
    return True


def _settings(path: Path) -> dict[str, Any]:
    try:
        stored = load_config(path / "config.yaml")
        integer("agents", stored["agents"], most=MAX_AGENTS)
        stored["algorithm"]["name"] = str(stored["algorithm"]["name"])
    except (InputError, KeyError) as error:
        raise InputError(f"{path / 'config.yaml'} is damaged; remove it, and set agents") from error
    return stored


@contextlib.contextmanager
def claimed(path: Path, session: Session, settings: Mapping[str, object]) -> Iterator[None]:
    """Keep other runs out of the folder. A collective of the cohort.

    Agents that start singly know each other by their `settings`, and by the torchdec-run that started them.
    """
    cohort = session.cohort
    if cohort.size == session.setup.size:
        run = cohort.decide(lambda: secrets.randbits(63))
    else:
        run = zlib.crc32(json.dumps([settings, str(launch_folder())], sort_keys=True).encode())
    with contextlib.ExitStack() as stack:
        with cohort.refusing_together():
            stack.enter_context(owning(path, run, session.setup.rank))
        yield


class Folder:
    """Each process guards its own disk: nothing that another says lets it overwrite a file.

    Attributes:
        resume: Whether any process was asked to resume.
        restarted: Whether an earlier start of this launch began the run.
    """

    def __init__(self, path: Path, config: Config, session: Session) -> None:
        self.path, self._session = path, session
        self._is_asked_to_resume, self._inputs = config.resume, input_files(config)
        self._members = members = session.setup
        self._note = f"run-{zlib.crc32(str(path).encode()):08x}"
        self._writes = session.cohort.rank == 0 or torchrun.leads_host()
        is_noted = any(session.cohort.gather(self._is_noted()))
        refusal = None
        try:
            self._check(is_noted)
        except InputError as error:
            refusal = error
        # As things were at the start of the run, also for an agent that joins it later.
        own = config.resume, is_noted, not refusal and holds_run(path), self.holds("result.json")
        everyone = members.gather((members.name_of(members.rank) if refusal else None, *own))
        refusing, *flags = zip(*everyone, strict=True)
        self.resume, is_noted, is_taken, has_ended = map(any, flags)
        self.restarted = is_noted or session.is_restart(is_taken and not has_ended)
        with members.refusing_together():
            if refusal:
                raise refusal
        if whose := next(filter(None, refusing), None):
            raise InputError(f"{whose}: its out already holds a run or other files; its own output says what to do")

    @contextlib.contextmanager
    def claimed(self, settings: Mapping[str, object]) -> Iterator[None]:
        """As `claimed`. Another run may have come and gone since the first check."""
        cohort = self._session.cohort
        with claimed(self.path, self._session, settings):
            is_noted = any(cohort.gather(self._is_noted()))
            with cohort.refusing_together():
                self._check(is_noted)
            yield

    def _is_noted(self) -> bool:
        return bool(torchrun.recall(self._note))

    def _check(self, is_noted: bool) -> None:
        path = self.path
        with writing(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"out={path} is a file, not a folder")
        present = [path / name for name in _FILES if os.path.lexists(path / name)]
        for file in present:
            check_not_read(file, self._inputs)
        if holds_run(path):
            if not (self._is_asked_to_resume or is_noted or self._session.is_restart(not self.holds("result.json"))):
                raise InputError(f"{path} already holds a run; add resume=true to carry on with it, or set another out")
        elif present:
            raise InputError(f"{present[0]} is not of a run, and would be overwritten; move it, or set another out")

    def holds(self, name: str) -> bool:
        return os.path.exists(self.path / name)

    def beginning(self) -> Beginning | None:
        """Of the run that is here, on any host, if it is to go on."""
        if not (self.resume or self.restarted):
            return None
        own = None
        with self._members.refusing_together():
            if stored := self.own_settings():
                own = Beginning(stored["agents"], stored["algorithm"]["name"], reader_version_of(stored))
        return next((Beginning(*each) for each in self._members.gather(own) if each), None)

    def own_settings(self) -> dict[str, Any] | None:
        """What this host has stored of the run, if it is to go on."""
        goes_on = (self.resume or self.restarted) and self.holds("config.yaml")
        return _settings(self.path) if goes_on else None

    def begin(self, config: Config, chosen: Mapping[str, object]) -> None:
        """Store the settings with the values chosen for `auto`."""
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
