"""Link-state routing: every site floods its own links, and finds the shortest ways itself."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence

import msgspec

from torchdec._links.frames import Advert

GOOD, STALE = 1, 1000  # a link's cost


class Routes:
    """Nothing here talks. A link counts only if both its ends list it, so a dead site's don't.

    Attributes:
        adverts: The latest of each site, this one's too.
        paths: To each site that can be reached, the sites from this one to that.
    """

    def __init__(self, own: int, patience: float, first_serial: int = 0) -> None:
        self._own = own
        self.adverts = {own: Advert(own, first_serial, {}, [], patience, is_checking=False)}
        self.paths: dict[int, tuple[int, ...]] = {}
        self._serial_to_pass = 0

    @property
    def is_overtaken(self) -> bool:
        """Whether others hold an advert that an earlier incarnation of this site sent."""
        return self._serial_to_pass > self.adverts[self._own].serial

    def describe(self, advert: Advert) -> Advert | None:
        """This site's new advert, if it says anything new."""
        last = self.adverts[self._own]
        if msgspec.structs.replace(advert, serial=last.serial, proof=last.proof) == last and not self.is_overtaken:
            return None
        advert.serial = max(last.serial + 1, self._serial_to_pass)
        self.adverts[self._own] = advert
        return advert

    def learn(self, advert: Advert) -> bool:
        """Whether it is news, to be passed on."""
        known = self.adverts.get(advert.site)
        if advert.site == self._own:
            if advert != known:
                self._serial_to_pass = max(self._serial_to_pass, advert.serial + 1)
            return False
        if known is not None and known.serial >= advert.serial:
            return False
        self.adverts[advert.site] = advert
        return True

    def cost(self, path: Sequence[int]) -> float:
        return sum(itertools.starmap(self._cost_between, itertools.pairwise(path)))

    def find_paths(self) -> None:
        """Dijkstra's algorithm. Of two equal ways, that through the lower numbers wins."""
        self.paths, best = {}, {self._own: 0.0}
        frontier: list[tuple[float, tuple[int, ...]]] = [(0.0, (self._own,))]
        while frontier:
            cost, path = heapq.heappop(frontier)
            if (site := path[-1]) in self.paths:
                continue
            self.paths[site] = path
            for other in self.adverts[site].costs if site in self.adverts else ():
                if best.get(other, math.inf) > cost + GOOD:
                    total = cost + self._cost_between(site, other)
                    if total < best.get(other, math.inf):
                        best[other] = total
                        heapq.heappush(frontier, (total, (*path, other)))
        del self.paths[self._own]

    def _cost_between(self, site: int, other: int) -> float:
        there = self.adverts[site].costs.get(other, math.inf) if site in self.adverts else math.inf
        back = self.adverts[other].costs.get(site) if other in self.adverts else None
        if back is None:  # this site knows its own links before the other end's advert comes
            return there if site == self._own else math.inf
        return max(there, back, GOOD)
