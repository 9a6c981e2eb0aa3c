"""What TCPStore does not offer: one address to listen on, and a hold on the sockets that it opens."""

from __future__ import annotations

import contextlib
import errno
import ipaddress
import os
import socket
import stat
import time
from collections.abc import Collection, Iterator

from torchdec._utils.errors import InputError
from torchdec.network.membership.identity import Address

_SECONDS_FOR_A_PORT = 3.0  # that a process which was just killed may still hold


def listening_on(address: Address, patience: float) -> socket.socket:
    deadline = time.monotonic() + _SECONDS_FOR_A_PORT
    while True:
        try:
            family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
            if ipaddress.ip_address(place[0]).is_unspecified:
                raise InputError(f"{address} stands for every interface; list the address that the others can reach")
            listener = socket.create_server(place[:2], family=family)
        except OSError as error:
            if error.errno == errno.EADDRINUSE and time.monotonic() < deadline:
                time.sleep(0.1)
                continue
            raise InputError(
                f"this agent cannot listen on {address}: {error.strerror}. Its entry among the "
                "peers must be an address of this host, and each process needs its own TORCHDEC_AGENT"
            ) from None
        limit_silence(listener, patience)  # the connections that it accepts inherit that
        return listener


def limit_silence(connection: socket.socket, seconds: float) -> None:
    """Have the kernel close a connection to a host that is gone. A frozen process's stays open."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    whole = min(max(1, round(seconds)), 3600)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, whole)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, whole)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * whole)


@contextlib.contextmanager
def limited(ends: Collection[Address | None], seconds: float) -> Iterator[list[socket.socket]]:
    """Duplicates of this process's sockets with one of these ends, each with `limit_silence` set."""
    with contextlib.ExitStack() as stack:
        found = [stack.enter_context(connection) for _, connection in _sockets_at(ends)]
        for connection in found:
            with contextlib.suppress(OSError):
                limit_silence(connection, seconds)
        yield found


def is_closed(connection: socket.socket) -> bool:
    try:
        return not connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except OSError as error:
        return not isinstance(error, BlockingIOError)


def end_of(place: tuple[str, int]) -> Address:
    """One spelling for a socket's address, as TCPStore reaches IPv4 through IPv6."""
    return Address(place[0].removeprefix("::ffff:"), place[1])


def _sockets_at(ends: Collection[Address | None]) -> Iterator[tuple[int, socket.socket]]:
    """For each socket with one of these ends, its descriptor and a duplicate to be closed."""
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # it may have been closed since
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                duplicate = _Untouched(fileno=os.dup(descriptor))
                if any(end in ends for end in _ends_of(duplicate)):
                    yield descriptor, duplicate
                else:
                    duplicate.close()


def forget(ends: Collection[Address | None]) -> None:
    """In a forked child, such as a loader's worker, which would keep a dead agent's sockets open."""
    with open(os.devnull, "rb") as nothing:
        for descriptor, duplicate in _sockets_at(ends):
            duplicate.close()
            os.dup2(nothing.fileno(), descriptor, inheritable=False)


class _Untouched(socket.socket):
    """With a default timeout set, wrapping a socket makes it non-blocking, and its original too."""

    def __init__(self, fileno: int) -> None:
        default = socket.getdefaulttimeout()
        socket.setdefaulttimeout(None)
        try:
            super().__init__(fileno=fileno)
        finally:
            socket.setdefaulttimeout(default)


def _ends_of(connection: socket.socket) -> list[Address]:
    ends = []
    if connection.family in (socket.AF_INET, socket.AF_INET6):
        for end in (connection.getsockname, connection.getpeername):
            with contextlib.suppress(OSError):
                ends.append(end_of(end()))
    return ends
