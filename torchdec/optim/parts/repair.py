"""Noticing that replicas have drifted apart, and making them equal again."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec._utils.errors import listed
from torchdec._utils.tensors import local
from torchdec._utils.torch_private import map_tensors
from torchdec.network.internal import Members, share_tree, travels_whole
from torchdec.optim.checks.agreement import KERNEL_CHOICES
from torchdec.optim.checks.neighbours import STEPS_BETWEEN_CHECKS
from torchdec.optim.core.replica import Replica

CHECKSUM_BITS = 24
LONGEST_PERIOD = 1024


class ReplicaCheck:
    """Compares the parameters' checksums every 32 steps, within a mean that is taken anyway.

    Each bit of the checksum travels as a number. If all agents have the same, every mean is 0 or 1.
    So all learn of a difference at the same step. Where one comes back at every check, as between
    processors that round differently, the checks grow rarer, since each repair sends the model.
    """

    def __init__(self, replica: Replica, members: Members) -> None:
        self._replica, self._members = replica, members
        self._steps = self._repairs_in_a_row = 0

    def is_due(self) -> bool:
        """To be called once a step."""
        self._steps += 1
        period = STEPS_BETWEEN_CHECKS * 2 ** max(0, self._repairs_in_a_row - 1)
        return self._members.size > 1 and self._steps % min(period, LONGEST_PERIOD) == 0

    def write(self, bits: Tensor) -> None:
        self._checksum = self._replica.checksum()
        write_bits(self._checksum, bits)

    def repair(self, mean_bits: Tensor, extra: Iterable[Tensor]) -> str | None:
        """If replicas differ, give all the commonest finite one, and its `extra`. Says whose did."""
        if are_alike(mean_bits, self._members.agents):
            self._repairs_in_a_row = 0
            return None
        self._repairs_in_a_row += 1
        members, optimizer = self._members, self._replica.optimizer
        flat, groups = self._replica.flat, optimizer.param_groups
        found = members.gather((flat.is_finite(), self._checksum))
        donor = max(range(members.size), key=lambda rank: (found[rank][0], found.count(found[rank])))
        tensors = [*(p.data for p in flat.params), *extra]
        states = [_sendable(state) if (state := optimizer.state.get(p)) else None for p in flat.params]
        own = tensors, states, [_sendable(group, but=KERNEL_CHOICES) for group in groups]
        own = map_tensors(lambda tensor: _first_row(tensor, flat.stacked), own)
        values, states, settings = share_tree(members, own, donor, flat.x.device)
        if members.rank != donor:
            for tensor, value in zip(tensors, values, strict=True):
                local(tensor).copy_(value)
            for param, state in zip(flat.params, states, strict=True):
                if state is None:
                    optimizer.state[param].clear()
                _load(optimizer.state[param], state or {}, len(flat.x) if flat.stacked else None)
            for group, theirs in zip(groups, settings, strict=True):
                _load(group, theirs, None)
        ranks = [rank for rank, each in enumerate(found) if each != found[donor]]
        return listed([members.live[agent] for rank in ranks for agent in members.agents_of(rank)])


def write_bits(checksum: int, bits: Tensor) -> None:
    bits.copy_(upload(torch.tensor([checksum >> k & 1 for k in range(CHECKSUM_BITS)]), bits.device))


def are_alike(mean_bits: Tensor, agents: int) -> bool:
    """Whether all agents had written the same checksum."""
    rounding = 0.25 / agents  # a GPU divides by multiplying
    return all(abs(bit - round(bit)) < rounding for bit in mean_bits[0].tolist())


def _sendable(entries: dict[str, object], but: Collection[str] = ()) -> dict[str, object]:
    return {name: value for name, value in entries.items() if name not in but and travels_whole(value)}


def _first_row(tensor: Tensor, stacked: bool) -> Tensor:
    """The local agents are equal, so one stands for all."""
    return tensor[:1] if stacked and tensor.ndim else local(tensor)


def _load(state: dict[str, object], values: dict[str, object], rows: int | None) -> None:
    for name, value in values.items():
        own = state.get(name)
        if isinstance(own, Tensor) and isinstance(value, Tensor):
            local(own).copy_(value)
        elif rows and isinstance(value, Tensor) and value.ndim:
            state[name] = value.repeat_interleave(rows, 0)
        else:
            state[name] = value
