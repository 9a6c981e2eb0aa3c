"""torchdec-check: who reaches whom, by which way and how fast, before a run."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

from torchdec._links.channels import Channel
from torchdec._links.frames import PIECE_BYTES, Frame, Kind
from torchdec._links.router import Router
from torchdec._links.streams import WINDOW_BYTES
from torchdec._links.tls import Failure

_SECONDS_TO_SETTLE = 4.0  # once all are found: for the direct calls that are still to be tried
_SECONDS_FOR_AN_ECHO = 10.0
_SECONDS_FOR_A_TURN = 5.0  # for each pair of sites, that those which measure earlier may take
_SECONDS_OF_A_BURST = 0.4  # beyond the round trip
_ROUND_TRIPS = 5


class Speed(NamedTuple):
    round_trip: float
    bytes_a_second: float


class Check(Router):
    """It takes the place of this site's agent, whose port it needs, and relays as that would."""

    is_checking = calls_all = True

    async def run(self, seconds: float) -> bool:
        """Print the report. Returns whether a run of all agents could start."""
        self._echoes: dict[int, asyncio.Future[None]] = {}
        self._numbers = itertools.count(1)
        self._mismatches: dict[int, Failure] = {}  # which outlast the other site's check
        await self.start()
        own, others = self.directory.own, self.directory.others
        turns = _SECONDS_FOR_A_TURN * len(self.directory.sites) ** 2
        print(f"{self.whereabouts}, and waits up to {seconds:g} s for the others' checks", flush=True)
        agents = [site for site in others if site < self.directory.agents]  # a spare relay may be down
        await _until(lambda: all(map(self._is_settled, agents)), seconds)
        await _until(lambda: set(self._callable) <= set(self._called), _SECONDS_TO_SETTLE)
        causes = {site: failure.text for site, failure in (self.failures | self._mismatches).items()}
        await _until(lambda: all(site > own for site in self._checking), turns)
        # A second try, since an echo is lost if the way changes.
        speeds = {site: await self._measure(site) or await self._measure(site) for site in others}
        can_start = self._report(speeds, causes)
        self.is_checking = False
        self.update()
        await asyncio.sleep(0.3)  # for that advert to leave
        await _until(lambda: not self._checking, seconds + turns)
        await asyncio.sleep(0.3)  # and for the last one's to be passed on
        return can_start

    def note(self, text: str, is_warning: bool) -> None:
        if is_warning:
            print(f"warning: {text}", flush=True)

    def on_close(self, channel: Channel, failure: Failure) -> None:
        super().on_close(channel, failure)
        self._mismatches |= {site: each for site, each in self.failures.items() if each.differs}

    def on_incarnation(self, site: int, incarnation: int) -> None:
        self._mismatches.pop(site, None)

    def needs_way_to(self, site: int) -> bool:
        return True

    def on_message(self, site: int, frame: Frame) -> None:
        if frame.kind == Kind.ECHO and (echo := self._echoes.pop(frame.offset, None)) and not echo.done():
            echo.set_result(None)

    @property
    def _called(self) -> list[int]:
        return self.routes.adverts[self.directory.own].called

    @property
    def _callable(self) -> list[int]:
        return [site for site in self.directory.others if self.directory.sites[site].address]

    @property
    def _checking(self) -> list[int]:
        adverts = self.routes.adverts
        return [site for site in self.routes.paths if site not in adverts or adverts[site].is_checking]

    def _is_settled(self, site: int) -> bool:
        return site in self.ways or site in self._mismatches

    def _name(self, site: int) -> str:
        return self.directory.name_of(site)

    async def _measure(self, site: int) -> Speed | None:
        """The rate is that of a burst towards the site, which grows until it takes a while."""
        with contextlib.suppress(KeyError, asyncio.TimeoutError):
            round_trip = min([await self._echo(self.ways[site], 0) for _ in range(_ROUND_TRIPS)])
            pieces, rate = 1, 0.0
            while pieces * PIECE_BYTES <= WINDOW_BYTES:
                seconds = max(1e-6, await self._echo(self.ways[site], pieces) - round_trip)
                rate = pieces * PIECE_BYTES / seconds
                if seconds > _SECONDS_OF_A_BURST:
                    break
                pieces *= 2
            return Speed(round_trip, rate)
        return None

    async def _echo(self, way: Channel, pieces: int) -> float:
        began, number = time.monotonic(), next(self._numbers)
        echo = self._echoes[number] = asyncio.get_running_loop().create_future()
        for _ in range(pieces):
            way.send(Frame(Kind.PROBE, 1, 0, bytes(PIECE_BYTES)))
        way.send(Frame(Kind.PROBE, 1, number))
        await asyncio.wait_for(echo, _SECONDS_FOR_AN_ECHO)
        return time.monotonic() - began

    def _report(self, speeds: dict[int, Speed | None], causes: dict[int, str]) -> bool:
        directory, rows = self.directory, [["To", "Way", "Round trip", "Rate"]]
        for site, speed in speeds.items():
            figures = [f"{1e3 * speed[0]:,.1f} ms", f"{8e-6 * speed[1]:,.1f} Mbit/s"] if speed else ["", ""]
            rows.append([self._name(site), self._way(site) if speed else "not reached", *figures])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["", *("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]
        for site in sorted({directory.own, *self.routes.paths}.intersection(self.routes.adverts)):
            called = ", ".join(map(self._name, self.routes.adverts[site].called))
            lines += [f"{self._name(site)} can call {called}"] if called else []
        lines += ["", *filter(None, (self._trouble(site, speeds[site], causes.get(site)) for site in speeds))]
        missing = [self._name(site) for site, speed in speeds.items() if not speed and site < directory.agents]
        advice = "All sites must check at the same time, and one that has refused a call says why."
        lines.append(f"A run would lack {', '.join(missing)}. {advice}" if missing else "A run can start.")
        print("\n".join(lines), flush=True)
        return not missing

    def _way(self, site: int) -> str:
        between = self.routes.paths.get(site, ())[1:-1]
        if between:
            return f"through {', '.join(map(self._name, between))}"
        return "direct" if site in self._called else "direct, on its call"

    def _trouble(self, site: int, speed: Speed | None, cause: str | None) -> str | None:
        address, level = self.directory.sites[site].address, "note" if speed else "error"
        if address and site not in self._called:
            return f"{level}: {self._name(site)} cannot be called at {address}: {cause or 'there is no answer yet'}"
        if not speed:
            cause = cause or ("it does not answer" if site in self.routes.paths else "no call from it was accepted")
            return f"error: {self._name(site)} is not reached: {cause}"
        return None


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
