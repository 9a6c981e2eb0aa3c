"""What agents tell each other outside their group, and how it is encoded. See docs/protocol.md."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, TypeVar

import msgspec

from torchdec._links import frames
from torchdec._utils.foreign import printable

M = TypeVar("M")
State = Literal["absent", "pending", "seeking", "working", "finished"]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]  # for what others repeat in their own statuses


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
        incarnation: A random number that tells this process from all others of the same agent.
        reach: For each agent, the incarnation that answers this one, or 0.
        serial: Orders the statuses of one incarnation.
        setup_digest: Of the settings that it has agreed to. All members of a group have the same.
        attempt: Counts its searches for a group.
        proposal: The group that it wants, or is in.
        has_joined: Whether it has ever been in a group.
        finished: The agents that have ended their scripts while they were in its group.
        is_on_loopback: Whether it lists all agents on its own host. If all do, gloo needs no links.
        endpoint: What gloo then wants the other members to know.
        log_length: The entries in its log of the set-up.
        position: Where its script is, once its group works.
        call: The last collective that it has come to.
        joined_in: The generation of the group in which it last took over another's state.
        refusal: Why it leaves, if its set-up was refused.
    """

    agent: int
    incarnation: Count
    reach: list[int]
    serial: int = 0
    state: State = "absent"
    setup_digest: str = ""
    attempt: Count = 0
    proposal: Proposal | None = None
    has_joined: bool = False
    finished: list[int] = field(default_factory=list)
    is_on_loopback: bool = False
    endpoint: bytes = b""
    log_length: int = 0
    position: Position | None = None
    call: Call | None = None
    joined_in: int = 0
    refusal: str = ""

    @property
    def proposed(self) -> list[int]:
        return [member.agent for member in self.proposal.members] if self.proposal else []

    def fits(self, agent: int, agents: int) -> bool:
        """Whether it is that agent's, in a run of so many."""
        names_listed_only = all(0 <= each < agents for each in (*self.finished, *self.proposed))
        return self.agent == agent and len(self.reach) == agents and names_listed_only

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
    """What another agent differs in, and whether it is known to be in a group."""

    what: str
    is_working: bool


def encode(message: PeerStatus | LogTransfer) -> bytes:
    return msgspec.json.encode((frames.VERSION, message))


def decode(text: bytes, kind: type[M]) -> M | Mismatch:
    """The links have proved the sender, and refuse another version before any message comes."""
    try:
        version, body = msgspec.json.decode(text, type=tuple[int, msgspec.Raw])
        if version == frames.VERSION:
            return msgspec.json.decode(body, type=kind)
        difference = f"protocol {frames.VERSION} here, {version} there"
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        difference = printable(error)
    return Mismatch(f"version of torchdec ({difference})", is_working=False)
