"""A site's links, and the best way to each other site. Agents, relays and checks all run one."""

from __future__ import annotations

import asyncio
import math
import os
import secrets
import time
from collections import Counter, defaultdict
from pathlib import Path

from torchdec._links import signatures
from torchdec._links.calling import call
from torchdec._links.channels import Channel, Circuit, Link
from torchdec._links.frames import VERSION, Advert, Frame, Hello, Kind, message
from torchdec._links.listening import SECONDS_TO_PROVE, Listener
from torchdec._links.relaying import Relay
from torchdec._links.routes import GOOD, STALE, Routes
from torchdec._links.sites import Directory, listed_keys
from torchdec._links.tls import Credentials, Failure, Malformed, Trust
from torchdec._utils.errors import InputError

_SECONDS_TO_RETRY = 0.4
_MOST_SECONDS_TO_RETRY = 8.0  # for a direct link, while there is another way
_MOST_ADVERTISED_PATIENCE = 600.0  # so no site can have a dead link kept for ever
_MOST_NOTES_AN_HOUR = 200  # about callers, so that strangers cannot fill a disk


def heartbeat_of(patience: float) -> float:
    return min(0.2, patience / 4)


def _raise_error(task: asyncio.Task[None]) -> None:
    """For the loop's handler, which would take an OSError for one that passes."""
    if not task.cancelled():
        raise RuntimeError("the router has stopped") from task.exception()


class Router:
    """By itself it is a relay. What a subclass does with the ways goes into the methods at the end.

    Attributes:
        ways: The channel on which to send to each site, if there is one now.
        failures: Why the last link with each site closed, or was not opened.
    """

    is_working = is_checking = calls_all = False
    version = VERSION

    def __init__(self, directory: Directory, credentials: Credentials, incarnation: int, patience: float) -> None:
        self.directory, self.incarnation, self.patience = directory, incarnation, patience
        self.trust, self._credentials = Trust(directory, credentials), credentials
        # By the clock, its adverts overtake those of its last start, and never have their serials.
        self.routes = Routes(directory.own, patience, first_serial=time.time_ns() // 1000)
        signatures.sign(self.routes.adverts[directory.own], credentials)
        self.ways: dict[int, Channel] = {}
        self.failures: dict[int, Failure] = {}
        self.relay = Relay(self, self.link_to)
        self._listener, self._digest = Listener(self, self.warn_once), directory.digest()
        self._channels: defaultdict[int, list[Channel]] = defaultdict(list)  # that said hello
        self._opened: dict[int, Circuit] = {}  # the latest that this site has opened to each
        self._calls: dict[int, asyncio.Task[None] | Link] = {}
        self._failed_calls, self._last_calls = Counter[int](), dict[int, float]()
        self._removed: set[int] = set()
        self._file_stamp: tuple[int, int] | None = None
        self._said: set[str] = set()
        self._said_since = time.monotonic()
        self._is_due = False

    async def start(self) -> None:
        await self._listener.start()
        self.update()
        self._ticking = asyncio.create_task(self._keep_ticking())
        self._ticking.add_done_callback(_raise_error)

    @property
    def whereabouts(self) -> str:
        directory = self.directory
        address = directory.listen or directory.sites[directory.own].address
        return f"{directory.name_of(directory.own)} {f'listens on {address}' if address else 'takes no calls'}"

    def links(self) -> list[Link]:
        return [each for some in self._channels.values() for each in some if isinstance(each, Link)]

    def link_to(self, site: int) -> Link | None:
        """If each has called the other, the first link that still answers."""
        links = (each for each in self._channels.get(site, ()) if isinstance(each, Link))
        return min(links, key=lambda link: link.is_stale, default=None)

    def update(self) -> None:
        """Advertise and choose the ways anew, after whatever else has already arrived."""
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._update)

    def warn_once(self, text: str, is_warning: bool = True) -> None:
        if time.monotonic() > self._said_since + 3600 and len(self._said) >= _MOST_NOTES_AN_HOUR:
            self._said, self._said_since = set(), time.monotonic()
        if text not in self._said and len(self._said) < _MOST_NOTES_AN_HOUR * (1 + is_warning):
            self._said.add(text)
            self.note(f"{self.directory.name_of(self.directory.own)} {text}", is_warning)

    # What channels report

    def hello(self) -> Hello:
        return Hello(self.version, self._digest, self.incarnation, self.is_working)

    def on_secure(self, channel: Channel) -> None:
        if channel.site in self._removed:
            self._shut_out(channel)
        elif isinstance(channel, Circuit) and channel.is_caller:
            self._choose_way(channel.site)  # the callee's hello need not be waited for

    def on_hello(self, channel: Channel, hello: Hello) -> None:
        site, differs = channel.site, None
        if site in self._removed:
            self._shut_out(channel)
            return
        if hello.version != self.version:
            differs = f"version of torchdec (protocol {self.version} here, {hello.version} there)"
        elif hello.directory != self._digest or not 0 < hello.incarnation < 2**63:
            differs = self.directory.list_name
        if differs:
            raise Failure(f"it has another {differs}", differs, hello.is_working)
        earlier = [each for each in self._channels[site] if each.incarnation != hello.incarnation]
        if any(time.monotonic() < each.heard + self._patience_with(site) / 2 for each in earlier):
            text = f"another process already runs as {self.directory.name_of(site)}"
            self.warn_once(f"refused a second process as {self.directory.name_of(site)}")
            channel.refuse(Failure(text), text)
            return
        for each in earlier:
            each.close(Failure("it has been started again"))
        channel.incarnation = hello.incarnation
        self._channels[site].append(channel)
        if isinstance(channel, Link):
            self._listener.unproved.pop(channel, None)
            if channel.is_caller or not self.calls_all:
                self.failures.pop(site, None)
                self._failed_calls[site] = 0
            for advert in self.routes.adverts.values():
                channel.send(message(Kind.ADVERT, advert))
            self.update()
        self.on_incarnation(site, hello.incarnation)

    def on_frame(self, channel: Channel, frame: Frame) -> None:
        if frame.kind == Kind.PROBE:
            if frame.offset:
                channel.send(Frame(Kind.ECHO, 0, frame.offset))
        elif frame.kind >= Kind.HEARTBEAT or not isinstance(channel, Link):
            self.on_message(channel.site, frame)
        elif frame.kind in (Kind.OPEN, Kind.RECORDS, Kind.CLOSE):
            self.relay.take(channel, frame)
        elif frame.kind == Kind.PING:
            channel.send(Frame(Kind.PONG))
        elif frame.kind == Kind.ADVERT:
            self._learn(frame.read(Advert), channel)

    def on_close(self, channel: Channel, failure: Failure) -> None:
        site = channel.site if channel.is_secure and not channel.is_caller else channel.expected
        if channel.incarnation:
            self._channels[channel.site].remove(channel)
            if isinstance(failure, Malformed):
                self.warn_once(f"drops its connection with {self.directory.name_of(channel.site)}: {failure.text}")
        if isinstance(channel, Link):
            self._listener.unproved.pop(channel, None)
            self.relay.close_all(channel)
            if channel.is_caller and site is not None:
                self._end_call(site, failure)
            elif site not in (None, self.directory.own) and failure.differs:
                self.failures[site] = failure
            if not (channel.is_caller or channel.incarnation):
                who = "a call" if site is None else self.directory.name_of(site)
                self.warn_once(f"refused {who} from {channel.host}: {failure.text}", bool(failure.differs))
        if channel.is_secure:
            self.update()

    # Time

    async def _keep_ticking(self) -> None:
        last = time.monotonic()
        while True:
            now, heartbeat = time.monotonic(), heartbeat_of(self.patience)
            overslept = max(0.0, now - last - heartbeat)  # while this process could not hear
            self._watch_links(now, overslept)
            self._listener.expire(now)
            self._follow_file()
            for site in self.directory.others:
                self._call_if_due(site, now)
                self._choose_way(site)
            if self.routes.is_overtaken:
                self.update()
            self.on_tick(now, overslept)
            last = now
            await asyncio.sleep(heartbeat / 2)

    def _patience_with(self, site: int) -> float:
        advert = self.routes.adverts.get(site)
        return max(self.patience, min(advert.patience, _MOST_ADVERTISED_PATIENCE) if advert else 0.0)

    def _watch_links(self, now: float, overslept: float) -> None:
        for link in self.links():
            link.heard = min(now, link.heard + overslept)
            link.fit_to_rate(heartbeat_of(self.patience) / 2 + overslept)
            silence, patience = now - link.heard, self._patience_with(link.site)
            if silence > patience:
                link.close(Failure(f"it fell silent for {patience:g} s"))
            elif link.is_stale and link is not self.link_to(link.site):  # so its circuits move too
                link.close(Failure("it fell silent"))
            elif silence > 1.25 * heartbeat_of(self.patience):
                link.send(Frame(Kind.PING))
            if link.is_stale != (silence > patience / 2):
                link.is_stale = not link.is_stale
                self.update()
        waiting = [*self._calls.values(), *(each for link in self.links() for each in link.circuits.values())]
        for each in (each for each in waiting if isinstance(each, Channel) and not each.incarnation):
            if now > each.opened + SECONDS_TO_PROVE:
                each.close(Failure("it takes the call, but does not answer"))

    def _follow_file(self) -> None:
        """Shut out the sites whose lines have been taken out since the start."""
        if self.directory.file is None:
            return
        try:
            stat = os.stat(self.directory.file)
            if self._file_stamp == (stamp := (stat.st_mtime_ns, stat.st_size)):
                return
            keys = listed_keys(Path(self.directory.file))
        except (OSError, InputError):
            self.warn_once(f"cannot read {self.directory.file} any more, and keeps the sites that it had")
            return
        self._file_stamp = stamp
        if keys:  # else it is being written
            self._removed = {k for k in self.directory.others if self.directory.sites[k].public_key not in keys}
            for channel in [each for site in self._removed for each in self._channels[site]]:
                self._shut_out(channel)

    def _shut_out(self, channel: Channel) -> None:
        self.warn_once(f"shuts {self.directory.name_of(channel.site)} out, whose line has left the sites file")
        failure = Failure("its key is no longer in the sites file", self.directory.key_name)
        channel.refuse(failure, "its sites file no longer has this site's key")

    # Calls

    def _call_if_due(self, site: int, now: float) -> None:
        is_needed = (self.calls_all or self.link_to(site) is None) and site not in self._removed
        if is_needed and self.directory.sites[site].address and site not in self._calls:
            failure = self.failures.get(site)
            can_wait = (site in self.routes.paths or (failure and failure.differs)) and not self.calls_all
            if not can_wait:  # so a site that comes back by another way soon has its direct link
                self._failed_calls[site] = 0
            pause = _SECONDS_TO_RETRY * 1.5 ** min(self._failed_calls[site], 10)
            if now > self._last_calls.get(site, -math.inf) + min(pause, _MOST_SECONDS_TO_RETRY):
                self._calls[site] = asyncio.create_task(self._call(site))

    async def _call(self, site: int) -> None:
        address, link = self.directory.sites[site].address, Link(self, site)
        assert address is not None
        try:
            connection = await call(address, self.directory.proxy, self.directory.proxy_login)
            link.opened = time.monotonic()
            await asyncio.get_running_loop().create_connection(lambda: link, sock=connection)
        except (Failure, OSError) as error:
            self._end_call(site, error if isinstance(error, Failure) else Failure(str(error)))
        else:
            if not link.failure:
                self._calls[site] = link

    def _end_call(self, site: int, failure: Failure) -> None:
        self._calls.pop(site, None)
        self._last_calls[site] = time.monotonic()
        self._failed_calls[site] += 1
        self.failures[site] = failure

    # Ways

    def _learn(self, advert: Advert, source: Link) -> None:
        if advert == self.routes.adverts.get(advert.site):
            return
        sites = self.directory.sites
        is_listed = all(0 <= site < len(sites) for site in (advert.site, *advert.costs, *advert.called))
        is_in_range = 0 <= advert.serial < 2**62 and 0 < advert.patience < math.inf and len(advert.called) < len(sites)
        if not (is_listed and is_in_range and signatures.is_signed(advert, sites[advert.site].public_key)):
            raise Malformed("it sent a malformed or forged advert")
        if self.routes.learn(advert):
            self._flood(advert, but=source.site)
            self.update()

    def _flood(self, advert: Advert, but: int | None = None) -> None:
        """A site sends its own advert over each of its links, so those need no other copy.

        One that has come by another way goes to its own site too, which overtakes it if it is old.
        """
        frame, is_own = message(Kind.ADVERT, advert), advert.site == self.directory.own
        for link in self.links():
            if is_own or (link.site != but and advert.costs.get(link.site) != GOOD):
                link.send(frame)

    def _update(self) -> None:
        self._is_due = False
        best = {site: link for site in self.directory.others if (link := self.link_to(site))}
        costs = {site: STALE if link.is_stale else GOOD for site, link in best.items()}
        called = sorted({link.site for link in self.links() if link.is_caller})
        own = Advert(self.directory.own, 0, costs, called, self.patience, self.is_checking)
        if advert := self.routes.describe(own):
            signatures.sign(advert, self._credentials)
            self._flood(advert)
        self.routes.find_paths()
        for site in self.directory.others:
            self._choose_way(site)
        self.on_routes()

    def _choose_way(self, site: int) -> None:
        """A way is kept until a better one is ready."""
        path, before = self.routes.paths.get(site, ()), self.ways.get(site)
        way: Channel | None = None
        if len(path) == 2:
            way = self.link_to(site)
        elif path and self.needs_way_to(site) and site not in self._removed:
            circuit = self._circuit_along(path)
            way = circuit if circuit and circuit.is_secure else before
        if not path or len(path) == 2:
            self._replace_circuit(site, None)
        way = None if way and way.failure else way
        if way is before:
            return
        self.ways.pop(site, None)
        if way is not None:
            self.ways[site] = way
        if isinstance(before, Circuit):
            before.close(Failure("there is a better way"))
        self.on_way(site, way)

    def _circuit_along(self, path: tuple[int, ...]) -> Circuit | None:
        last, link = self._opened.get(path[-1]), self.link_to(path[1])
        if last and not last.failure and self.routes.cost(last.path) <= self.routes.cost(path):
            return last
        has_just_failed = last and last.path == path and time.monotonic() < last.opened + _SECONDS_TO_RETRY
        if link is None or has_just_failed:
            return None
        circuit = Circuit(self, link, secrets.randbits(63) + 1, path)
        self._replace_circuit(path[-1], circuit)
        return circuit

    def _replace_circuit(self, site: int, circuit: Circuit | None) -> None:
        last = self._opened.pop(site, None)
        if circuit is not None:
            self._opened[site] = circuit
        if last is not None and last is not self.ways.get(site):
            last.close(Failure("there is a better way"))

    # For subclasses

    def note(self, text: str, is_warning: bool) -> None:
        raise NotImplementedError

    def needs_way_to(self, site: int) -> bool:
        """Whether a circuit is to be opened, where there is no link."""
        return False

    def on_incarnation(self, site: int, incarnation: int) -> None:
        """A channel has been accepted, before anything else comes on it."""

    def on_way(self, site: int, way: Channel | None) -> None:
        """What was on its way by the channel before may have been lost."""

    def on_message(self, site: int, frame: Frame) -> None:
        """A frame has come from end to end."""

    def on_routes(self) -> None:
        """The paths may have changed."""

    def on_tick(self, now: float, overslept: float) -> None:
        """Twice in a heartbeat."""
