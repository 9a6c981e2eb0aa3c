"""Opening a TCP connection to a listed address, directly or through an HTTP CONNECT proxy."""

from __future__ import annotations

import asyncio
import base64
import errno
import os
import re
import socket

from torchdec._links.sites import Address, as_ip
from torchdec._links.tls import Failure

Place = tuple[socket.AddressFamily, Address]

_SECONDS_TO_CONNECT = 2.5  # for each address. The kernel tries again after one.
_SECONDS_FOR_A_PROXY = 10.0
_MOST_PROXY_BYTES = 2**13


async def resolve(address: Address) -> list[Place]:
    try:
        if as_ip(address.host):  # which needs no thread
            found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        else:
            found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_STREAM)
    except OSError as error:
        raise Failure(f"the name {address.host} is not known here ({error.strerror})") from None
    if "%" in address.host:  # a link-local address keeps its interface
        return [(found[0][0], address)]
    return list(dict.fromkeys((family, Address(str(where[0]), address.port)) for family, *_, where in found))


async def call(address: Address, proxy: Address | None, login: bytes | None = None) -> socket.socket:
    """A connection to the address. The proxy's `login` is user:password. Raises `Failure`."""
    if proxy is None:
        return await _connect(address)
    try:
        connection = await _connect(proxy)
    except Failure as failure:
        raise Failure(f"the proxy {proxy} cannot be reached: {failure.text}") from None
    try:
        check_proxy_answer(await asyncio.wait_for(_ask_proxy(connection, address, login), _SECONDS_FOR_A_PROXY))
    except BaseException as error:
        connection.close()
        if isinstance(error, OSError | asyncio.TimeoutError):
            raise Failure(f"the proxy {proxy} gave no answer") from None
        raise
    return connection


def check_proxy_answer(answer: bytes) -> None:
    status = re.match(rb"HTTP/1\.[01] (\d{3})\b", answer)
    if not (status and _is_whole(answer)):
        raise Failure("the proxy (TORCHDEC_PROXY) does not answer as an HTTP proxy does")
    if not status[1].startswith(b"2"):
        hint = {
            b"403": "; it may allow port 443 only",
            b"407": "; it wants a login that it knows, as TORCHDEC_PROXY=http://user:password@host:port (Basic only)",
        }
        raise Failure(f"the proxy answers with HTTP {status[1].decode()}{hint.get(status[1], '')}")


async def _ask_proxy(connection: socket.socket, address: Address, login: bytes | None) -> bytes:
    """In TLS the caller speaks first, so nothing can follow the proxy's answer."""
    loop, answer = asyncio.get_running_loop(), b""
    lines = [f"CONNECT {address} HTTP/1.1", f"Host: {address}"]
    if login is not None:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(login).decode()}")
    await loop.sock_sendall(connection, "\r\n".join([*lines, "", ""]).encode())
    while not _is_whole(answer) and len(answer) < _MOST_PROXY_BYTES:
        if not (more := await loop.sock_recv(connection, _MOST_PROXY_BYTES - len(answer))):
            break
        answer += more
    return answer


def _is_whole(answer: bytes) -> bool:
    return b"\r\n\r\n" in answer or b"\n\n" in answer


async def _connect(address: Address) -> socket.socket:
    places, causes = await resolve(address), []
    for family, where in places:
        try:
            return await asyncio.wait_for(_connect_to(family, where), _SECONDS_TO_CONNECT)
        except (OSError, asyncio.TimeoutError) as error:
            causes.append(_cause_of(error))
    if not address.is_loopback and all(where.is_loopback for _, where in places):
        raise Failure(f"the name {address.host} resolves to loopback here ({places[0][1].host}), where {causes[0]}")
    raise Failure(causes[0])


async def _connect_to(family: socket.AddressFamily, where: Address) -> socket.socket:
    connection = socket.socket(family)
    try:
        connection.setblocking(False)
        await asyncio.get_running_loop().sock_connect(connection, where)
    except BaseException:
        connection.close()
        raise
    return connection


def _cause_of(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ECONNREFUSED:
        return "the port is closed: nothing listens there, or a firewall rejects calls"
    if number in (None, errno.ETIMEDOUT):
        return "there is no answer: a firewall drops calls to that port, or the host is down"
    return os.strerror(number).lower()
