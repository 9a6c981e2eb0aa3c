"""What agents tell each other outside their group, and how it is encoded. See docs/protocol.md."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import msgspec

from torchdec.network.membership.identity import Identity

#: Raise it with any change to these messages, or to what a group gathers when it forms.
VERSION = 2

M = TypeVar("M")
State = Literal["absent", "pending", "seeking", "working", "finished"]


class Member(NamedTuple):
    agent: int
    incarnation: int
    attempt: int


class Proposal(NamedTuple):
    """A group. It stands for as long as all its members show the same proposal."""

    setup_digest: str
    members: tuple[Member, ...]


class Position(NamedTuple):
    """Where a script is.

    Attributes:
        steps: Those begun since the group's first.
        collectives: Those ended since the last of these steps.
        steps_by_participant: The steps, by the number of the network or optimizer that took them.
    """

    steps: int
    collectives: int
    steps_by_participant: dict[int, int]


class Call(NamedTuple):
    """A collective that a script has come to, after so many `steps`.

    Attributes:
        number: Its place since the last step, from 1; or, in the set-up, its place in the log.
        kind: What it computes; None in the set-up.
    """

    steps: int
    number: int
    kind: str | None


@dataclass
class PeerStatus:
    """An agent's heartbeat.

    Attributes:
        incarnation: A random number that tells this process from all others at its address.
        reach: For each agent, the incarnation that answers this one, or 0. It doubles as a nonce:
            a status that names the reader's incarnation is no replay from an earlier start.
        serial: Orders the statuses of one incarnation.
        setup_digest: Of the settings that it has agreed to. All members of a group have the same.
        attempt: Counts its searches for a group.
        proposal: The group that it wants, or is in.
        has_joined: Whether it has ever been in a group.
        finished: The agents that have ended their scripts while they were in its group.
        endpoints: What gloo wants the other members to know.
        log_length: The entries in its log of the set-up.
        position: Where its script is, once its group works.
        call: The last collective that it has come to.
        joined_in: The generation of the group in which it last took over another's state.
    """

    agent: int
    incarnation: int
    reach: list[int]
    serial: int = 0
    state: State = "absent"
    setup_digest: str = ""
    attempt: int = 0
    proposal: Proposal | None = None
    has_joined: bool = False
    finished: list[int] = field(default_factory=list)
    endpoints: dict[str, str] = field(default_factory=dict)
    log_length: int = 0
    position: Position | None = None
    call: Call | None = None
    joined_in: int = 0

    @property
    def proposed(self) -> list[int]:
        return [member.agent for member in self.proposal.members] if self.proposal else []

    def hears(self, other: PeerStatus) -> bool:
        """Whether each reaches the other."""
        is_reached = self.reach[other.agent] == other.incarnation
        return is_reached and other.reach[self.agent] == self.incarnation


class LogEntry(NamedTuple):
    kind: str
    result: str  # as JSON


@dataclass
class LogTransfer:
    """The log of the set-up, for one incarnation of an agent that has less of it."""

    recipient: int
    entries: list[LogEntry]


class Mismatch(NamedTuple):
    """Why a message cannot be read, and whether its sender claims to be in a group."""

    what: str
    is_working: bool


@dataclass
class _Envelope:
    """Every version keeps this form and its signature, and so can tell that another's differs."""

    version: int = 1  # which had no envelope
    agents: int = 0
    body: object = None


def encode(message: PeerStatus | LogTransfer, identity: Identity) -> bytes:
    return identity.sign(msgspec.json.encode(_Envelope(VERSION, len(identity.addresses), message)))


def decode(signed: bytes, kind: type[M], identity: Identity) -> M | Mismatch:
    """Nothing is parsed before its signature has been checked."""
    is_working = b'"state":"working"' in signed
    text = identity.verified(signed)
    if text is None:
        return Mismatch("secret (TORCHDEC_SECRET)", is_working)
    try:
        envelope = msgspec.json.decode(text, type=_Envelope)
        if envelope.version != VERSION:
            versions = f"protocol {VERSION} here, {envelope.version} there"
            return Mismatch(f"version of torchdec ({versions})", is_working)
        if envelope.agents != len(identity.addresses):
            return Mismatch("list of peers (TORCHDEC_PEERS)", is_working)
        return msgspec.convert(envelope.body, kind, str_keys=True)
    except msgspec.DecodeError as error:
        return Mismatch(f"version of torchdec ({error})", is_working)
