"""Mixing for one user of the network, with buffers and messages of its own."""

from __future__ import annotations

import atexit
import contextlib
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.network.mixing.codec import open_codec
from torchdec.network.mixing.polynomial import Polynomial
from torchdec.network.mixing.route import Route, accumulate, gathered, single_product
from torchdec.network.mixing.scratch import Scratch
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.point_to_point import Transport, open_transport
from torchdec.topology import Topology

_open: weakref.WeakSet[Channel] = weakref.WeakSet()
#: The rounds that were under way when their channels were collected. A peer may still need them.
_orphans: list[tuple[Transport, _Round]] = []


@dataclass
class Traffic:
    """What the methods on a network have sent, the same on all processes and in all launch modes.

    Attributes:
        rounds: Model-sized vectors, or sketches of them, moved one hop by the whole network.
        bytes_sent: The bytes of all messages between agents.
    """

    rounds: int = 0
    bytes_sent: int = 0


class _Round(NamedTuple):
    """A round that is under way."""

    route: Route
    wire: Tensor
    borrowed: list[Tensor]  # the transport's buffers, in which rows for some peers were gathered
    turn: int


class Channel:
    """Mixes contiguous tensors shaped and typed as `like`: [local agents, `vectors` · model size].

    On a time-varying graph, K rounds at `turn` t use the matrices tK to tK + K − 1. Once the
    members are cut off, a round is the identity, so that a step can end without the neighbours.
    """

    def __init__(
        self,
        topology: Topology,
        members: Members,
        traffic: Traffic,
        like: Tensor,
        *,
        vectors: int = 1,
        message_dtype: torch.dtype | None = None,
        bits: int | None = None,
        ahead: bool = True,
    ) -> None:
        self._topology = topology
        self._members = members
        self._traffic = traffic
        self._vectors = vectors
        self._like = like.new_empty(1, 1).expand(like.shape)
        self._codec = codec = open_codec(topology, like, message_dtype, bits)
        self._row_bytes = codec.width * codec.dtype.itemsize
        # In float64 the rounding stays harmless for longer than any run, and the pass is saved.
        self._centres = topology.doubly_stochastic and like.dtype != torch.float64
        self._buffer = Scratch(like)
        self._routes: dict[int, Route] = {}
        self._product: tuple[Polynomial | None, Route | None] = None, None
        self._flight: _Round | None = None
        self._transport: Transport | None = None
        self._copies_are_stale = False  # the peers' copies of the codec's references
        if members.size > 1:
            _finish_orphans()
            self._transport = open_transport(members, codec.width, codec.dtype, like.device)
            if codec.references is not None:
                self._full_transport = open_transport(members, like.shape[1], like.dtype, like.device)
                self._copies_are_stale = True
            # A peer that is a step behind still needs this process's last message.
            _open.add(self)
            atexit.unregister(abandon_all)
            atexit.register(abandon_all)  # last, so that it runs before the process group is destroyed
        # A receive can be posted ahead only if its size does not depend on the turn.
        self._ahead = ahead and (topology.fixed or members.agents == members.size)

    def mix(self, x: Tensor, polynomial: Polynomial, turn: int) -> Tensor:
        """x ← P x, in place."""
        product = self._single_product(polynomial)
        if product is not None:
            accumulate(x, 1, product.own, self._buffer("copy").copy_(x), 1.0)
            return x
        rounds = polynomial.rounds
        current, before = x, None
        if any(momentum for momentum, _ in rounds[1:]):
            before = self._buffer("before").copy_(x)
        for k, (momentum, gain) in enumerate(rounds):
            self._send(current, turn * len(rounds) + k)
            if before is not None:
                before, current = current, before.lerp_(current, 1 + momentum)
            self._receive(current, gain)
        return x if current is x else x.copy_(current)

    def difference(self, x: Tensor, polynomial: Polynomial, turn: int, out: Tensor) -> float:
        """Fill `out` with (P − I) x divided by the number that is returned, which saves a pass.

        Methods add this up for ever, so its rounding must vanish as the agents agree. It does,
        because the weights multiply differences between agents, never the values themselves.
        """
        product = self._single_product(polynomial)
        if product is not None:
            return self._spread(_Round(product, x, [], turn), {}, out)
        rounds = polynomial.rounds
        first = turn * len(rounds)
        self._send(x, first)
        factor = rounds[0][1] * self._receive_spread(out)
        if len(rounds) == 1:
            return factor
        out.mul_(factor)
        move = self._buffer("before").copy_(out)  # what the last round added
        spread = self._buffer("spread")
        for k, (momentum, gain) in enumerate(rounds[1:], start=1):
            self._send(torch.add(x, out, out=self._buffer("snapshot")), first + k)
            factor = gain * self._receive_spread(spread)
            out.add_(move.mul_(momentum).add_(spread, alpha=factor))
        return 1.0

    def start(self, x: Tensor, turn: int) -> None:
        """Begin one round on a snapshot m of x. x is free to change."""
        self._send(self._buffer("snapshot").copy_(x) if self._codec.lossless else x, turn)

    def message(self) -> Tensor:
        """The m of the round that was started. Starting a round on it sends the same again."""
        assert self._flight is not None
        return self._codec.unpack(self._flight.wire, self._flight.turn)

    @property
    def started(self) -> bool:
        return self._flight is not None

    def finish(self, x: Tensor, gain: float) -> None:
        """x ← x + gain · (W − I) m, for the round that was started."""
        self._receive(x, gain)

    def finish_unmixed(self) -> dict[int, Tensor]:
        """End the round that was started, and give the rows that each peer sent."""
        flight, inbox = self._arrivals()
        if flight is None:
            return {}
        received = {peer: rows.clone() for peer, rows in inbox.items()}
        self._end(flight, inbox)
        return received

    def relay(self, x: Tensor, gain: float, turn: int) -> None:
        """`finish`, then `start`, with only one pass over x between them, while the link is idle."""
        assert self._flight is not None
        own = self._flight.route.own
        if not (isinstance(own, float) and self._codec.lossless):
            self.finish(x, gain)
            self.start(x, turn)
            return
        following = torch.add(x, self._flight.wire, alpha=gain * own, out=self._buffer("following"))
        self._buffer.swap("snapshot", "following")
        if self._receive(following, gain, with_own=False):
            self._send(following, turn)
            x.copy_(following)

    def abandon(self) -> None:
        """Let a started round end, and discard it."""
        _, inbox = self._arrivals()
        if self._transport is not None:
            self._transport.release(inbox.values())

    def average(self, x: Tensor) -> Tensor:
        """x ← the agents' mean, by all-reduce, whose ring form sends 2 (agents − 1) vectors."""
        self._count(1, 2 * (self._members.agents - 1))
        total = x if len(x) == 1 else x.sum(0, keepdim=True)
        try:
            return x.copy_(self._members.sum(total).div_(self._members.agents))
        except ContactLost as error:
            self._members.lose_contact(error)
            return x

    @property
    def references(self) -> Tensor | None:
        """The codec's state, [local agents, slots, size], if it has any."""
        return self._codec.references

    def set_references(self, values: Tensor, *, same_on_all: bool = False) -> None:
        """Set the codec's state, on all processes.

        Unless it is known to be the same on all agents, the peers are sent their copies before the
        next round. That is set-up, and is not counted as traffic.
        """
        references = self._codec.references
        if references is None:
            return
        references.copy_(values)
        self._copies_are_stale = self._transport is not None and not same_on_all
        if self._transport is not None and same_on_all:
            for slot, reference in enumerate(references[0]):
                for peer, rows in self._route(slot).rows_from.items():
                    self._codec.keep_copy(slot, peer, reference.repeat(rows, 1))

    def _share_references(self) -> None:
        assert self._codec.references is not None
        for slot, references in enumerate(self._codec.references.unbind(1)):
            route = self._route(slot)
            messages, _ = gathered(references, route.rows_to, self._full_transport.buffer)
            self._full_transport.start(messages, route.rows_from)
            for peer, rows in self._full_transport.finish().items():
                self._codec.keep_copy(slot, peer, rows)
        self._copies_are_stale = False

    def _send(self, x: Tensor, turn: int) -> None:
        try:
            if not self._members.cut_off:
                self._post(x, turn)
        except ContactLost as error:
            self._members.lose_contact(error)

    def _post(self, x: Tensor, turn: int) -> None:
        if self._copies_are_stale:
            self._share_references()
        wire = self._codec.pack(x, turn)
        route = self._route(turn)
        borrowed: list[Tensor] = []
        if self._transport is not None:
            messages, borrowed = gathered(wire, route.rows_to, self._transport.buffer)
            # On a slow link, a notice that a receive is ready would queue behind the data.
            self._expect(turn)
            self._expect(turn + 1)
            self._transport.start(messages, route.rows_from)
        self._flight = _Round(route, wire, borrowed, turn)

    def _receive(self, out: Tensor, gain: float = 1.0, with_own: bool = True) -> bool:
        """out ← out + gain · (W − I) m, where `out` may be m. Returns whether the round came."""
        flight, inbox = self._arrivals()
        if flight is None:
            return False
        own, weights, peers = flight.route.own, flight.route.weights, list(inbox)
        if flight.wire is not out:
            if with_own:
                accumulate(out, 1, own, self._codec.unpack(flight.wire, flight.turn), gain)
        elif isinstance(own, Tensor):
            accumulate(out, 1, own, self._buffer("copy").copy_(out), gain)
        elif len(peers) == 1 and isinstance(weights[peers[0]], float) and weights[peers[0]] == -own:
            out.lerp_(inbox[peers.pop()], -gain * own)
        else:
            out.mul_(1 + gain * own)
        for peer in peers:
            accumulate(out, 1, weights[peer], self._codec.unpack(inbox[peer], flight.turn, peer), gain)
        self._end(flight, inbox)
        return True

    def _receive_spread(self, out: Tensor) -> float:
        flight, inbox = self._arrivals()
        if flight is None:
            out.zero_()
            return 1.0
        factor = self._spread(flight, inbox, out)
        self._end(flight, inbox)
        return factor

    def _spread(self, flight: _Round, inbox: dict[int, Tensor], out: Tensor) -> float:
        """Fill `out` with (W − I) m divided by the number returned. The inbox is overwritten."""
        route, codec = flight.route, self._codec
        message = codec.unpack(flight.wire, flight.turn)
        terms = ((route.weights[peer], codec.unpack(rows, flight.turn, peer)) for peer, rows in inbox.items())
        if not self._centres:
            accumulate(out, 0, route.own, message, 1.0)
            for block, rows in terms:
                accumulate(out, 1, block, rows, 1.0)
            return 1.0
        # The rows of W − I sum to 0, so any one model can be taken off all of them.
        centre = message[:1] if codec.lossless else self._buffer("centre", rows=1).copy_(message[:1])
        first = route.weights[next(iter(inbox))] if inbox else None
        factor = 1.0
        if isinstance(route.own, Tensor):
            accumulate(out, 0, route.own, torch.sub(message, centre, out=self._buffer("copy")), 1.0)
        elif isinstance(first, float) and first:
            factor = first
            torch.sub(next(terms)[1], centre, out=out)
        else:
            out.zero_()
        for block, rows in terms:
            room = rows if codec.references is None else self._buffer("copy", len(rows))
            accumulate(out, 1, block, torch.sub(rows, centre, out=room), 1 / factor)
        return factor

    def _arrivals(self) -> tuple[_Round | None, dict[int, Tensor]]:
        """Wait for the round under way, and give it with each peer's rows; None if it is lost."""
        flight, self._flight = self._flight, None
        if flight is None or self._transport is None:
            return flight, {}
        try:
            return flight, self._transport.finish()
        except ContactLost as error:
            self._members.lose_contact(error)
            return None, {}

    def _end(self, flight: _Round, inbox: dict[int, Tensor]) -> None:
        if self._transport is not None:
            self._transport.release([*inbox.values(), *flight.borrowed])
            self._expect(flight.turn + 1)
        self._count(1, flight.route.links)

    def _expect(self, turn: int) -> None:
        if self._ahead and self._transport is not None:
            self._transport.expect(self._route(turn).rows_from)

    def _single_product(self, polynomial: Polynomial) -> Route | None:
        """All rounds as one product, if they can be and it is no slower. Counts them as sent."""
        rounds, topology = len(polynomial.rounds), self._topology
        is_local = self._members.size == 1 and not self._members.cut_off
        if not (is_local and topology.fixed and self._codec.lossless):
            return None
        if self._product[0] is not polynomial and self._product[0] != polynomial:
            self._product = polynomial, single_product(polynomial, topology.matrix(), self._members, self._like)
        if self._product[1] is not None:
            self._count(rounds, self._route(0).links)
        return self._product[1]

    def _route(self, turn: int) -> Route:
        period = self._topology.period
        index = turn % period if period else turn
        if index not in self._routes:
            if not period and len(self._routes) > 2:
                del self._routes[next(iter(self._routes))]
            self._routes[index] = Route(self._topology.links(index), self._members, self._like)
        return self._routes[index]

    def _count(self, rounds: int, links: int) -> None:
        if self._members.agents > 1:
            self._traffic.rounds += rounds * self._vectors
            self._traffic.bytes_sent += rounds * links * self._row_bytes

    def __del__(self) -> None:
        """Any thread may collect a channel, at any moment, so this must not wait."""
        flight = getattr(self, "_flight", None)
        if flight is not None and self._transport is not None and not self._members.cut_off:
            _orphans.append((self._transport, flight))


def abandon_all() -> None:
    _finish_orphans()
    for channel in list(_open):
        with contextlib.suppress(RuntimeError):  # nobody is left to tell
            channel.abandon()


def _finish_orphans() -> None:
    while _orphans:
        transport, _buffers = _orphans.pop()
        with contextlib.suppress(RuntimeError):  # whoever needs that peer next will be told
            transport.finish()
