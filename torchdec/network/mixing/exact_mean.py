"""The exact mean of all agents, by messages along the graph's own links."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec.network.mixing.channel import Traffic
from torchdec.network.mixing.route import as_rows, gathered
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.point_to_point import Transport, open_transport
from torchdec.topology import Topology
from torchdec.topology.internal import Transfer, sum_schedule


class ExactMean:
    """Averages contiguous tensors like `like`, [local agents, size]. All get the same bits.

    Each round has a transport of its own, whose receives are posted as soon as its last use has
    ended. So a sender never waits to hear that the receiver is ready, and a round takes one one-way
    delay. `uncounted` columns only check that processes agree, and are not traffic.
    """

    def __init__(self, topology: Topology, members: Members, traffic: Traffic, like: Tensor, uncounted: int) -> None:
        schedule = sum_schedule(topology)
        self._members = members
        self._traffic = traffic
        self._hops = len(schedule) if like.shape[1] > uncounted else 0
        messages = sum(len(transfer.senders) for transfer in schedule)
        self._bytes = messages * (like.shape[1] - uncounted) * like.element_size()
        self._rounds: list[Round] = []
        for transfer in schedule if members.size > 1 else ():
            transport = open_transport(members, like.shape[1], like.dtype, like.device)
            self._rounds.append(Round(transfer, members, like.device, transport))
            self._rounds[-1].expect()

    def __call__(self, x: Tensor) -> Tensor:
        """x ← the mean, in place. If the members are cut off afterwards, x is of no use."""
        for _ in self.in_rounds(x):
            pass
        return x

    def in_rounds(self, x: Tensor) -> Iterator[None]:
        """The same, but it pauses while each round is under way, so that other messages can travel beside it."""
        if not self._rounds:  # one process has all rows, and sums them in one pass
            x.copy_(x.sum(0, keepdim=True))
        try:
            for each in self._rounds:
                each.start(x)
                yield
                each.finish(x)
                each.expect()
        except ContactLost as error:
            self._members.lose_contact(error)
        self._traffic.rounds += self._hops
        self._traffic.bytes_sent += self._bytes
        x.div_(self._members.agents)


class _Local(NamedTuple):
    """Some local agents' rows, as numbers and on the device."""

    rows: list[int]
    tensor: Tensor


class Round:
    """This process's part in one transfer."""

    def __init__(self, transfer: Transfer, members: Members, device: torch.device, transport: Transport) -> None:
        def local(agents: np.ndarray) -> _Local:
            rows = agents - members.local.start
            return _Local(rows.tolist(), upload(torch.from_numpy(rows), device))

        senders, receivers, self._adds = transfer
        source, goal = members.ranks_of(senders), members.ranks_of(receivers)
        outward, inward = source == members.rank, goal == members.rank
        inside = outward & inward
        self._inside = (local(senders[inside]), local(receivers[inside])) if inside.any() else None
        self._rows_to = {
            peer: as_rows(senders[outward & (goal == peer)] - members.local.start, device)
            for peer in np.unique(goal[outward & ~inward]).tolist()
        }
        self._receivers = {
            peer: local(receivers[inward & (source == peer)]) for peer in np.unique(source[inward & ~outward]).tolist()
        }
        self._rows_from = {peer: len(each.rows) for peer, each in self._receivers.items()}
        self._transport = transport
        self._borrowed: list[Tensor] = []

    def expect(self) -> None:
        self._transport.expect(self._rows_from)

    def run(self, x: Tensor, take: Callable[[list[int], Tensor], None] | None = None) -> None:
        """Send rows of x. Those that arrive go into x, or else to `take`, with their receivers."""
        self.start(x)
        self.finish(x, take)

    def start(self, x: Tensor) -> None:
        messages, self._borrowed = gathered(x, self._rows_to, self._transport.buffer)
        self._transport.start(messages, self._rows_from)

    def finish(self, x: Tensor, take: Callable[[list[int], Tensor], None] | None = None) -> None:
        transport, borrowed, self._borrowed = self._transport, self._borrowed, []
        inbox = transport.finish()
        arrivals = [(self._receivers[peer], rows) for peer, rows in inbox.items()]
        borrowed += inbox.values()
        if self._inside is not None:
            senders, receivers = self._inside
            room = transport.buffer(len(senders.rows))
            borrowed.append(torch.index_select(x, 0, senders.tensor, out=room))
            arrivals.append((receivers, room))
        for receivers, rows in arrivals:
            if take is None:
                (x.index_add_ if self._adds else x.index_copy_)(0, receivers.tensor, rows)
            else:
                take(receivers.rows, rows)
        transport.release(borrowed)
