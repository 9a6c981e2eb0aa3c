"""Messages outside any group. Each agent hosts a TCPStore, into which the others write.

A store is served without Python, so it answers while its process computes, and is silent while that
is frozen. An agent counts as alive by that alone.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import timedelta

import torch.distributed as dist

from torchdec.network.membership import sockets
from torchdec.network.membership.identity import Address, Identity

_PIECE_BYTES = 2**22  # a store takes values of up to 8 MiB
_FOR_EVER = timedelta(days=20)
# Every version of the protocol has these keys, and so hears the others well enough to refuse them.
_INCARNATION, _WAKE_UP, _STATUS = "life", "bell", "card/{agent}/{incarnation}"


@dataclass
class _Timing:
    patience: float

    @property
    def heartbeat(self) -> float:
        return min(0.2, self.patience / 4)


class Mailbox:
    """Sends this agent's status to all others again and again, and an attachment to one of them once.

    Attributes:
        incarnation: A random number that tells this process from all others at its address.
        host: The numeric address that it listens on.
        timing: The `patience`, and the seconds between two `heartbeat`s.
        pause: The seconds until `reach` should be asked again.
        news: Set when a message has come, or a store has come or gone.
    """

    def __init__(self, identity: Identity, patience: float) -> None:
        self.incarnation = secrets.randbits(62) + 1
        self.timing = _Timing(patience)
        self.pause = self.timing.heartbeat
        self.news = threading.Event()
        listener = sockets.listening_on(identity.addresses[identity.agent], patience)
        self._end = sockets.end_of(listener.getsockname())
        self.host = self._end.host
        self._store = _store_at(self._end, _FOR_EVER, listener.detach())
        self._store.add(_INCARNATION, self.incarnation)
        self._keys: dict[int, str] = {}
        self._is_closed = False
        # With the incarnation in the key, a process that claims another's number overwrites nothing.
        key = _STATUS.format(agent=identity.agent, incarnation=self.incarnation)
        self._clients = {
            agent: _Client(address, key, self.timing, self.news.set)
            for agent, address in enumerate(identity.addresses)
            if agent != identity.agent
        }
        own_store = _store_at(self._end, _FOR_EVER)
        listening = threading.Thread(target=self._listen, args=(own_store,), daemon=True)
        self._threads = [listening, *self._clients.values()]
        for thread in self._threads:
            thread.start()
        os.register_at_fork(after_in_child=self._forget)

    def set_patience(self, seconds: float) -> None:
        self.timing.patience = seconds
        with sockets.limited(self._ends(), seconds):
            pass

    def send_status(self, status: bytes, *, urgent: bool) -> None:
        for client in self._clients.values():
            client.status = status
            if urgent:
                client.hurry.set()

    def send_attachment(self, agent: int, attachment: bytes) -> None:
        self._clients[agent].attachments.append(attachment)
        self._clients[agent].hurry.set()

    def reach(self, awake_since: float, suspected: Collection[int]) -> dict[int, int]:
        """The incarnations whose stores answer. Silence counts only while this process could hear.

        An agent is `suspected` if another has found it silent, and gets half the patience here.
        """
        now, incarnations = time.monotonic(), {}
        self.pause = self.timing.heartbeat
        for agent, client in self._clients.items():
            incarnation, silent_since = client.incarnation, client.silent_since
            left = self.timing.heartbeat
            if silent_since is not None:
                patience = self.timing.patience / (2 if agent in suspected else 1)
                left = max(silent_since, awake_since) + patience - now
            if left <= 0:
                client.limit_silence()
            elif incarnation is not None:
                incarnations[agent] = incarnation
                self.pause = min(self.pause, left)
        return incarnations

    def statuses(self) -> dict[int, bytes]:
        """The latest from each address, by the last process that has answered there; or empty."""
        for agent, client in self._clients.items():
            key = _STATUS.format(agent=agent, incarnation=client.last_incarnation)
            if client.last_incarnation is not None and key != self._keys.get(agent):
                if agent in self._keys:
                    self._store.delete_key(self._keys[agent])
                self._store.compare_set(key, "", "")  # reading a missing key would wait
                self._keys[agent] = key
        values = self._store.multi_get(list(self._keys.values())) if self._keys else []
        return dict(zip(self._keys, values, strict=True))

    def attachment(self, agent: int) -> bytes | None:
        """Take what this agent has sent, if anything."""
        key = f"{self._keys[agent]}/attachment"
        if not self._store.check([key]):
            return None
        pieces = [f"{key}/{k}" for k in range(self._store.add(key, 0))]
        self._store.delete_key(key)
        content = b"".join(self._store.get(each) for each in pieces if self._store.check([each]))
        for each in pieces:
            self._store.delete_key(each)
        return content

    def close(self) -> None:
        """Deliver the last status, and stop. No thread may be inside torch when Python ends."""
        deadline = time.monotonic() + self.timing.patience
        for client in self._clients.values():
            client.flush(deadline)
        self._is_closed = True
        for client in self._clients.values():
            client.stop()
        self._store.set(_WAKE_UP, "")
        for thread in self._threads:
            thread.join(2.0)
        del self._store

    def _listen(self, store: dist.Store) -> None:
        while not self._is_closed:
            with contextlib.suppress(RuntimeError):
                store.wait([_WAKE_UP])
                store.delete_key(_WAKE_UP)
            self.news.set()

    def _ends(self) -> set[Address | None]:
        return {self._end, *(client.end for client in self._clients.values())}

    def _forget(self) -> None:
        if not self._is_closed:
            sockets.forget(self._ends())


class _Client(threading.Thread):
    """All talk with one other store, since a call to a frozen one blocks.

    Attributes:
        incarnation: That of the process at the other end, while the connection stands.
        silent_since: While a request is open, when the one before it was answered.
        hurry: Set to have the next heartbeat sent at once, and the receiver woken.
    """

    def __init__(self, address: Address, key: str, timing: _Timing, report: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self._address, self._key, self._timing, self._report = address, key, timing, report
        self.status = b""
        self.attachments: list[bytes] = []
        self.end: Address | None = None
        self.incarnation: int | None = None
        self.last_incarnation: int | None = None
        self.silent_since: float | None = None
        self.hurry = threading.Event()
        self._delivered = b""
        self._is_limited = self._is_stopping = False

    def run(self) -> None:
        while not self._is_stopping:
            self.hurry.clear()
            with contextlib.suppress(OSError, RuntimeError):
                self._send_heartbeats()
            was_connected, self.incarnation, self.silent_since = self.incarnation, None, None
            if was_connected:
                self._report()
            self.hurry.wait(self._timing.heartbeat)

    def limit_silence(self) -> None:
        """For a connection that fell silent while TCPStore was still opening it."""
        if not self._is_limited:
            with self._connections():
                pass

    def flush(self, deadline: float) -> None:
        while self.incarnation and self._delivered != self.status and time.monotonic() < deadline:
            time.sleep(0.002)

    def stop(self) -> None:
        self._is_stopping = True
        self.hurry.set()
        self.join(0.05)
        if self.is_alive():
            with self._connections() as connections, contextlib.suppress(OSError):
                for connection in connections:
                    connection.shutdown(socket.SHUT_RDWR)

    def _send_heartbeats(self) -> None:
        # TCPStore prints a stack trace whenever it fails, so a plain connection tries first.
        with socket.create_connection(self._address, max(1.0, self._timing.patience / 2)) as probe:
            self.end = sockets.end_of(probe.getpeername())
            is_itself = self.end == sockets.end_of(probe.getsockname())  # as a free port can be
        if self._is_stopping or is_itself:
            return
        self._is_limited, self.silent_since = False, time.monotonic()
        store = _store_at(self.end, timedelta(seconds=1))
        urgent = True
        with self._connections() as connections:
            while not (self._is_stopping or any(map(sockets.is_closed, connections))):
                self._deliver(store, urgent)
                urgent = self.hurry.wait(self._timing.heartbeat)
                self.hurry.clear()

    def _deliver(self, store: dist.Store, urgent: bool) -> None:
        last_answer = time.monotonic() - (0 if urgent else self._timing.heartbeat)
        silent_since = self.silent_since = self.silent_since or last_answer
        while self.attachments:
            attachment, key = self.attachments[0], f"{self._key}/attachment"
            starts = range(0, len(attachment), _PIECE_BYTES)
            for k, start in enumerate(starts):
                store.set(f"{key}/{k}", attachment[start : start + _PIECE_BYTES])  # type: ignore[arg-type]
            store.set(key, str(len(starts)))
            del self.attachments[0]
        status = self.status
        store.set(self._key, status)  # type: ignore[arg-type]
        if urgent:
            store.set(_WAKE_UP, "")
        incarnation = store.add(_INCARNATION, 0) or None
        was_slow = time.monotonic() - silent_since > self._timing.patience / 2
        is_news = was_slow or incarnation != self.incarnation
        self.incarnation, self.last_incarnation = incarnation, incarnation or self.last_incarnation
        self.silent_since, self._delivered = None, status
        if is_news:
            self._report()

    @contextlib.contextmanager
    def _connections(self) -> Iterator[list[socket.socket]]:
        with sockets.limited({self.end}, self._timing.patience) as connections:
            self._is_limited = True
            yield connections


def _store_at(end: Address, timeout: timedelta, listener: int | None = None) -> dist.TCPStore:
    """A client, or the server if it is given a socket to listen on."""
    is_server = listener is not None
    return dist.TCPStore(*end, is_master=is_server, timeout=timeout, wait_for_workers=False, master_listen_fd=listener)
