"""All that passes between this agent and one other: heartbeats, statuses and streams."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from torchdec._links.channels import Channel
from torchdec._links.frames import MOST_STATUS_BYTES, Frame, Heartbeat, Kind, message
from torchdec._links.streams import SocketStream, Stream
from torchdec._links.tls import Malformed

_ALL_BYTES = 2**63


class Peer:
    """
    Attributes:
        incarnation: That of the last process that has said hello as this agent.
        heard: When its agent last gave a sign of life.
        status: Its latest, which outlasts it.
        seen: The serial of the last of this agent's statuses that it has.
        attachments: The stream of those, in both directions.
        carried: The bytes of all streams with it that have arrived.
        carried_there: That count at its site, over all agents, by its last heartbeat.
    """

    def __init__(
        self, own_incarnation: int, deliver: Callable[[bytes], None], backlog: Callable[[], int] = lambda: 0
    ) -> None:
        self._own_incarnation, self._deliver, self._backlog = own_incarnation, deliver, backlog
        self._way: Channel | None = None
        self._streams: dict[int, Stream] = {}
        self._ended: deque[int] = deque(maxlen=16)
        self.attachments: Stream | None = None
        self.incarnation = self.seen = self._serial = 0
        self.carried = self.carried_there = 0
        self.heard = -math.inf
        self.status = b""

    @property
    def is_flushed(self) -> bool:
        return all(stream.is_flushed for stream in self._streams.values() if stream is not self.attachments)

    def begin(self, incarnation: int) -> None:
        """Each flow's number depends on both incarnations, so no stray frame fits a later stream."""
        self.lose()
        self.incarnation, self.seen, self._serial = incarnation, 0, 0
        flow = incarnation + self._own_incarnation
        self.attachments = Stream(flow, self._send, self._deliver, self._backlog)
        self._streams = {flow: self.attachments}
        self._deliver(b"")

    def lose(self) -> None:
        """No way leads there, so gloo is shown a closed connection."""
        self.heard = -math.inf
        for flow, stream in list(self._streams.items()):
            if stream is not self.attachments:
                self._end(flow)

    def take_way(self, way: Channel | None) -> None:
        if self._way is not None:
            for flow in self._streams:
                self._way.discard(flow)
        self._way = way
        for stream in list(self._streams.values()) if way else ():
            stream.resend()

    def beat(self, serial: int, status: bytes, wants_answer: bool, carried: int) -> None:
        news = status if self.seen != serial else None
        beat = Heartbeat(serial, self._serial, self.incarnation, news, wants_answer, carried)
        self._send(message(Kind.HEARTBEAT, beat))

    def acknowledge(self) -> None:
        for stream in list(self._streams.values()):
            stream.acknowledge()

    def take_heartbeat(self, beat: Heartbeat) -> None:
        if beat.status is not None and len(beat.status) > MOST_STATUS_BYTES:
            raise Malformed(f"it sent a status of {len(beat.status):,} bytes, and the limit is {MOST_STATUS_BYTES:,}")
        self.heard, self.carried_there = time.monotonic(), beat.carried
        if beat.recipient == self._own_incarnation:
            self.seen = max(self.seen, beat.seen)
        if beat.status is not None and beat.serial > self._serial:
            self._serial, self.status = beat.serial, beat.status

    def take_piece(self, frame: Frame) -> None:
        """On a slow way a heartbeat may queue behind data, so data counts as one."""
        if frame.kind == Kind.DATA and self._serial:
            self.heard = time.monotonic()
        stream = self._streams.get(frame.flow)
        if stream is None and frame.kind == Kind.DATA and frame.offset == 0 and frame.flow not in self._ended:
            stream = self._new_stream(frame.flow)
        if stream is not None:
            before = stream.carried
            stream.take(frame)
            self.carried += stream.carried - before
        elif frame.kind == Kind.DATA:
            self._send(Frame(Kind.ACK, frame.flow, _ALL_BYTES))

    def claim(self, flow: int) -> SocketStream | None:
        """The stream for this agent's socket; None if that flow has ended."""
        if flow in self._ended:
            return None
        stream = self._streams.get(flow)
        stream = stream if isinstance(stream, SocketStream) else self._new_stream(flow)
        stream.is_claimed = True
        return stream

    def _new_stream(self, flow: int) -> SocketStream:
        """Of those that this agent has not claimed, only the last few stay."""
        unclaimed = [k for k, each in self._streams.items() if isinstance(each, SocketStream) and not each.is_claimed]
        for earlier in unclaimed[:-1]:
            self._end(earlier)
        stream = self._streams[flow] = SocketStream(flow, self._send, partial(self._end, flow))
        return stream

    def _end(self, flow: int) -> None:
        if stream := self._streams.pop(flow, None):
            stream.close()
            self._ended.append(flow)
            self._send(Frame(Kind.ACK, flow, _ALL_BYTES))  # so that nobody waits to deliver the rest
            if self._way is not None:
                self._way.discard(flow)

    def _send(self, frame: Frame) -> None:
        if self._way is not None:
            self._way.send(frame)
