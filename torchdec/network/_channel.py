"""Mixing for one user of the network, with buffers and messages of its own."""

from __future__ import annotations

import atexit
import contextlib
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec._errors import NetworkError
from torchdec.network._group import Group
from torchdec.network._polynomial import Polynomial
from torchdec.network._route import Route, accumulate
from torchdec.network._transport import Transport, open_transport
from torchdec.topology import Topology
from torchdec.topology._weights import links_of

_DENSE_AGENTS = 600


@dataclass
class Traffic:
    """What the methods on a network have sent so far, the same on every process and in every launch mode.

    Attributes:
        rounds: Model-sized vectors moved one hop, counted once for the whole network.
        bytes_sent: The bytes of all messages between agents.
    """

    rounds: int = 0
    bytes_sent: int = 0


class Channel:
    """Mixes contiguous tensors shaped and typed as `like`: [local agents, `vectors` · model size].

    A `draw` numbers the matrices of a time-varying graph: K rounds at draw t use matrices tK to tK + K − 1.
    """

    def __init__(
        self,
        topology: Topology,
        group: Group,
        traffic: Traffic,
        like: Tensor,
        *,
        vectors: int = 1,
        message_dtype: torch.dtype | None = None,
        ahead: bool = True,
    ) -> None:
        self._topology, self._group, self._traffic, self._vectors = topology, group, traffic, vectors
        self._like = like.new_empty(1, 1).expand(like.shape)
        self._wire = message_dtype or like.dtype
        self._row_bytes = like.shape[1] * self._wire.itemsize
        self._buffers: dict[str, Tensor] = {}
        self._routes: dict[int, Route] = {}
        self._product: tuple[Polynomial | None, Route | None] = None, None
        self._flight: tuple[Route, Tensor, list[Tensor], int] | None = None
        self._transport: Transport | None = None
        if group.size > 1:
            self._transport = open_transport(group, like.shape[1], self._wire, like.device)
            # A peer that is a step behind still needs this process's last message.
            atexit.register(_abandon, weakref.ref(self))
        # A receive can be posted ahead only if its size does not depend on the draw.
        self._ahead = ahead and (topology.fixed or group.agents == group.size)

    def mix(self, x: Tensor, polynomial: Polynomial, draw: int) -> Tensor:
        """x ← P x, in place."""
        product = self._whole(polynomial)
        if product is not None:
            accumulate(x, 1, product.own, self._buffer("copy").copy_(x), 1.0)
            return x
        rounds = polynomial.rounds
        current, before = x, None
        if any(momentum for momentum, _ in rounds[1:]):
            before = self._buffer("before").copy_(x)
        for k, (momentum, gain) in enumerate(rounds):
            self._send(current, draw * len(rounds) + k)
            if before is not None:
                before, current = current, before.lerp_(current, 1 + momentum)
            self._receive(current, 1, gain)
        return x if current is x else x.copy_(current)

    def difference(self, x: Tensor, polynomial: Polynomial, draw: int, out: Tensor) -> Tensor:
        """out ← (P − I) x."""
        if len(polynomial.rounds) > 1:
            return self.mix(out.copy_(x), polynomial, draw).sub_(x)
        self._send(x, draw)
        self._receive(out, 0, polynomial.rounds[0][1])
        return out

    def start(self, x: Tensor, draw: int) -> Tensor:
        """Begin one round on a snapshot m of x, and return m. x is free to change."""
        return self._send(x if self._wire != x.dtype else self._buffer("snapshot").copy_(x), draw)

    @property
    def started(self) -> bool:
        return self._flight is not None

    def finish(self, x: Tensor) -> None:
        """x ← x + (W − I) m, for the round that was started."""
        self._receive(x, 1, 1.0)

    def relay(self, x: Tensor, draw: int) -> Tensor:
        """`finish`, then `start`. The link is idle between them, so all but one pass over x goes before or after."""
        assert self._flight is not None
        route, message = self._flight[:2]
        if not isinstance(route.own, float) or self._wire != x.dtype:
            self.finish(x)
            return self.start(x, draw)
        following = torch.add(x, message, alpha=route.own, out=self._buffer("following"))
        self._buffers.update(snapshot=following, following=message)
        self._receive(following, 1, 1.0, with_own=False)
        x.copy_(self._send(following, draw))
        return following

    def abandon(self) -> None:
        """Let a started round end, and discard it."""
        flight, self._flight = self._flight, None
        if flight is not None and self._transport is not None:
            self._transport.release(self._transport.finish().values())

    def average(self, x: Tensor) -> Tensor:
        """x ← its mean over all agents, by all-reduce, whose ring form sends 2 (agents − 1) vectors."""
        self._count(1, 2 * (self._group.agents - 1))
        total = x if len(x) == 1 else x.sum(0, keepdim=True)
        return x.copy_(self._group.sum(total).div_(self._group.agents))

    def pushed(self, weights: Tensor, rounds: int, draw: int) -> Tensor:
        """All agents' push-sum weights after plain rounds. They follow from the graph, so none is sent."""
        v = weights.numpy()
        for k in range(rounds):
            v = self._topology.matrix(draw * rounds + k) @ v
        return torch.from_numpy(np.asarray(v))

    def _send(self, x: Tensor, draw: int) -> Tensor:
        if self._wire != x.dtype:
            if self._wire == torch.float16:  # a value out of range is sent as the nearest one in range
                limit = torch.finfo(torch.float16).max
                x = torch.clamp(x, -limit, limit, out=self._buffer("copy"))
            x = self._buffer("rounded", self._wire).copy_(x)
        route, packed = self._route(draw), []
        if self._transport is not None:
            messages = {}
            for peer, rows in route.rows_to.items():
                if isinstance(rows, slice):
                    messages[peer] = x[rows]
                else:
                    messages[peer] = torch.index_select(x, 0, rows, out=self._transport.buffer(len(rows)))
                    packed.append(messages[peer])
            # Before the data: a notice that a receive is ready would queue behind it on a slow link.
            self._expect(draw)
            self._expect(draw + 1)
            self._transport.start(messages, route.rows_from)
        self._flight = route, x, packed, draw
        return x

    def _receive(self, out: Tensor, keep: float, gain: float, with_own: bool = True) -> None:
        """out ← keep · out + gain · (W − I) m, where `out` may be the message m itself."""
        assert self._flight is not None
        (route, message, packed, draw), self._flight = self._flight, None
        inbox = {} if self._transport is None else self._transport.finish()
        own: Any = route.own
        terms = [(route.weights[peer], rows) for peer, rows in inbox.items()]
        if message is not out:
            terms = [(own, message), *terms] if with_own else terms
        elif isinstance(own, Tensor):
            terms.insert(0, (own, self._buffer("copy").copy_(message)))
        elif len(terms) == 1 and isinstance(terms[0][0], float) and terms[0][0] == -own:
            out.lerp_(terms.pop()[1], -gain * own)
        else:
            out.mul_(1 + gain * own)
        for block, rows in terms:
            accumulate(out, keep, block, self._widened(rows), gain)
            keep = 1
        if self._transport is not None:
            self._transport.release([*inbox.values(), *packed])
            self._expect(draw + 1)
        self._count(1, route.links)

    def _expect(self, draw: int) -> None:
        if self._ahead and self._transport is not None:
            self._transport.expect(self._route(draw).rows_from)

    def _widened(self, rows: Tensor) -> Tensor:
        if rows.dtype == self._like.dtype:
            return rows
        room = self._buffer("copy")
        return room[: len(rows)].copy_(rows) if len(rows) <= len(room) else rows.to(room.dtype)

    def _whole(self, polynomial: Polynomial) -> Route | None:
        """All rounds as one product, if they can be and it is no slower. Counts them as sent."""
        rounds, topology = len(polynomial.rounds), self._topology
        if rounds == 1 or self._group.size > 1 or not topology.fixed or self._wire != self._like.dtype:
            return None
        if self._product[0] is not polynomial and self._product[0] != polynomial:
            w = topology.matrix()
            matrix = polynomial.of(w, np.inf if topology.agents <= _DENSE_AGENTS else 2 * rounds * w.nnz)
            self._product = polynomial, None if matrix is None else Route(links_of(matrix), self._group, self._like)
        if self._product[1] is not None:
            self._count(rounds, self._route(0).links)
        return self._product[1]

    def _route(self, draw: int) -> Route:
        period = self._topology._period
        index = draw % period if period else draw
        if index not in self._routes:
            if not period and len(self._routes) > 2:
                del self._routes[next(iter(self._routes))]
            self._routes[index] = Route(self._topology._links(index), self._group, self._like)
        return self._routes[index]

    def _buffer(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        if name not in self._buffers:
            self._buffers[name] = self._like.new_empty(self._like.shape, dtype=dtype)
        return self._buffers[name]

    def _count(self, rounds: int, links: int) -> None:
        if self._group.agents > 1:
            self._traffic.rounds += rounds * self._vectors
            self._traffic.bytes_sent += rounds * links * self._row_bytes

    def __del__(self) -> None:
        if getattr(self, "_flight", None) is not None:
            _abandon(lambda: self)


def _abandon(reference: Any) -> None:
    with contextlib.suppress(NetworkError):
        if (channel := reference()) is not None:
            channel.abandon()
