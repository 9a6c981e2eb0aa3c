"""Messages outside any group, by way of this agent's link process.

That process sends heartbeats while this one computes, and none while it is frozen. An agent counts
as alive by that alone.
"""

from __future__ import annotations

import contextlib
import logging
import os
import queue
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable

import msgspec

from torchdec._links import control, frames, keys
from torchdec._links.identity import Identity
from torchdec._links.router import heartbeat_of
from torchdec._utils.errors import InputError, NetworkError, named
from torchdec.network.transport import received

_log = logging.getLogger("torchdec.network")

_LENGTH_BYTES = 8  # before an attachment
_SECRETS = ("TORCHDEC_SECRET", "TORCHDEC_PROXY")
_SECONDS_TO_START = 120.0
# By default glibc hands large buffers back at once, and the link process faults them in again.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**22)}


class Mailbox:
    """Sends this agent's status to all others, and an attachment to one of them once.

    Attributes:
        incarnation: A random number that tells this process from all others of the same agent.
        contacts: How things stand with each other site. It is replaced, never changed.
        news: Set when any of that has changed, or an attachment has come.
        has_broken: Whether the link process has ended before it was told to.
        last_piece: When a piece of an attachment last came.
    """

    def __init__(self, identity: Identity, patience: float) -> None:
        self.incarnation, self.patience = secrets.randbits(62) + 1, patience
        self.contacts: dict[int, control.Contact] = {}
        self.news = threading.Event()
        self.has_broken = False
        self.last_piece = 0.0
        self._agent = identity.directory.own
        self._moved = [0.0] * identity.directory.agents
        self._arriving: dict[int, bytearray | None] = {}  # None for an agent whose attachments are ignored
        self._attachments: dict[int, bytes] = {}
        self._answers: queue.SimpleQueue[control.Done] = queue.SimpleQueue()
        directory, credentials = identity.directory, keys.credentials(identity.directory, identity.private_key)
        start = control.Start(directory, credentials, self.incarnation, patience, frames.VERSION, os.getpid())
        self._connection, self._process = _started(start)
        os.register_at_fork(after_in_child=self._connection.close)  # as in a loader's worker
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        try:
            if error := self._answer(_SECONDS_TO_START).error:
                raise (NetworkError if self.has_broken else InputError)(error)
        except BaseException:
            self.close()
            raise

    @property
    def heartbeat(self) -> float:
        return heartbeat_of(self.patience)

    def still_since(self, agents: Iterable[int]) -> float:
        """Since when no byte has moved to or from these agents. News of that takes up to two heartbeats."""
        return max(self._moved[agent] for agent in agents) + 2 * self.heartbeat

    def set_patience(self, seconds: float) -> None:
        self.patience = seconds
        self._send(control.Patience(seconds))

    def send_status(self, status: bytes, *, is_working: bool, urgent: bool) -> None:
        self._send(control.Status(status, is_working, urgent))

    def send_attachment(self, agent: int, attachment: bytes) -> None:
        whole = len(attachment).to_bytes(_LENGTH_BYTES, "big") + attachment
        for start in range(0, len(whole), frames.PIECE_BYTES):
            self._send(control.Piece(agent, whole[start : start + frames.PIECE_BYTES]))

    def carry(self, agent: int, incarnation: int, flow: int, connection: socket.socket) -> None:
        """Have this socket joined with the one that the other agent gives for the same flow."""
        request = msgspec.msgpack.encode(control.Carry(agent, incarnation, flow))
        with contextlib.suppress(OSError):
            socket.send_fds(self._connection, [request], [connection.fileno()])

    def attachment(self, agent: int) -> bytes | None:
        """Take what this agent has last sent, if anything."""
        return self._attachments.pop(agent, None)

    def flush(self, seconds: float) -> None:
        """Wait until those that answer have the last status, and all that gloo has sent them.

        It gives up once nothing has moved for so many seconds.
        """
        self._send(control.Flush())
        while self._answer(seconds).error and not self.has_broken:
            if time.monotonic() > self.still_since([self._agent]) + seconds:
                return

    def leave(self) -> None:
        """Stop the heartbeats. The link process goes on relaying."""
        self._send(control.Leave())

    def is_needed_after(self, seconds: float) -> bool:
        """After `leave`, wait so long at most for the other agents to stop talking through this site."""
        return bool(self._answer(seconds).error) and not self.has_broken

    def break_off(self) -> None:
        """Any thread may call this."""
        self._process.kill()

    def close(self) -> None:
        self.break_off()
        self._process.wait()
        self._reader.join()
        self._connection.close()

    def _send(self, request: control.Request) -> None:
        with contextlib.suppress(OSError):  # `_read` notices that the process has ended
            self._connection.send(msgspec.msgpack.encode(request), socket.MSG_NOSIGNAL)

    def _answer(self, seconds: float) -> control.Done:
        try:
            return self._answers.get(timeout=0 if self.has_broken else seconds)
        except queue.Empty:
            return control.Done("this agent's link process does not answer")

    def _read(self) -> None:
        try:
            self._keep_reading()
        finally:
            self.break_off()
            self.contacts, self.has_broken = {}, True
            self._answers.put(control.Done("this agent's link process has ended"))
            self.news.set()

    def _keep_reading(self) -> None:
        decoder = msgspec.msgpack.Decoder(control.Report)
        with contextlib.suppress(OSError):
            while content := self._connection.recv(control.MOST_BYTES):
                match report := decoder.decode(content):
                    case control.Contact():
                        self.contacts = self.contacts | {report.site: report}
                        self.news.set()
                    case control.Progress():
                        for agent in report.agents:
                            self._moved[agent] = time.monotonic()
                    case control.Piece():
                        self._assemble(report)
                    case control.Note():
                        _log.log(logging.WARNING if report.is_warning else logging.INFO, "%s", report.text)
                    case control.Done():
                        self._answers.put(report)

    def _assemble(self, piece: control.Piece) -> None:
        if not piece.content:
            self._arriving[piece.agent] = bytearray()
        elif (arriving := self._arriving.get(piece.agent)) is not None:
            arriving += piece.content
            self.last_piece = time.monotonic()
            try:
                self._take_attachments(piece.agent, arriving)
            except NetworkError as error:
                self._arriving[piece.agent] = None
                _log.warning("%s ignores a log of the set-up: %s", named(self._agent), error)

    def _take_attachments(self, agent: int, arriving: bytearray) -> None:
        while len(arriving) >= _LENGTH_BYTES:
            length = int.from_bytes(arriving[:_LENGTH_BYTES], "big")
            end = _LENGTH_BYTES + received.checked_length(length, received.MOST_JSON_BYTES, named(agent))
            if len(arriving) < end:
                return
            self._attachments[agent] = bytes(arriving[_LENGTH_BYTES:end])
            del arriving[:end]
            self.news.set()


def _started(start: control.Start) -> tuple[socket.socket, subprocess.Popen[bytes]]:
    """The link process finds its modules where this one does, and has no secret in its environment."""
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    ours.settimeout(None)
    script = "import sys; sys.path[:] = sys.argv[2:]; from torchdec._links.helper import main; main()"
    package = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(control.__file__))))
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-c", script, str(theirs.fileno()), *map(str, sys.path), package],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=_ALLOCATOR | {name: value for name, value in os.environ.items() if name not in _SECRETS},
            pass_fds=[theirs.fileno()],
            start_new_session=True,
        )
    assert process.stdin is not None
    with contextlib.suppress(OSError), process.stdin:
        process.stdin.write(msgspec.msgpack.encode(start))
    return ours, process
