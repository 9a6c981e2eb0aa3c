"""An agent's link process. It answers and relays while the agent computes, and ends with it."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import signal
import socket
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path

import msgspec

from torchdec._links import control
from torchdec._links.channels import Channel
from torchdec._links.frames import Frame, Heartbeat, Hello, Kind
from torchdec._links.peer import Peer
from torchdec._links.router import Router
from torchdec._links.tls import Failure
from torchdec._utils.errors import InputError


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # an agent that is told to stop still needs its links
    start = msgspec.msgpack.decode(sys.stdin.buffer.read(), type=control.Start)
    asyncio.run(_serve(start, socket.socket(fileno=int(sys.argv[1]))))


async def _serve(start: control.Start, connection: socket.socket) -> None:
    asyncio.get_running_loop().set_exception_handler(end_on_error)
    helper = Helper(start, connection)
    try:
        await helper.start()
    except InputError as error:
        helper.outbox.put(control.Done(str(error)))
    else:
        helper.outbox.put(control.Done())
    await asyncio.Event().wait()


def end_on_error(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """A lack of sockets passes. After anything else, going on could hang a run in silence."""
    error = context.get("exception")
    if isinstance(error, Exception) and not isinstance(error, OSError):
        traceback.print_exception(error)
        os._exit(1)


class _Outbox:
    """It never blocks. For a frozen agent it keeps only the latest report with each key.

    Attributes:
        backlog: For each agent, the bytes of its pieces that wait here. A stream's window bounds them.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._numbers = connection, itertools.count()
        self._waiting: dict[Hashable, control.Report] = {}
        self.backlog = Counter[int]()

    def put(self, report: control.Report, key: Hashable = None) -> None:
        self._waiting[key or next(self._numbers)] = report
        if isinstance(report, control.Piece):
            self.backlog[report.agent] += len(report.content)
        if len(self._waiting) == 1 and not self._drain():
            asyncio.get_running_loop().add_writer(self._connection, self._resume)

    def _resume(self) -> None:
        if self._drain():
            asyncio.get_running_loop().remove_writer(self._connection)

    def _drain(self) -> bool:
        while self._waiting:
            key = next(iter(self._waiting))
            try:
                self._connection.send(msgspec.msgpack.encode(self._waiting[key]))
            except BlockingIOError:
                return False
            except OSError:
                os._exit(0)
            if isinstance(report := self._waiting.pop(key), control.Piece):
                self.backlog[report.agent] -= len(report.content)
        return True


class Helper(Router):
    def __init__(self, start: control.Start, connection: socket.socket) -> None:
        super().__init__(start.directory, start.credentials, start.incarnation, start.patience)
        self.version = start.version  # the agent's, should torchdec have been upgraded since its import
        self._connection, self._agent_process = connection, start.agent_process
        self.outbox = _Outbox(connection)
        agents = (site for site in self.directory.others if site < self.directory.agents)
        self._peers = {agent: self._new_peer(agent) for agent in agents}
        self._contacts = {site: control.Contact(site) for site in self.directory.others}
        self._status, self._serial = b"", 0
        self._carried = dict.fromkeys(range(self.directory.agents), 0)  # at each site, as of the last heartbeat
        self._is_beating = self._has_left = False
        self._ticks = itertools.count()
        self._tasks: set[asyncio.Task[object]] = set()
        self._is_done: Callable[[], bool] | None = None
        self._is_flushing = False
        connection.setblocking(False)
        asyncio.get_running_loop().add_reader(connection, self._read_request)

    # The agent's side

    def _read_request(self) -> None:
        try:
            content, descriptors, _, _ = socket.recv_fds(self._connection, control.MOST_BYTES, 1)
        except BlockingIOError:
            return
        except OSError:
            content = b""
        if not content:
            os._exit(0)
        match request := _REQUESTS.decode(content):
            case control.Status():
                self._status, self._serial, self.is_working = request.content, self._serial + 1, request.is_working
                self._is_beating = not self._has_left
                for peer in self._peers.values() if request.urgent else ():
                    self._beat(peer)
            case control.Patience():
                self.patience = request.seconds
                self.update()
            case control.Piece() if attachments := self._peers[request.agent].attachments:
                attachments.write(request.content)
            case control.Carry():
                self._carry(request, socket.socket(fileno=descriptors[0]))
            case control.Flush():
                asyncio.get_running_loop().call_later(0.005, self._flush)  # gloo's last bytes are read first
            case control.Leave():
                self._is_beating, self._has_left = False, True
                self._is_done = lambda: time.monotonic() > self.relay.last_busy + self.patience / 2
                self._answer_if_done()

    def _carry(self, request: control.Carry, connection: socket.socket) -> None:
        peer = self._peers[request.agent]
        is_there = peer.incarnation == request.incarnation and request.agent in self.routes.paths
        if not (stream := peer.claim(request.flow) if is_there else None):
            connection.close()
            return
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opening = asyncio.get_running_loop().create_connection(lambda: stream, sock=connection)
        self._tasks.add(task := asyncio.create_task(opening))
        task.add_done_callback(self._tasks.discard)

    def _flush(self) -> None:
        self._is_done, self._is_flushing = self._is_flushed, True
        for peer in self._peers.values():
            self._beat(peer)
        self._answer_if_done()

    def _is_flushed(self) -> bool:
        answering = (self._peers[site] for site, contact in self._contacts.items() if contact.incarnation)
        return all(peer.seen == self._serial and peer.is_flushed for peer in answering)

    def _answer_if_done(self) -> None:
        if self._is_done is not None and self._is_done():
            self._is_done, self._is_flushing = None, False
            self.outbox.put(control.Done())

    def _new_peer(self, agent: int) -> Peer:
        outbox = self.outbox
        return Peer(
            self.incarnation, lambda piece: outbox.put(control.Piece(agent, piece)), lambda: outbox.backlog[agent]
        )

    def _report(self, site: int, now: float) -> None:
        contact, peer = control.Contact(site), self._peers.get(site)
        if peer is not None:
            contact.status = peer.status
            if site in self.routes.paths and now < peer.heard + self.patience:
                contact.incarnation = peer.incarnation
                contact.is_doubtful = now > peer.heard + self.patience / 2
        if site not in self.routes.paths and (failure := self.failures.get(site)):
            contact.failure, contact.differs, contact.is_working = failure.text, failure.differs, failure.is_working
        if contact != self._contacts[site]:
            self._contacts[site] = contact
            self.outbox.put(contact, key=("contact", site))

    def _report_progress(self) -> None:
        carried = {agent: peer.carried_there for agent, peer in self._peers.items()}
        carried[self.directory.own] = sum(peer.carried for peer in self._peers.values())
        if moved := [agent for agent, count in carried.items() if count != self._carried[agent]]:
            self.outbox.put(control.Progress(moved), key="progress")
        self._carried = carried

    def _agent_is_frozen(self) -> bool:
        if os.getppid() != self._agent_process:  # a child of the agent's may still hold its socket
            os._exit(0)
        with contextlib.suppress(OSError):
            state = Path(f"/proc/{self._agent_process}/stat").read_bytes().rpartition(b")")[2].split()[0]
            return state in (b"T", b"t")
        return False

    # The other sites' side

    def _beat(self, peer: Peer, is_answer: bool = False) -> None:
        if self._is_beating:
            wants_answer = self._is_flushing and not is_answer
            peer.beat(self._serial, self._status, wants_answer, self._carried[self.directory.own])

    def note(self, text: str, is_warning: bool) -> None:
        self.outbox.put(control.Note(text, is_warning))

    def needs_way_to(self, site: int) -> bool:
        return site in self._peers

    def on_hello(self, channel: Channel, hello: Hello) -> None:
        peer = self._peers.get(channel.site)
        if self._has_left and peer and peer.incarnation != hello.incarnation:
            # It may be of the next run, whose traffic would keep this process from making way.
            channel.refuse(Failure("this site has finished"), "its last run is still ending")
        else:
            super().on_hello(channel, hello)

    def on_incarnation(self, site: int, incarnation: int) -> None:
        if (peer := self._peers.get(site)) and peer.incarnation != incarnation:
            peer.begin(incarnation)

    def on_way(self, site: int, way: Channel | None) -> None:
        if peer := self._peers.get(site):
            peer.take_way(way)
            self._beat(peer)

    def on_message(self, site: int, frame: Frame) -> None:
        if (peer := self._peers.get(site)) is None:
            return
        if frame.kind == Kind.HEARTBEAT:
            peer.take_heartbeat(beat := frame.read(Heartbeat))
            self._report(site, time.monotonic())
            if beat.wants_answer:
                peer.acknowledge()
                self._beat(peer, is_answer=True)
        elif frame.kind in (Kind.DATA, Kind.ACK):
            peer.take_piece(frame)
        self._answer_if_done()

    def on_routes(self) -> None:
        now = time.monotonic()
        for site in self._contacts:
            self._report(site, now)
            if site in self._peers and site not in self.routes.paths:
                self._peers[site].lose()
        self._answer_if_done()

    def on_tick(self, now: float, overslept: float) -> None:
        is_due = next(self._ticks) % 2 == 0
        if is_due:
            self._is_beating = not (self._agent_is_frozen() or self._has_left) and self._serial > 0
            self._report_progress()
        for site, peer in self._peers.items():
            peer.heard = min(now, peer.heard + overslept)
            if (way := self.ways.get(site)) and way.is_amid_data:  # a slow link needs seconds for a piece
                peer.heard = max(peer.heard, way.heard)
            if is_due:
                peer.acknowledge()
                self._beat(peer)
        self.on_routes()


_REQUESTS = msgspec.msgpack.Decoder(control.Request)
