"""Taking calls at this site's one port, and keeping callers that have not proved themselves few."""

from __future__ import annotations

import asyncio
import errno
import socket
import time
from collections import Counter
from collections.abc import Callable

from torchdec._links.calling import Place, resolve
from torchdec._links.channels import Link, Owner
from torchdec._links.sites import Address, as_ip
from torchdec._links.tls import Failure
from torchdec._utils.errors import InputError

MOST_UNPROVED = 256
SECONDS_TO_PROVE = 10.0
_SECONDS_FOR_A_PORT = 3.0  # that a process which was just killed may still hold
_SECONDS_BETWEEN_LOOKUPS = 2.0
_BACKLOG = 128


class Listener:
    """It follows the listed name: one that is not known yet, or whose address changes."""

    def __init__(self, owner: Owner, warn: Callable[[str], None]) -> None:
        self._owner, self._warn = owner, warn
        self._directory = directory = owner.trust.directory
        self._address = directory.listen or directory.sites[directory.own].address
        self._servers: dict[Place, asyncio.Server] = {}
        self.unproved: dict[Link, None] = {}  # the oldest first

    async def start(self) -> None:
        if (address := self._address) is None:
            return
        deadline = time.monotonic() + _SECONDS_FOR_A_PORT
        while error := await self._listen(address):
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                raise InputError(self._explained(address, error))
            await asyncio.sleep(0.1)
        if not as_ip(address.host) and not address.is_loopback:
            self._following = asyncio.create_task(self._follow(address))
        if self._directory.listen:
            self._comparing = asyncio.create_task(self._compare_ip_versions(address))

    def expire(self, now: float) -> None:
        for link in [link for link in self.unproved if now > link.opened + SECONDS_TO_PROVE]:
            link.close(Failure("it did not prove itself in time"))

    def admit(self, link: Link) -> None:
        """Room is made at the cost of the busiest address, and of its silent callers first."""
        self.unproved[link] = None
        if len(self.unproved) > MOST_UNPROVED:
            counts = Counter(each.host for each in self.unproved)
            others = list(self.unproved)[:-1]
            worst = max(others, key=lambda each: (counts[each.host], not each.has_spoken))
            worst.close(Failure("too many callers had not proved themselves"))

    async def _compare_ip_versions(self, address: Address) -> None:
        """Only a warning, since a mapped port may lead from one version to the other."""
        listed = self._directory.sites[self._directory.own].address
        assert listed is not None
        try:
            called = {family for family, _ in await resolve(listed)}
        except Failure:  # only the others need know that name
            return
        served = {family for family, _ in self._servers}
        if served and address.host != "::" and not called & served:
            theirs, ours = ("IPv6", "IPv4") if socket.AF_INET6 in called else ("IPv4", "IPv6")
            self._warn(
                f"is listed at {listed}, which is {theirs}, but listens on {address}, which is {ours}; "
                f"TORCHDEC_LISTEN=[::]:{address.port} takes both"
            )

    async def _follow(self, address: Address) -> None:
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKUPS)
            if error := await self._listen(address):
                self._warn(f"cannot listen on {address} for now: {error.strerror}")

    async def _listen(self, address: Address) -> OSError | None:
        """Listen at each of its places that is on this host. The error, if at none."""
        try:
            places = await self._places(address)
        except Failure as failure:
            self._warn(f"cannot listen on {address} for now: {failure.text}")
            return None
        errors = []
        for family, where in (place for place in places if place not in self._servers):
            try:
                is_dual = where.host == "::" and socket.has_dualstack_ipv6()
                scoped = socket.getaddrinfo(*where, family)[0][4]  # with a link-local address's interface
                listener = socket.create_server(scoped, family=family, backlog=_BACKLOG, dualstack_ipv6=is_dual)
            except OSError as error:
                errors.append(error)
                continue
            serving = asyncio.get_running_loop().create_server(self._new_link, sock=listener, backlog=_BACKLOG)
            self._servers[family, where] = await serving
        if len(errors) == len(places) or any(error.errno == errno.EADDRINUSE for error in errors):
            return max(errors, key=lambda error: error.errno == errno.EADDRINUSE)
        for place in set(self._servers).difference(places):
            self._servers.pop(place).close()
        return None

    async def _places(self, address: Address) -> list[Place]:
        places = await resolve(address)
        if self._directory.listen or address.is_loopback or not await self._is_own_alias(places):
            return places
        self._warn(
            f"listens on every interface, since its name {address.host} resolves to loopback here "
            f"({places[0][1].host}); TORCHDEC_LISTEN sets one address"
        )
        family, host = (socket.AF_INET6, "::") if socket.has_dualstack_ipv6() else (socket.AF_INET, "0.0.0.0")
        return [(family, Address(host, address.port))]

    async def _is_own_alias(self, places: list[Place]) -> bool:
        """Whether the name leads to loopback, as Debian has it, while other sites are elsewhere."""
        if not all(where.is_loopback for _, where in places):
            return False
        for address in (self._directory.sites[number].address for number in self._directory.others):
            try:
                if address is None or not all(where.is_loopback for _, where in await resolve(address)):
                    return True
            except Failure:
                return True
        return False

    def _new_link(self) -> Link:
        return _Incoming(self._owner, self)

    def _explained(self, address: Address, error: OSError) -> str:
        cause = (error.strerror or "").partition(" (while")[0]
        own = "TORCHDEC_KEY" if self._directory.file else "TORCHDEC_AGENT"
        advice = f"Each process needs a port of its own, and its own {own}"
        if error.errno == errno.EADDRNOTAVAIL:
            everywhere = Address("::" if ":" in address.host else "0.0.0.0", address.port)
            advice = (
                "That is no address of this host. Behind NAT or a mapped port, set "
                f"TORCHDEC_LISTEN={everywhere}; else check the listed address, and {own}"
            )
        elif error.errno == errno.EACCES:
            advice = "A port below 1024 needs privileges; map it to a higher one, and set TORCHDEC_LISTEN"
        return f"{self._directory.name_of(self._directory.own)} cannot listen on {address}: {cause}. {advice}"


class _Incoming(Link):
    def __init__(self, owner: Owner, listener: Listener) -> None:
        super().__init__(owner)
        self._listener = listener

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._listener.admit(self)
