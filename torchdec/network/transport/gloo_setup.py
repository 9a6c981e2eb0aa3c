"""Connecting a gloo group: directly, or so that a link process carries each of its connections."""

from __future__ import annotations

import contextlib
import ctypes
import os
import socket
import stat
import struct
from collections.abc import Callable, Iterator
from datetime import timedelta

import torch
import torch.distributed as dist

from torchdec._links.sites import Address, as_ip
from torchdec._utils.errors import InputError
from torchdec._utils.torch_private import gloo_options
from torchdec.network.transport.errors import ContactLost

CONNECTING = timedelta(seconds=10)
_LOOPBACK = "127.0.0.1"
# Of two ranks, gloo has the one with the higher address connect. So from here it calls all others.
_ABOVE_LOOPBACK = "127.0.0.2"
_SIZE = struct.Struct("N")  # a rank's record begins with its host name and its address, each sized
_SEQUENCE_BYTES = struct.calcsize("n")  # with which gloo begins a connection, for the other's listener
_SO_ATTACH_FILTER, _BPF_RETURN = 26, 6


class Records(dist.Store):
    """As much of a store as gloo uses to connect: each rank sets a record, and gets the others'."""

    def __init__(self, publish: Callable[[bytes], None], look_up: Callable[[int], bytes]) -> None:
        super().__init__()
        self._publish, self._look_up = publish, look_up

    def set(self, key: str, value: bytes) -> None:  # type: ignore[override]
        self._publish(bytes(value))

    def get(self, key: str) -> bytes:
        return self._look_up(int(key.rpartition("/")[2]))

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        for key in keys:
            self.get(key)


def host_for(listed: Address | None) -> str:
    """Where gloo listens on loopback: the listed host if that is IPv4, as all need one family."""
    ip = as_ip(listed.host) if listed else None
    return str(ip) if ip and ip.version == 4 else _LOOPBACK


def on_loopback(rank: int, size: int, records: Records, host: str) -> dist.ProcessGroupGloo:
    try:
        return dist.ProcessGroupGloo(records, rank, size, gloo_options(host, CONNECTING))
    except RuntimeError as error:
        raise ContactLost(f"gloo could not connect: {str(error).splitlines()[0]}") from None


def through_links(rank: int, size: int, carry: Callable[[int, socket.socket], None]) -> dist.ProcessGroupGloo:
    """A group whose connection to each rank is given to `carry`. Nothing is asked of the others.

    gloo is told that each rank listens on this host, and connects to all of them itself. Only
    connections from this very process are taken, and gloo's own listener takes none.
    """
    own: list[bytes] = []
    with contextlib.ExitStack() as stack:
        others = (peer for peer in range(size) if peer != rank)
        listeners = {peer: stack.enter_context(socket.create_server((_LOOPBACK, 0))) for peer in others}

        def look_up(peer: int) -> bytes:
            return own[0] if peer == rank else _redirected(own[0], listeners[peer].getsockname()[1])

        group = on_loopback(rank, size, Records(own.append, look_up), _ABOVE_LOOPBACK)
        try:
            ends = _own_ends(deafen=address_in(own[0]))
            for peer, listener in listeners.items():
                with _accepted(listener, ends) as connection:
                    carry(peer, connection)
        except OSError as error:
            raise ContactLost(f"gloo could not connect: {error}") from None
    return group


def address_in(record: bytes) -> Address | None:
    """Where a rank listens, if its record has the form that is known here."""
    with contextlib.suppress(struct.error, OSError, ValueError):
        family, port, rest = struct.unpack_from("=H2s24s", record, _address_offset(record))
        packed = rest[:4] if family == socket.AF_INET else rest[4:20]
        return Address(socket.inet_ntop(family, packed), int.from_bytes(port, "big"))
    return None


def _address_offset(record: bytes) -> int:
    return 2 * _SIZE.size + _SIZE.unpack_from(record)[0]


def _redirected(record: bytes, port: int) -> bytes:
    address = address_in(record)
    if address is None or address.host != _ABOVE_LOOPBACK:
        raise InputError(f"encrypted links do not know the gloo of torch {torch.__version__}; upgrade torchdec")
    start, place = _address_offset(record) + 2, port.to_bytes(2, "big") + socket.inet_aton(_LOOPBACK)
    return record[:start] + place + record[start + len(place) :]


def _accepted(listener: socket.socket, ends: set[tuple[object, object]]) -> socket.socket:
    listener.settimeout(CONNECTING.seconds)
    while True:
        connection, caller = listener.accept()
        if (caller, listener.getsockname()) in ends:
            connection.settimeout(None)
            connection.recv(_SEQUENCE_BYTES, socket.MSG_WAITALL)
            return connection
        connection.close()


def _own_ends(deafen: Address | None) -> set[tuple[object, object]]:
    """Both ends of this process's connections. The listener at `deafen` drops all from now on."""
    ends: set[tuple[object, object]] = set()
    for each in _own_sockets():
        with contextlib.suppress(OSError):
            if each.getsockname() == deafen:
                program = ctypes.create_string_buffer(struct.pack("HBBI", _BPF_RETURN, 0, 0, 0))
                each.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(program)))
            ends.add((each.getsockname(), each.getpeername()))
    return ends


def _own_sockets() -> Iterator[socket.socket]:
    """A passing duplicate of each of this process's IPv4 sockets."""
    for descriptor in map(int, os.listdir("/dev/fd")):
        try:
            if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                continue
            duplicate = _untouched(os.dup(descriptor))
        except OSError:  # it may have been closed since
            continue
        with duplicate:
            if duplicate.family == socket.AF_INET:
                yield duplicate


def _untouched(descriptor: int) -> socket.socket:
    """With a default timeout set, wrapping a socket makes it non-blocking, and its original too."""
    default = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    try:
        return socket.socket(fileno=descriptor)
    finally:
        socket.setdefaulttimeout(default)
