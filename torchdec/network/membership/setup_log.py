"""The results of the set-up's collectives, which an agent that starts later reads instead of holding them again."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec.network.transport.members import Members, difference

#: Entries of this kind hold what an agent must have in common with the others to be in their group.
TERMS = "terms"


class Record:
    """Entries [kind, result], and how many of them this agent's script has passed."""

    def __init__(self) -> None:
        self.entries: list[list[Any]] = []
        self.passed = 0

    @property
    def is_behind(self) -> bool:
        """Whether the others have a network or an optimizer that this agent has yet to build."""
        return any(kind == TERMS for kind, _ in self.entries[self.passed :])

    @property
    def terms(self) -> str:
        return _terms(self.entries[: self.passed])

    def extend(self, entries: list[list[Any]]) -> None:
        """Take what another agent's record has beyond this one, unless it is that of another run."""
        known = len(self.entries)
        if _terms(entries[:known]) == _terms(self.entries):
            self.entries.extend(entries[known:])

    def take(self, kind: str) -> Any:
        theirs, result = self.entries[self.passed]
        if theirs != kind:
            raise InputError(f"the agents run different scripts: this one comes to {kind}, and the others to {theirs}")
        self.passed += 1
        return result


def majority(members: Members, settings: Mapping[str, Any]) -> Any:
    """The settings that more than half of the members have. Whoever has others is refused, and then alone."""
    everyone = members.gather(settings)
    own = everyone[members.rank]
    if 2 * everyone.count(own) <= members.size:
        rank = max((r for r, theirs in enumerate(everyone) if theirs != own), key=lambda r: everyone.count(everyone[r]))
        raise InputError(difference(everyone[rank], members.name_of(rank), own, members.name_of(members.rank)))
    return own


def as_text(tensor: Tensor) -> list[Any]:
    raw = tensor.detach().cpu().contiguous().view(-1).view(torch.uint8)
    return [list(tensor.shape), str(tensor.dtype), base64.b64encode(raw.numpy().tobytes()).decode()]


def from_text(entry: list[Any], like: Tensor) -> Tensor:
    shape, dtype, text = entry
    if [shape, dtype] != [list(like.shape), str(like.dtype)]:
        raise InputError(
            f"the agents differ in a tensor of their set-up: {tuple(shape)} {dtype} on the others, "
            f"{tuple(like.shape)} {like.dtype} on this one"
        )
    if not text:
        return like.clone()
    return torch.frombuffer(bytearray(base64.b64decode(text)), dtype=like.dtype).view(shape).to(like.device)


def _terms(entries: list[list[Any]]) -> str:
    text = json.dumps([result for kind, result in entries if kind == TERMS], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
