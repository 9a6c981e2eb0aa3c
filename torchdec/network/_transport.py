"""Point-to-point messages between processes: one to and from each peer in a round."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec._errors import InputError, NetworkError
from torchdec.network._group import Group


class Transport:
    """Carries rows of one width and dtype. `start` and `finish` alternate."""

    def __init__(self, group: Group, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self._group = group
        self._width, self._dtype, self._device = width, dtype, device
        self._spare: defaultdict[int, list[Tensor]] = defaultdict(list)

    def expect(self, rows_from: Mapping[int, int]) -> None:
        """Prepare for the next message from each of these peers, whenever it comes."""

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        """Begin a round. The messages must stay untouched until it is finished."""
        raise NotImplementedError

    def finish(self) -> dict[int, Tensor]:
        """Wait for the round and return what each peer sent, in buffers to be given to `release`."""
        raise NotImplementedError

    def buffer(self, rows: int) -> Tensor:
        spare = self._spare[rows]
        return spare.pop() if spare else torch.empty(rows, self._width, dtype=self._dtype, device=self._device)

    def release(self, buffers: Iterable[Tensor]) -> None:
        for buffer in buffers:
            self._spare[len(buffer)].append(buffer)


class _Tagged(Transport):
    """gloo. It moves data only once the receiver has posted, and a tag keeps a channel's messages apart,
    so receives can be posted a round ahead."""

    def __init__(self, group: Group, width: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(group, width, dtype, device)
        self._tag = group.new_tag()
        self._posted: dict[int, tuple[Tensor, Any]] = {}
        self._awaited: list[int] = []
        self._sending: list[tuple[int, Any]] = []

    def expect(self, rows_from: Mapping[int, int]) -> None:
        # The round may never come: a peer that has left is an error only once its message is needed.
        with contextlib.suppress(NetworkError):
            self._post(rows_from)

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        group = self._group
        self._post(rows_from)
        self._awaited = list(rows_from)
        for peer, message in messages.items():
            with group.talking_to(peer):
                work = dist.isend(message, self._address(peer), group.process_group, self._tag)
            self._sending.append((peer, work))

    def finish(self) -> dict[int, Tensor]:
        arriving = {peer: self._posted.pop(peer) for peer in self._awaited}
        works = [(peer, work) for peer, (_, work) in arriving.items()] + self._sending
        self._awaited, self._sending = [], []
        for peer, work in works:
            with self._group.talking_to(peer):
                work.wait(self._group.timeout)
        return {peer: buffer for peer, (buffer, _) in arriving.items()}

    def _post(self, rows_from: Mapping[int, int]) -> None:
        for peer, rows in rows_from.items():
            if peer not in self._posted:
                buffer = self.buffer(rows)
                with self._group.talking_to(peer):
                    work = dist.irecv(buffer, self._address(peer), self._group.process_group, self._tag)
                self._posted[peer] = buffer, work

    def _address(self, peer: int) -> int:
        return dist.get_global_rank(self._group.process_group, peer)


class _Batched(Transport):
    """NCCL. It ignores tags and matches by order, so a round is posted whole and never ahead."""

    def __init__(self, group: Group, width: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(group, width, dtype, device)
        self._works: list[Any] = []
        self._inbox: dict[int, Tensor] = {}

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        self._inbox = {peer: self.buffer(rows) for peer, rows in rows_from.items()}
        operations = [*self._operations(dist.irecv, self._inbox), *self._operations(dist.isend, messages)]
        with self._group.talking_to(None):
            self._works = dist.batch_isend_irecv(operations) if operations else []

    def finish(self) -> dict[int, Tensor]:
        works, inbox, self._works, self._inbox = self._works, self._inbox, [], {}
        with self._group.talking_to(None):
            for work in works:
                work.wait()
        return inbox

    def _operations(self, call: Any, tensors: Mapping[int, Tensor]) -> Iterator[dist.P2POp]:
        for peer, tensor in tensors.items():
            yield dist.P2POp(call, tensor, group=self._group.process_group, group_peer=peer)


def open_transport(group: Group, width: int, dtype: torch.dtype, device: torch.device) -> Transport:
    """The transport for this device's tensors. All processes call this together."""
    backend = group.backend(device)
    if backend is None or (backend == "gloo" and device.type != "cpu"):
        raise InputError(
            f"the process group cannot send {device.type} tensors point to point; "
            'start it with backend="cpu:gloo,cuda:nccl", or let torchdec.Network start it'
        )
    if backend == "gloo":
        return _Tagged(group, width, dtype, device)
    group.sum(torch.zeros(1, device=device))  # NCCL needs every rank in its first operation
    return _Batched(group, width, dtype, device)
