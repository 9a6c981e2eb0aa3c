"""Circuits at each site along their path: opening them, passing records on, and closing them."""

from __future__ import annotations

import time
from collections.abc import Callable

from torchdec._links.channels import Circuit, Link, Owner
from torchdec._links.frames import Frame, Kind
from torchdec._links.tls import Failure, Malformed

_MOST_CIRCUITS_FOR_A_PAIR = 4  # of sites, on one link. Each has one each way, and one to replace it.


class Relay:
    """A path names listed sites only, and no address or port, so it leads nowhere else.

    Attributes:
        last_busy: When it last passed something on for others.
    """

    def __init__(self, owner: Owner, link_to: Callable[[int], Link | None]) -> None:
        self._owner, self._link_to = owner, link_to
        self._directory = owner.trust.directory
        self.last_busy = float("-inf")

    def take(self, link: Link, frame: Frame) -> None:
        onward = link.circuits.get(frame.flow)
        if frame.kind == Kind.OPEN:
            self._open(link, frame)
        elif frame.kind == Kind.CLOSE:
            self._close(link, frame.flow)
        elif isinstance(onward, Circuit):
            onward.receive(frame.payload)
        elif onward is not None:
            self.last_busy = time.monotonic()
            onward.send(frame)

    def close_all(self, link: Link) -> None:
        for flow in list(link.circuits):
            self._close(link, flow)

    def _open(self, link: Link, frame: Frame) -> None:
        own, sites, path = self._directory.own, len(self._directory.sites), frame.read(tuple[int, ...])
        is_simple = len(set(path)) == len(path) > 2 and all(0 <= site < sites for site in path)
        comes_here = own in path[1:] and path[path.index(own) - 1] == link.site
        if not (is_simple and comes_here and frame.flow) or frame.flow in link.circuits:
            raise Malformed("it asked for a way that it may not have")
        has_room = len(link.circuits) < _MOST_CIRCUITS_FOR_A_PAIR * sites**2
        onward = self._link_to(path[path.index(own) + 1]) if own != path[-1] else None
        if has_room and own == path[-1]:
            Circuit(self._owner, link, frame.flow, path)
        elif has_room and onward is not None and frame.flow not in onward.circuits:
            link.circuits[frame.flow], onward.circuits[frame.flow] = onward, link
            onward.send(frame)
        else:
            link.send(Frame(Kind.CLOSE, frame.flow))

    def _close(self, link: Link, flow: int) -> None:
        onward = link.circuits.pop(flow, None)
        if isinstance(onward, Circuit):
            onward.close(Failure("the way was lost"))
        elif onward is not None:
            link.discard(flow)
            del onward.circuits[flow]
            onward.send(Frame(Kind.CLOSE, flow))
