"""The results of the set-up's collectives, which a latecomer reads instead of holding them again."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec._utils.foreign import printable
from torchdec.network.membership.messages import LogEntry
from torchdec.network.membership.session import Session
from torchdec.network.transport import received
from torchdec.network.transport.members import Members, Reduction, difference

T = TypeVar("T")
Settings = Mapping[str, object]
EncodedTensor = tuple[str, str]  # its shape and dtype, and its bytes in base64

#: The kind of the entries that hold a participant's settings, which all members have in common.
PARTICIPANT = "a network or an optimizer"
SENDER = "the log of the set-up"


class SetupLog:
    """The `entries`, and how many of them this agent's script has `read`."""

    def __init__(self) -> None:
        self.entries: list[LogEntry] = []
        self.read = 0

    @property
    def has_next(self) -> bool:
        return self.read < len(self.entries)

    @property
    def is_behind(self) -> bool:
        """Whether the others have a network or an optimizer that this agent has yet to build."""
        return any(entry.kind == PARTICIPANT for entry in self.entries[self.read :])

    @property
    def digest(self) -> str:
        return _digest(self.entries[: self.read])

    def extend(self, entries: list[LogEntry]) -> None:
        """Take what another agent's log has beyond this one, unless it is that of another run."""
        for entry in entries:
            received.parsed(entry.result, SENDER)
        known = len(self.entries)
        if _digest(entries[:known]) == _digest(self.entries):
            self.entries.extend(entries[known:])

    def take(self, kind: str) -> Any:
        entry = self.entries[self.read]
        if entry.kind != kind:
            raise InputError(
                f"the agents run different scripts: this one comes to {kind}, and the others to {printable(entry.kind)}"
            )
        self.read += 1
        return json.loads(entry.result)


class LoggedMembers(Members):
    """All listed agents. A collective is held among those that are there, and read by the rest.

    So the result of `gather` may lack this agent's value, and is not to be indexed by rank.
    """

    def __init__(
        self,
        session: Session,
        agent: int,
        agents: int,
        require: Callable[[Settings], object],
        leaving: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        super().__init__(None, agents, 0.0, place=(agent, agents))
        self._session, self._require, self._leaving = session, require, leaving

    def gather(self, value: T) -> list[T]:
        return received.typed(self._session.agree("a list", lambda members: members.gather(value)), list, SENDER)

    def gather_as(self, value: object, kind: Any) -> list[Any]:
        return [received.typed(each, kind, SENDER) for each in self.gather(value)]

    def decide(self, choice: Callable[[], T]) -> T:
        return self._session.agree("a choice", lambda members: members.decide(choice))

    def require_same(self, settings: Settings) -> None:
        self._require(settings)

    @contextlib.contextmanager
    def refusing_together(self) -> Iterator[None]:
        with self._leaving():  # the others go on without an agent that fails, and are told why
            yield

    def _reduce(self, tensor: Tensor, reduction: Reduction) -> Tensor:
        def total(members: Members) -> EncodedTensor:
            return encoded((members.sum if reduction == "SUM" else members.max)(tensor.clone()))

        return tensor.copy_(decoded(self._session.agree("a total", total), tensor))


def majority(members: Members, settings: Settings) -> Settings:
    """The settings that more than half of the members have. Whoever has others is refused."""
    everyone = members.gather_as(settings, dict)
    own = everyone[members.rank]
    if 2 * everyone.count(own) > members.size:
        return own
    commonest = max((theirs for theirs in everyone if theirs != own), key=everyone.count)
    whose = members.name_of(everyone.index(commonest))
    raise InputError(difference(commonest, whose, own, members.name_of(members.rank)))


def encoded(tensor: Tensor) -> EncodedTensor:
    raw = tensor.detach().cpu().contiguous().view(-1).view(torch.uint8)
    return _described(tensor), base64.b64encode(raw.numpy().tobytes()).decode()


def decoded(entry: EncodedTensor, like: Tensor) -> Tensor:
    description, content = received.typed(entry, tuple[str, bytes], SENDER)
    if description != _described(like):
        raise InputError(
            f"the agents differ in a tensor of their set-up: {printable(description)} on the others, "
            f"{_described(like)} on this one"
        )
    if len(content) != like.nbytes:
        raise received.malformed(SENDER, f"{len(content):,} bytes for a tensor of {like.nbytes:,}")
    if not content:
        return like.clone()
    values = torch.frombuffer(bytearray(content), dtype=like.dtype)
    return values.view(like.shape).to(like.device)


def _described(tensor: Tensor) -> str:
    return f"{tuple(tensor.shape)} {tensor.dtype}"


def _digest(entries: list[LogEntry]) -> str:
    settings = [json.loads(entry.result) for entry in entries if entry.kind == PARTICIPANT]
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
