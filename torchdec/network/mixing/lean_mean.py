"""An exact mean of whole models that is taken rarely: in little memory, and perhaps in few bits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec.network.mixing.channel import Traffic
from torchdec.network.mixing.exact_mean import Round
from torchdec.network.mixing.quantizer import Packer
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.point_to_point import open_transport
from torchdec.topology import Topology
from torchdec.topology.internal import Transfer, sum_schedule


class _Stage(NamedTuple):
    """A transfer, and what all agents hold before it.

    Attributes:
        terms: For each agent, how many agents' values its partial sum has.
        holders: For each that has to quantize its sum, how many have that same sum; else 0.
    """

    transfer: Transfer
    terms: np.ndarray
    holders: np.ndarray


class LeanMean:
    """Averages contiguous tensors like `like`, [local agents, size]. All get the same bits.

    All rounds share one buffer, so a round takes a round trip where `ExactMean`'s takes half of one.
    With `bits`, a partial sum is quantized before it is sent, by all who hold it.
    """

    def __init__(self, topology: Topology, members: Members, traffic: Traffic, like: Tensor, bits: int | None) -> None:
        self._members, self._traffic = members, traffic
        self._stages = list(_stages(topology))
        self._packer = Packer(like, bits) if bits and self._stages else None
        wire = like if self._packer is None else self._packer.wire
        messages = sum(len(stage.transfer.senders) for stage in self._stages)
        self._bytes = messages * wire.shape[1] * wire.element_size()
        transport = open_transport(members, wire.shape[1], wire.dtype, wire.device)
        self._rounds = [Round(stage.transfer, members, wire.device, transport) for stage in self._stages]
        self._expect_first()

    def __call__(self, x: Tensor, error: Tensor | None, beside: Iterable[None] = ()) -> bool:
        """x ← the mean, in place. What quantizing leaves out of the sum is added to the `error`s.

        Returns False if contact was lost. Then, as after an error, x is the mean of those heard.
        `beside` is moved on before each round, and then to its end.
        """
        other_rounds = iter(beside)
        is_whole = self._average(x, error, other_rounds)
        for _ in other_rounds:
            pass
        return is_whole

    def _average(self, x: Tensor, error: Tensor | None, beside: Iterator[None]) -> bool:
        local, packer = self._members.local, self._packer
        self._traffic.rounds += len(self._stages)
        self._traffic.bytes_sent += self._bytes
        for (transfer, terms, holders), each in zip(self._stages, self._rounds, strict=True):
            try:
                next(beside, None)
                if packer is None or error is None:
                    each.run(x)
                    continue
                for row in holders[local.start : local.stop].nonzero()[0].tolist():
                    packer.pack(row, x, error, share=1 / holders[local.start + row])
                each.run(packer.wire, partial(packer.unpack, x, transfer.adds))
            except BaseException as loss:
                x.div_(upload(torch.from_numpy(terms[local.start : local.stop, None]), x.device, x.dtype))
                if not isinstance(loss, ContactLost):
                    raise
                self._members.lose_contact(loss)
                return False
        self._expect_first()
        x.div_(self._members.agents)
        return True

    def _expect_first(self) -> None:
        for each in self._rounds[:1]:
            each.expect()


def _stages(topology: Topology) -> Iterator[_Stage]:
    agents = topology.agents
    terms, is_packed = np.ones(agents), np.zeros(agents, dtype=bool)
    lowest = np.arange(agents)  # with `terms`, this tells one partial sum from another
    for whole in sum_schedule(topology):
        for transfer in _with_one_sender_each(whole):
            senders, receivers, adds = transfer
            _, sums, holders = np.unique(terms * agents + lowest, return_inverse=True, return_counts=True)
            packs = np.isin(sums, sums[senders]) & ~is_packed
            yield _Stage(transfer, terms.copy(), holders[sums] * packs)
            terms[receivers] = terms[senders] + adds * terms[receivers]
            lowest[receivers] = np.minimum(lowest[senders], lowest[receivers])
            is_packed |= packs
            is_packed[receivers] = not adds


def _with_one_sender_each(transfer: Transfer) -> Iterator[Transfer]:
    senders, receivers, adds = transfer
    while len(senders):
        first = np.sort(np.unique(receivers, return_index=True)[1])
        yield Transfer(senders[first], receivers[first], adds)
        senders, receivers = np.delete(senders, first), np.delete(receivers, first)
