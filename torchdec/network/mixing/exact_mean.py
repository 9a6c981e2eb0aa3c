"""The exact mean of all agents, by messages along the graph's own links."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec.network.mixing.channel import Traffic
from torchdec.network.mixing.route import Rows, as_rows, gathered
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.point_to_point import open_transport
from torchdec.topology import Topology
from torchdec.topology.internal import Transfer, sum_schedule


class ExactMean:
    """Averages contiguous tensors like `like`, [local agents, size]. All get the same bits.

    `uncounted` columns only check that processes agree, and are not traffic.
    """

    def __init__(self, topology: Topology, members: Members, traffic: Traffic, like: Tensor, uncounted: int) -> None:
        schedule = sum_schedule(topology)
        self._members = members
        self._traffic = traffic
        self._hops = len(schedule)
        messages = sum(len(transfer.senders) for transfer in schedule)
        self._bytes = messages * (like.shape[1] - uncounted) * like.element_size()
        self._rounds = [_Round(transfer, members, like) for transfer in schedule] if members.size > 1 else None

    def __call__(self, x: Tensor) -> Tensor:
        """x ← the mean, in place. If the members are cut off afterwards, x is of no use."""
        if self._rounds is None:
            x.copy_(x.sum(0, keepdim=True))
        try:
            for each in self._rounds or ():
                each.run(x)
        except ContactLost as error:
            self._members.lose_contact(error)
        self._traffic.rounds += self._hops
        self._traffic.bytes_sent += self._bytes
        return x.div_(self._members.agents)


class _Round:
    """This process's part in one transfer.

    It has a transport of its own, whose receives are posted as soon as its last use has ended. So a
    sender never waits to hear that the receiver is ready, and the round takes one one-way delay.
    """

    def __init__(self, transfer: Transfer, members: Members, like: Tensor) -> None:
        def indices(agents: np.ndarray) -> Tensor:
            return upload(torch.from_numpy(agents - members.local.start), like.device)

        senders, receivers, self._adds = transfer
        source, goal = members.ranks_of(senders), members.ranks_of(receivers)
        outward, inward = source == members.rank, goal == members.rank
        inside = outward & inward
        self._inside = (indices(senders[inside]), indices(receivers[inside])) if inside.any() else None
        self._rows_to: dict[int, Rows] = {
            peer: as_rows(senders[outward & (goal == peer)] - members.local.start, like.device)
            for peer in np.unique(goal[outward & ~inward]).tolist()
        }
        self._receivers = {
            peer: indices(receivers[inward & (source == peer)])
            for peer in np.unique(source[inward & ~outward]).tolist()
        }
        self._rows_from = {peer: len(rows) for peer, rows in self._receivers.items()}
        self._transport = open_transport(members, like.shape[1], like.dtype, like.device)
        self._transport.expect(self._rows_from)

    def run(self, x: Tensor) -> None:
        transport = self._transport
        messages, borrowed = gathered(x, self._rows_to, transport.buffer)
        transport.start(messages, self._rows_from)
        inbox = transport.finish()
        arrivals = [(self._receivers[peer], rows) for peer, rows in inbox.items()]
        if self._inside is not None:
            senders, receivers = self._inside
            borrowed.append(torch.index_select(x, 0, senders, out=transport.buffer(len(senders))))
            arrivals.append((receivers, borrowed[-1]))
        for receivers, rows in arrivals:
            (x.index_add_ if self._adds else x.index_copy_)(0, receivers, rows)
        transport.release([*inbox.values(), *borrowed])
        transport.expect(self._rows_from)
