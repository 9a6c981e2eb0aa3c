"""Checkpoints: one file a process, keyed by agent, so that any spread of the agents can resume.

Format 1 is a `torch.save` of containers and tensors, named step-<step>.agents-<first>-<last>.pt:

    format     1
    step       the steps taken
    agents     [first, one past the last]
    run        what all agents share: settings, fingerprints, chosen values, optimum and metrics
    model      the agents' state_dicts, stacked
    optimizer  their optimizer's state_dict

Where `run` lists `changes` of members, only the agents that were then alive have rows.
"""

from __future__ import annotations

import logging
import re
import time
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec._utils.stored import load_tensors, save_tensors
from torchdec.network.internal import Session

_log = logging.getLogger("torchdec.training")

Checkpoint = dict[str, Any]

FORMAT = 1
_NAME = re.compile(r"step-(\d+)\.agents-(\d+)-(\d+)\.pt")
_NAME_OR_DRAFT = re.compile(rf"{_NAME.pattern}(\.[0-9a-f]{{8}}\.partial)?")
_SHARED = ("run", "shared", "param_groups")  # branches whose tensors have no axis of agents


class _File(NamedTuple):
    step: int
    agents: range
    name: str

    @classmethod
    def named(cls, name: str) -> _File:
        if not (match := _NAME.fullmatch(name)):
            raise InputError("another process has listed a file whose name is not that of a checkpoint")
        step, first, last = map(int, match.groups())
        return cls(step, range(first, last + 1), name)

    def overlap(self, agents: range) -> range:
        return range(max(agents.start, self.agents.start), min(agents.stop, self.agents.stop))


def checkpoint_names(folder: Path) -> list[str]:
    """Of the whole files in a run's folder."""
    return sorted(path.name for path in folder.glob("checkpoints/*.pt") if _NAME.fullmatch(path.name))


class Checkpoints:
    """Keeps the newest checkpoint and the one before it."""

    def __init__(self, folder: Path, session: Session) -> None:
        self._folder = folder / "checkpoints"
        self._members, self._cohort = session.setup, session.cohort.live
        #: The step of the newest checkpoint that all agents have.
        self.newest: int | None = None
        self.saved_at = time.monotonic()

    def save(self, step: int, state: Mapping[str, object]) -> None:
        members, local = self._members, self._members.local
        with members.refusing_together():
            path = self._folder / f"step-{step:09d}.agents-{local[0]}-{local[-1]}.pt"
            save_tensors(path, {"format": FORMAT, "step": step, "agents": [local.start, local.stop], **state})
        for path in self._folder.iterdir():  # only now that every process has written
            match = _NAME_OR_DRAFT.fullmatch(path.name)
            # A frozen agent outside the cohort may yet finish its draft.
            is_done = match and (path.suffix == ".pt" or int(match[2]) in self._cohort)
            if match and is_done and int(match[1]) < (self.newest or 0):
                path.unlink(missing_ok=True)
        self.newest, self.saved_at = step, time.monotonic()
        _log.info("saved the checkpoint of step %d in %s", step, self._folder)

    def exist(self) -> bool:
        return any(self._members.gather(self._names()))

    def load(self) -> Checkpoint | None:
        """The local agents' part of the newest step that is whole for all agents, if there is one."""
        members, holders = self._members, defaultdict(list)
        for rank, names in enumerate(members.gather(self._names())):
            for name in names:
                holders[_File.named(name)].append(rank)
        for step in sorted({file.step for file in holders}, reverse=True):
            files = _cover([file for file in holders if file.step == step], 0, members.agents)
            fault = "lacks some agents"
            if files is not None:
                parts = {file: part for file in files if (part := self._fetch(file, holders[file])) is not None}
                with members.refusing_together():
                    states = {file: _parsed(file, content) for file, content in parts.items()}
                own = [file.name for file, state in states.items() if state is None]
                damaged = [name for names in members.gather(own) for name in names]
                if not damaged:
                    self.newest = step
                    return self._merged(states)
                fault = f"is damaged ({self._folder / damaged[0]})"
            if members.rank == 0:
                warnings.warn(f"the checkpoint of step {step} {fault}; trying the one before", stacklevel=1)
        return None

    def load_any(self) -> Checkpoint | None:
        """One agent's part of the newest file here. If not this agent's own, it `is_borrowed`."""
        local = self._members.local
        files = sorted(map(_File.named, self._names()), key=lambda file: (-file.step, not file.overlap(local)))
        for file in files:
            try:
                state = _parsed(file, (self._folder / file.name).read_bytes())
            except OSError:  # the running agents may just have replaced it
                continue
            if state is not None:
                self.newest = file.step
                if file.overlap(local):
                    return self._merged({file: state})
                return {**_joined([state], [slice(0, 1)]), "is_borrowed": True}
            warnings.warn(f"{self._folder / file.name} is damaged; trying another", stacklevel=1)
        return None

    def _names(self) -> list[str]:
        return checkpoint_names(self._folder.parent)

    def _fetch(self, file: _File, holders: list[int]) -> bytes | None:
        """The file's bytes if it has local agents; from another disk, where ranks have moved."""
        members = self._members
        needing = [rank for rank in range(members.size) if file.overlap(members.agents_of(rank))]
        travels, content = not set(needing) <= set(holders), None
        if members.rank == holders[0] if travels else members.rank in needing:
            try:
                content = (self._folder / file.name).read_bytes()
            except OSError:
                content = b""
        if travels:
            content = members.share(content, holders[0])
        return content if members.rank in needing else None

    def _merged(self, states: Mapping[_File, Checkpoint | None]) -> Checkpoint:
        local = self._members.local
        rows = [slice(f.overlap(local).start - f.agents.start, f.overlap(local).stop - f.agents.start) for f in states]
        merged = _joined(list(states.values()), rows)
        merged["optimizer"]["torchdec"]["agents"] = [local.start, local.stop]
        return dict(merged)


def _cover(files: Sequence[_File], first: int, agents: int) -> list[_File] | None:
    """Files that hold the agents from `first` on, each once."""
    if first >= agents:
        return []
    for file in files:
        if file.agents.start == first and (rest := _cover(files, file.agents.stop, agents)) is not None:
            return [file, *rest]
    return None


def _parsed(file: _File, content: bytes) -> Checkpoint | None:
    """The state in a file, or None if it is damaged."""
    try:
        state = load_tensors(content, file.name)
    except InputError:
        return None
    if not (isinstance(state, dict) and isinstance(version := state.get("format"), int)):
        return None
    if version != FORMAT:
        raise InputError(f"{file.name} has checkpoint format {version}, and this torchdec reads {FORMAT}; upgrade it")
    named = file.step, [file.agents.start, file.agents.stop]
    has_parts = all(isinstance(state.get(part), dict) for part in ("run", "model", "optimizer"))
    return state if has_parts and (state.get("step"), state.get("agents")) == named else None


def _joined(trees: list[Any], rows: list[slice]) -> Any:
    """Take these rows of each tree's per-agent tensors, and join them."""
    first = trees[0]
    if isinstance(first, dict):
        return {key: first[key] if key in _SHARED else _joined([tree[key] for tree in trees], rows) for key in first}
    if not isinstance(first, Tensor) or first.ndim == 0:
        return first
    parts = [tree[part] for tree, part in zip(trees, rows, strict=True)]
    if len({part.shape[1:] for part in parts}) > 1:  # tables with a row each, padded for different agents
        return torch.nn.utils.rnn.pad_sequence([agent for part in parts for agent in part], batch_first=True)
    return torch.cat(parts)
