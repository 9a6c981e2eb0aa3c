"""Frames to and from one site, inside TLS: on a TCP connection, or through other sites."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import time
from collections import Counter, deque
from typing import Protocol, cast

from torchdec._links.frames import Frame, Hello, Kind, Refusal, message, take_frames
from torchdec._links.sites import as_ip
from torchdec._links.tls import Failure, Malformed, Tls, Trust
from torchdec._utils.foreign import printable

# The kernel holds this much that is unsent: enough to keep a link busy, and no more, since a
# heartbeat cannot overtake it.
_UNSENT_SECONDS, _LEAST_UNSENT_BYTES, _MOST_UNSENT_BYTES = 0.02, 2**16, 2**21
_MOST_QUEUED_BYTES = 2**26  # of one flow. A stream's window keeps it far below that.
_FLOWS_FOR_A_PAIR, _SPARE_FLOWS = 8, 256  # that may be queued: a pair of sites has up to four circuits on a link
# RFC 8446, section 5.5, allows an AES-GCM key 2^24.5 full records. The first of these is at most 64 GiB.
_RECORDS_TO_RENEW, _MOST_RECORDS = 2**22, 2**24
_TCP_NOTSENT_LOWAT = 25  # Linux's, which not every build of Python names
_EARLIER_VERSION = b"\x00\xce\xf7\x85\x3c"  # how a TCPStore's client begins


class Owner(Protocol):
    trust: Trust

    def hello(self) -> Hello: ...
    def on_secure(self, channel: Channel) -> None: ...
    def on_hello(self, channel: Channel, hello: Hello) -> None: ...
    def on_frame(self, channel: Channel, frame: Frame) -> None: ...
    def on_close(self, channel: Channel, failure: Failure) -> None: ...


class Channel:
    """Python's ssl cannot update a key, so the caller renews the session: a new handshake travels inside
    the old one, whose last frame each way says that the new one's records follow.

    Attributes:
        expected: The site that should be at the other end, if that is known beforehand.
        incarnation: That of the other end, once its hello has been accepted; until then 0.
        heard: When anything last came from it.
        failure: Why it has closed; None while it is open.
    """

    def __init__(self, owner: Owner, expected: int | None, is_caller: bool, host: str | None = None) -> None:
        self._owner, self._tls = owner, Tls(owner.trust, is_caller, host)
        self._reading = self._tls  # which differs from that for writing between the two ends' switches
        self._renewal: Tls | None = None
        self._plain = bytearray()
        self.expected, self.is_caller = expected, is_caller
        self.incarnation = 0
        self.opened = self.heard = time.monotonic()
        self.failure: Failure | None = None

    @property
    def is_secure(self) -> bool:
        return self._tls.site is not None

    @property
    def site(self) -> int:
        assert self._tls.site is not None
        return self._tls.site

    @property
    def is_amid_data(self) -> bool:
        """Whether a piece of a stream has begun to arrive."""
        return bool(self._plain) and self._plain[0] == Kind.DATA

    def send(self, frame: Frame) -> None:
        self._write(frame.packed())
        self._renew_if_due()  # a circuit's caller may never receive anything

    def discard(self, flow: int) -> None:
        """Drop what is still queued of a stream that has ended."""

    def receive(self, records: bytes) -> None:
        if self.failure:
            return
        self.heard = time.monotonic()
        try:
            if self.is_secure:
                self._reading.feed(records)
            else:
                self._shake_hands(records)
            while self.is_secure and not self.failure and (plain := self._reading.decrypt()):
                self._plain += plain
                for frame in take_frames(self._plain):
                    if not self.failure:
                        self._take(frame)
            if self._tls.records_used > _MOST_RECORDS:
                raise Malformed("it does not renew its keys")
            self._renew_if_due()
        except Failure as failure:
            self.close(failure)

    def refuse(self, failure: Failure, told: str) -> None:
        """Close, and tell the other end why."""
        self._write(message(Kind.REFUSAL, Refusal(told, failure.differs)).packed())
        self.close(failure)

    def close(self, failure: Failure) -> None:
        if not self.failure:
            self.failure = failure
            if alert := self._tls.records():
                self._transmit(alert)
            self._hang_up()
            self._owner.on_close(self, failure)

    def _shake_hands(self, records: bytes) -> None:
        if not self._tls.shake_hands(records):
            if answer := self._tls.records():
                self._transmit(answer)
            return
        directory = self._owner.trust.directory
        try:
            self._tls.identify()
            if self.site == directory.own or self.expected not in (None, self.site):
                raise Failure(f"it is {directory.name_of(self.site)} by its own account", directory.list_name)
        except Failure as failure:
            self.refuse(failure, f"it has another {directory.list_name}")
        else:
            self._write(message(Kind.HELLO, self._owner.hello()).packed())
            self._owner.on_secure(self)

    def _take(self, frame: Frame) -> None:
        if frame.kind == Kind.REFUSAL:
            refusal = frame.read(Refusal)
            raise Failure(printable(refusal.text), refusal.differs and printable(refusal.differs))
        if not self.incarnation:
            if frame.kind != Kind.HELLO:
                raise Failure("it did not begin with a hello")
            self._owner.on_hello(self, frame.read(Hello))
        elif frame.kind not in (Kind.RENEW, Kind.SWITCH):
            self._owner.on_frame(self, frame)
        elif frame.kind == Kind.RENEW and self._reading is self._tls:
            self._renew(frame.payload)
        elif frame.kind == Kind.SWITCH and self._reading is not self._tls:
            self._tls.feed(self._reading.unread())
            self._reading = self._tls
        else:
            raise Malformed("it renewed its keys out of turn")

    def _renew_if_due(self) -> None:
        is_due = self.is_caller and self.incarnation and self._tls.records_used > _RECORDS_TO_RENEW
        if is_due and self._renewal is None and self._reading is self._tls:
            self._renew(b"")

    def _renew(self, records: bytes) -> None:
        renewal = self._renewal = self._renewal or Tls(self._owner.trust, self.is_caller)
        is_done = renewal.shake_hands(records)
        if answer := renewal.records():
            self._write(Frame(Kind.RENEW, payload=answer).packed())
        if is_done:
            renewal.identify()
            if renewal.site != self.site:
                raise Malformed("it renewed its keys as another site")
            self._write(Frame(Kind.SWITCH).packed())
            self._tls, self._renewal = renewal, None

    def _write(self, plain: bytes) -> None:
        try:
            if not self.failure:
                self._transmit(self._tls.encrypt(plain))
        except Failure as failure:
            self.close(failure)

    def _transmit(self, records: bytes) -> None:
        raise NotImplementedError

    def _hang_up(self) -> None:
        raise NotImplementedError


class Link(Channel, asyncio.Protocol):
    """A channel on a TCP connection. When that is full, the flows take turns, a frame each.

    Attributes:
        host: The address at the other end.
        circuits: For each that passes this link, its end at this site, or the link it goes on by.
        is_stale: Whether it has been silent for so long that other ways are preferred.
    """

    def __init__(self, owner: Owner, called: int | None = None) -> None:
        address = None if called is None else owner.trust.directory.sites[called].address
        name = address.host.rstrip(".") if address and not as_ip(address.host) else None  # for SNI
        super().__init__(owner, called, called is not None, name)
        self.host = ""
        self.circuits: dict[int, Circuit | Link] = {}
        self.has_spoken = self.is_stale = self._is_full = False
        self._queues: dict[int, deque[bytes]] = {}
        self._queued = Counter[int]()
        self._most_flows = _FLOWS_FOR_A_PAIR * len(owner.trust.directory.sites) ** 2 + _SPARE_FLOWS
        self._sent_bytes = self._unsent_bytes = 0

    def send(self, frame: Frame) -> None:
        if not (self._is_full or self.failure):
            self._write(frame.packed())
        elif not self.failure:
            flow = 0 if frame.kind == Kind.ACK else frame.flow  # it need not wait behind our own data
            self._queues.setdefault(flow, deque()).append(packed := frame.packed())
            self._queued[flow] += len(packed)
            if self._queued[flow] > _MOST_QUEUED_BYTES or len(self._queues) > self._most_flows:
                self.close(Failure("it does not read what is sent to it"))

    def discard(self, flow: int) -> None:
        self._queues.pop(flow, None)
        self._queued.pop(flow, None)

    def fit_to_rate(self, seconds: float) -> None:
        """To that of these last seconds, if anything much was sent in them."""
        sent, self._sent_bytes = self._sent_bytes, 0
        if sent > _LEAST_UNSENT_BYTES // 4 or not self._unsent_bytes:
            wanted = max(int(sent * _UNSENT_SECONDS / seconds), self._unsent_bytes // 2)
            self._unsent_bytes = min(max(wanted, _LEAST_UNSENT_BYTES), _MOST_UNSENT_BYTES)
            with contextlib.suppress(OSError):
                connection = self._transport.get_extra_info("socket")
                connection.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, self._unsent_bytes)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self.host = (transport.get_extra_info("peername") or [""])[0].removeprefix("::ffff:")
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fit_to_rate(1.0)
        if self.is_caller:
            self.receive(b"")

    def data_received(self, data: bytes) -> None:
        if not self.has_spoken and data.startswith(_EARLIER_VERSION):
            self.close(Failure("it runs an earlier torchdec, without encrypted links", "version of torchdec"))
        self.has_spoken = True
        self.receive(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self.is_caller and not self.has_spoken:
            self.close(Failure("what listens there hung up; it may be a torchdec without encrypted links"))
        self.close(Failure("the connection closed"))

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        while self._queues and not self._is_full:
            flow = next(iter(self._queues))
            queue = self._queues.pop(flow)
            packed = queue.popleft()
            self._queued[flow] -= len(packed)
            if queue:
                self._queues[flow] = queue
            else:
                del self._queued[flow]
            self._write(packed)

    def _transmit(self, records: bytes) -> None:
        if not self._transport.is_closing():
            self._sent_bytes += len(records)
            self._transport.write(records)

    def _hang_up(self) -> None:
        self._queues.clear()
        self._transport.abort()


class Circuit(Channel):
    """One end of a channel whose TLS records other sites pass on, and cannot read.

    Attributes:
        path: The sites from the caller to the callee.
    """

    def __init__(self, owner: Owner, link: Link, flow: int, path: tuple[int, ...]) -> None:
        is_caller = path[0] == owner.trust.directory.own
        super().__init__(owner, path[-1] if is_caller else path[0], is_caller)
        self._link, self._flow, self.path = link, flow, path
        link.circuits[flow] = self
        if is_caller:
            link.send(message(Kind.OPEN, path, flow))
            self.receive(b"")

    def _transmit(self, records: bytes) -> None:
        self._link.send(Frame(Kind.RECORDS, self._flow, 0, records))

    def _hang_up(self) -> None:
        if self._link.circuits.pop(self._flow, None):
            self._link.send(Frame(Kind.CLOSE, self._flow))
