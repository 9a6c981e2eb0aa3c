"""What an agent and its link process tell each other, over a socket pair that only they hold."""

from __future__ import annotations

import msgspec

from torchdec._links.sites import Directory
from torchdec._links.tls import Credentials

MOST_BYTES = 2**17  # of one message


class _Message(msgspec.Struct, tag=True):
    pass


class Start(msgspec.Struct):
    """Comes on standard input, since it may be large."""

    directory: Directory
    credentials: Credentials
    incarnation: int
    patience: float
    version: int
    agent_process: int


class Status(_Message):
    """The agent's own, for all others. One that is not `urgent` goes with the next heartbeat."""

    content: bytes
    is_working: bool
    urgent: bool


class Patience(_Message):
    seconds: float


class Piece(_Message):
    """The next bytes of the attachments to or from an agent. Empty if that has started anew."""

    agent: int
    content: bytes


class Carry(_Message):
    """Comes with a socket, to be joined with the one that the other agent gives for that flow."""

    agent: int
    incarnation: int
    flow: int


class Flush(_Message):
    """Asks for `Done` once those that answer have the last status, and all bytes of the streams."""


class Leave(_Message):
    """Asks for `Done` once no other agents talk through this site."""


class Done(_Message):
    """Also the answer to `Start`, with what kept the site from listening, if anything did."""

    error: str | None = None


class Note(_Message):
    text: str
    is_warning: bool


class Progress(_Message):
    """The agents, this one among them, whose streams have moved since the last heartbeat."""

    agents: list[int]


class Contact(_Message):
    """How things stand with another site.

    Attributes:
        incarnation: That of its agent, while that answers; else 0.
        is_doubtful: Whether it has been silent for half the patience.
        status: Its latest, if any.
        failure: Why there is no link, while no way leads there. `Failure` explains the last two.
    """

    site: int
    incarnation: int = 0
    is_doubtful: bool = False
    status: bytes = b""
    failure: str | None = None
    differs: str | None = None
    is_working: bool = False


Request = Status | Patience | Piece | Carry | Flush | Leave
Report = Done | Note | Progress | Contact | Piece
