"""What travels inside TLS, once both ends have proved themselves. See docs/links.md."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, TypeVar

import msgspec

from torchdec._links.tls import Malformed
from torchdec._utils.foreign import printable

#: Raise it with any change to the frames, to the membership's messages, or to what a group gathers.
VERSION = 3

M = TypeVar("M")

_HEADER = struct.Struct("!BQQI")
PIECE_BYTES = 2**16 - _HEADER.size  # of a stream, so that a frame fills four TLS records
MOST_STATUS_BYTES = 2**16  # about 50 for each agent
_MOST_PAYLOAD_BYTES = 2**20


class Kind(IntEnum):
    """Every version keeps the header and the first two, and so can tell that another's differs."""

    HELLO = 0
    REFUSAL = 1
    # Between the two ends of a link:
    PING = 2
    PONG = 3
    ADVERT = 4
    OPEN = 5
    RECORDS = 6
    CLOSE = 7
    # From end to end:
    HEARTBEAT = 8
    DATA = 9
    ACK = 10
    PROBE = 11
    ECHO = 12
    # Between the two ends of a link or a circuit:
    RENEW = 13
    SWITCH = 14


class Frame(NamedTuple):
    """`flow` is the number of a circuit or a stream, and `offset` a place in that stream."""

    kind: int
    flow: int = 0
    offset: int = 0
    payload: bytes = b""

    def packed(self) -> bytes:
        return _HEADER.pack(self.kind, self.flow, self.offset, len(self.payload)) + self.payload

    def read(self, kind: type[M]) -> M:
        try:
            return msgspec.msgpack.decode(self.payload, type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise Malformed(f"it sent a malformed message ({printable(error)})") from None


class Hello(msgspec.Struct):
    """The first frame each way. Only `version` is sure to stay."""

    version: int
    directory: bytes = b""
    incarnation: int = 0
    is_working: bool = False


class Refusal(msgspec.Struct):
    text: str
    differs: str | None = None


class Advert(msgspec.Struct):
    """A site's own links, which it floods to all.

    Attributes:
        serial: Orders a site's adverts, across its incarnations.
        costs: Of the link to each site that it has one with.
        called: The sites among those that it has called itself.
        is_checking: Whether it is a `torchdec-check` that has not done its measuring.
        proof: That the site has sent it; see `signatures.py`.
    """

    site: int
    serial: int
    costs: dict[int, int]
    called: list[int]
    patience: float
    is_checking: bool
    proof: bytes = b""


class Heartbeat(msgspec.Struct):
    """Says that an agent is neither dead nor frozen.

    Attributes:
        serial: That of its latest status, which comes along until the receiver has `seen` it.
        seen: The serial of the latest status that has arrived from the incarnation `recipient`.
        wants_answer: Whether the sender waits for `seen` and for its streams' acknowledgements.
        carried: The bytes of streams that the sender's site has received or delivered, with any agent.
    """

    serial: int
    seen: int
    recipient: int
    status: bytes | None = None
    wants_answer: bool = False
    carried: int = 0


def message(kind: Kind, body: object, flow: int = 0) -> Frame:
    return Frame(kind, flow, 0, msgspec.msgpack.encode(body))


def take_frames(buffer: bytearray) -> Iterator[Frame]:
    """Remove the whole frames from its front."""
    while len(buffer) >= _HEADER.size:
        kind, flow, offset, length = _HEADER.unpack_from(buffer)
        if length > _MOST_PAYLOAD_BYTES:
            raise Malformed("it sent an oversized frame")
        end = _HEADER.size + length
        if len(buffer) < end:
            return
        payload = bytes(memoryview(buffer)[_HEADER.size : end])
        del buffer[:end]
        yield Frame(kind, flow, offset, payload)
