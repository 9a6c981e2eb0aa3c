"""Mail between agents. Each hosts a TCPStore, into which the others put their latest letters.

A store is served without Python, so it answers while its process computes, and is silent while that is frozen. That
is all by which an agent is judged to be alive.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from datetime import timedelta

import torch.distributed as dist

from torchdec.network.membership import sockets
from torchdec.network.membership.identity import Address, Identity

_PIECE_BYTES = 2**22  # a store takes values of up to 8 MiB
_LONG = timedelta(days=20)


class Post:
    """Sends a card to all agents again and again, and a parcel to one agent once.

    Attributes:
        life: A random number that tells this process from any other that has had its address.
        host: The numeric address that it listens on.
        tick: The seconds between two questions to another store.
        pause: The seconds until `reach` should be asked again.
        news: Set when there is new mail, or a store has come or gone.
    """

    def __init__(self, identity: Identity, patience: float) -> None:
        self.life = secrets.randbits(62) + 1
        self.tick = self.pause = min(0.2, patience / 4)
        self.news = threading.Event()
        self._patience = patience
        listener = sockets.listening_on(identity.addresses[identity.agent], patience)
        self._end = sockets.end_of(listener.getsockname())
        self.host = self._end.host
        self._store = dist.TCPStore(
            *self._end, is_master=True, timeout=_LONG, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        self._store.add("life", self.life)
        self._boxes: dict[int, str] = {}
        self._closed = False
        self._bell = threading.Thread(target=self._listen, args=(_client(self._end, _LONG),), daemon=True)
        self._links = {
            agent: _Link(address, _box(identity.agent, self.life), patience, self.tick, self.news.set)
            for agent, address in enumerate(identity.addresses)
            if agent != identity.agent
        }
        for thread in (self._bell, *self._links.values()):
            thread.start()
        os.register_at_fork(after_in_child=self._forget)

    def send_card(self, card: bytes, *, urgent: bool) -> None:
        for link in self._links.values():
            link.card = card
            if urgent:
                link.hurry()

    def send_parcel(self, agent: int, parcel: bytes) -> None:
        self._links[agent].parcels.append(parcel)
        self._links[agent].hurry()

    def reach(self, awake_since: float, doubted: Collection[int]) -> dict[int, int]:
        """The lives of the agents whose stores answer. Silence counts only while this process could have heard.

        An agent that another has found silent for long enough is `doubted`, and gets half the patience here.
        """
        now, lives = time.monotonic(), {}
        self.pause = self.tick
        for agent, link in self._links.items():
            life, silent_since = link.life, link.silent_since
            patience = self._patience / 2 if agent in doubted else self._patience
            left = self.tick if silent_since is None else max(silent_since, awake_since) + patience - now
            if left <= 0:
                link.limit_silence()
            elif life is not None:
                lives[agent], self.pause = life, min(self.pause, left)
        return lives

    def cards(self) -> dict[int, bytes]:
        """The latest card from each address, by the last process that has answered there. Empty if it sent none."""
        for agent, link in self._links.items():
            if link.last_life is not None and (box := _box(agent, link.last_life)) != self._boxes.get(agent):
                if agent in self._boxes:
                    self._store.delete_key(self._boxes[agent])
                self._store.compare_set(box, "", "")  # creates the key, for which reading would else wait
                self._boxes[agent] = box
        letters = self._store.multi_get(list(self._boxes.values())) if self._boxes else []
        return dict(zip(self._boxes, letters, strict=True))

    def parcel(self, agent: int) -> bytes | None:
        """Take what this agent has sent, if anything."""
        key = f"{self._boxes[agent]}/parcel"
        if not self._store.check([key]):
            return None
        pieces = self._store.add(key, 0)
        self._store.delete_key(key)
        keys = [f"{key}/{k}" for k in range(pieces)]
        content = b"".join(self._store.get(each) for each in keys if self._store.check([each]))
        for each in keys:
            self._store.delete_key(each)
        return content

    def close(self) -> None:
        """Deliver the last card to all that answer, and stop. No thread may be inside torch when Python ends."""
        deadline = time.monotonic() + self._patience
        for link in self._links.values():
            link.flush(deadline)
        self._closed = True
        for link in self._links.values():
            link.stop()
        self._store.set("bell", "")
        for thread in (self._bell, *self._links.values()):
            thread.join(2.0)
        del self._store

    def _listen(self, store: dist.Store) -> None:
        while not self._closed:
            with contextlib.suppress(RuntimeError):
                store.wait(["bell"])
                store.delete_key("bell")
            self.news.set()

    def _forget(self) -> None:
        if not self._closed:
            sockets.forget({self._end, *(link.end for link in self._links.values())})


class _Link(threading.Thread):
    """All talk with one other store, since a call to a frozen one blocks.

    Attributes:
        life: That of the process at the other end, while the connection stands.
        silent_since: While a question is open, when the one before it was answered.
    """

    def __init__(self, address: Address, box: str, patience: float, tick: float, report: Callable[[], None]) -> None:
        super().__init__(daemon=True)
        self._address, self._box, self._patience, self._tick, self._report = address, box, patience, tick, report
        self.card = b""
        self.parcels: list[bytes] = []
        self.end: Address | None = None
        self.life: int | None = None
        self.last_life: int | None = None
        self.silent_since: float | None = None
        self._delivered = b""
        self._is_limited = self._is_stopping = False
        self._hurry = threading.Event()

    def run(self) -> None:
        while not self._is_stopping:
            self._hurry.clear()
            with contextlib.suppress(OSError, RuntimeError):
                self._converse()
            had_life, self.life, self.silent_since = self.life, None, None
            if had_life:
                self._report()
            self._hurry.wait(self._tick)

    def hurry(self) -> None:
        self._hurry.set()

    def limit_silence(self) -> None:
        """For a connection that fell silent while TCPStore was still opening it."""
        if not self._is_limited:
            with self._connections():
                pass

    def flush(self, deadline: float) -> None:
        while self.life and self._delivered != self.card and time.monotonic() < deadline:
            time.sleep(0.002)

    def stop(self) -> None:
        self._is_stopping = True
        self.hurry()
        self.join(0.05)
        if self.is_alive():
            with self._connections() as connections, contextlib.suppress(OSError):
                for connection in connections:
                    connection.shutdown(socket.SHUT_RDWR)

    def _converse(self) -> None:
        # TCPStore prints a stack trace whenever it fails, so it is only called where it is likely to succeed.
        with socket.create_connection(self._address, max(1.0, self._patience / 2)) as probe:
            self.end = sockets.end_of(probe.getpeername())
            if self._is_stopping or self.end == sockets.end_of(probe.getsockname()):  # a free port can meet itself
                return
        self._is_limited, self.silent_since = False, time.monotonic()
        store = _client(self.end, timedelta(seconds=1))
        urgent = True
        with self._connections() as connections:
            while not (self._is_stopping or any(map(sockets.is_closed, connections))):
                self._deliver(store, urgent)
                urgent = self._hurry.wait(self._tick)
                self._hurry.clear()

    def _deliver(self, store: dist.Store, urgent: bool) -> None:
        silent_since = self.silent_since = self.silent_since or time.monotonic() - (0 if urgent else self._tick)
        while self.parcels:
            parcel = self.parcels[0]
            starts = range(0, len(parcel), _PIECE_BYTES)
            for k, start in enumerate(starts):
                store.set(f"{self._box}/parcel/{k}", parcel[start : start + _PIECE_BYTES])  # type: ignore[arg-type]
            store.set(f"{self._box}/parcel", str(len(starts)))
            del self.parcels[0]
        card = self.card
        store.set(self._box, card)  # type: ignore[arg-type]
        if urgent:
            store.set("bell", "")
        life = store.add("life", 0) or None
        is_news = life != self.life or time.monotonic() - silent_since > self._patience / 2
        self.life, self.last_life, self.silent_since, self._delivered = life, life or self.last_life, None, card
        if is_news:
            self._report()

    @contextlib.contextmanager
    def _connections(self) -> Iterator[list[socket.socket]]:
        """A duplicate of the store's own socket, if it can be found, with a limit set on its silence."""
        with contextlib.ExitStack() as stack:
            found = [stack.enter_context(connection) for _, connection in sockets.sockets_at({self.end})]
            for connection in found:
                with contextlib.suppress(OSError):
                    sockets.limit_silence(connection, self._patience)
            self._is_limited = True
            yield found


def _box(agent: int, life: int) -> str:
    """With the life in the key, a process that claims another's number cannot write over its cards."""
    return f"card/{agent}/{life}"


def _client(end: Address, timeout: timedelta) -> dist.Store:
    return dist.TCPStore(*end, is_master=False, timeout=timeout, wait_for_workers=False)
