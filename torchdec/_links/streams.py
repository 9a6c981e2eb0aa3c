"""Byte streams between two agents, which lose nothing when the way between them changes."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from typing import cast

from torchdec._links.frames import PIECE_BYTES, Frame, Kind
from torchdec._links.tls import Malformed

WINDOW_BYTES = 2**24  # enough for 1 Gbit/s at a round trip of 130 ms
_BYTES_TO_ACKNOWLEDGE = 2**19


class Stream:
    """The sender keeps each piece until the receiver has passed it on, and sends a window ahead.

    `backlog` gives the bytes that were delivered, and have not been passed on.
    """

    def __init__(
        self,
        flow: int,
        send: Callable[[Frame], None],
        deliver: Callable[[bytes], None],
        backlog: Callable[[], int] = lambda: 0,
    ) -> None:
        self._flow, self._send, self._deliver, self._backlog = flow, send, deliver, backlog
        self._unsent: deque[bytes] = deque()
        self._unacknowledged: deque[Frame] = deque()
        self._sent = self._acknowledged = 0
        self._received = self._told = 0

    @property
    def is_flushed(self) -> bool:
        return not (self._unsent or self._unacknowledged)

    @property
    def carried(self) -> int:
        """The bytes that are known to have arrived, at either end."""
        return self._received + self._acknowledged

    def write(self, data: bytes) -> None:
        view = cast(bytes, memoryview(data))  # whose slices are no copies
        self._unsent.extend(view[k : k + PIECE_BYTES] for k in range(0, len(data), PIECE_BYTES))
        self._fill_window()

    def resend(self) -> None:
        """On a new way. The receiver skips what it already has."""
        for frame in list(self._unacknowledged):
            self._send(frame)
        self._told = 0
        self.acknowledge()

    def take(self, frame: Frame) -> None:
        if frame.kind == Kind.ACK:
            kept = self._unacknowledged
            self._acknowledged = max(self._acknowledged, min(frame.offset, self._sent))
            while kept and kept[0].offset + len(kept[0].payload) <= self._acknowledged:
                kept.popleft()
            self._fill_window()
        elif not 0 < len(frame.payload) <= PIECE_BYTES:
            raise Malformed(f"it sent a piece of {len(frame.payload):,} bytes")
        elif frame.offset == self._received:
            if self._backlog() > WINDOW_BYTES + PIECE_BYTES:
                raise Malformed("it sent more than a stream's window")
            self._received += len(frame.payload)
            self._deliver(frame.payload)
            self.acknowledge(_BYTES_TO_ACKNOWLEDGE)

    def acknowledge(self, least: int = 1) -> None:
        passed_on = self._received - self._backlog()
        if passed_on >= self._told + least:
            self._told = passed_on
            self._send(Frame(Kind.ACK, self._flow, passed_on))

    def close(self) -> None:
        """Nothing more will come or be sent."""

    def _fill_window(self) -> None:
        while self._unsent and self._sent - self._acknowledged < WINDOW_BYTES:
            frame = Frame(Kind.DATA, self._flow, self._sent, self._unsent.popleft())
            self._sent += len(frame.payload)
            self._unacknowledged.append(frame)
            self._send(frame)


class SocketStream(Stream, asyncio.Protocol):
    """Between a socket of each agent's. What comes before this agent has given its own is kept."""

    def __init__(self, flow: int, send: Callable[[Frame], None], on_end: Callable[[], None]) -> None:
        self._early = bytearray()
        super().__init__(flow, send, self._early.extend, self._unwritten)
        self._on_end = on_end
        self._transport: asyncio.Transport | None = None
        self.is_claimed = self._is_closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._deliver = self._write_to_socket
        self._write_to_socket(bytes(self._early))
        self._early.clear()
        if self._is_closed:
            transport.close()

    def data_received(self, data: bytes) -> None:
        self.write(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._on_end()

    def resume_writing(self) -> None:
        self.acknowledge(_BYTES_TO_ACKNOWLEDGE)

    def close(self) -> None:
        self._is_closed = True
        if self._transport is not None:
            self._transport.close()

    def _write_to_socket(self, data: bytes) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(data)

    def _unwritten(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else len(self._early)

    def _fill_window(self) -> None:
        super()._fill_window()
        if self._transport is not None:
            (self._transport.pause_reading if self._unsent else self._transport.resume_reading)()
