"""Point-to-point messages between processes: one to and from each peer in a round."""

from __future__ import annotations

import contextlib
import itertools
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import timedelta
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec._utils.errors import InputError, NetworkError
from torchdec._utils.torch_private import record_for_profiler
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members, Work
from torchdec.network.transport.waiting import waiting

_PROBE_BYTES = 2**20
_FAST_BYTES_A_SECOND = 200e6
_LEAST_PIECE_SECONDS = 0.003  # about a time slice, for which the receiving thread may have to wait

_log = logging.getLogger("torchdec.network")


class Transport:
    """Carries rows of one width and dtype. `start` and `finish` alternate."""

    def __init__(self, members: Members, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self._members = members
        self._width, self._dtype, self._device = width, dtype, device
        self._free: defaultdict[int, list[Tensor]] = defaultdict(list)

    def expect(self, rows_from: Mapping[int, int]) -> None:
        """Prepare for the next message from each of these peers, whenever it comes."""

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        """Begin a round. The messages must stay untouched until it is finished."""
        raise NotImplementedError

    def finish(self) -> dict[int, Tensor]:
        """Wait for the round and return what each peer sent, in buffers to be given to `release`."""
        raise NotImplementedError

    def buffer(self, rows: int) -> Tensor:
        if self._free[rows]:
            return self._free[rows].pop()
        return torch.empty(rows, self._width, dtype=self._dtype, device=self._device)

    def release(self, buffers: Iterable[Tensor]) -> None:
        for buffer in buffers:
            self._free[buffer.shape[0]].append(buffer)


class _Alone(Transport):
    """That of the only process, which has nobody to send to. It keeps no buffers."""

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        pass

    def finish(self) -> dict[int, Tensor]:
        return {}

    def release(self, buffers: Iterable[Tensor]) -> None:
        pass


def _post_unprofiled(members: Members, tag: int, outward: bool, peer: int, tensor: Tensor) -> Work:
    """torch.profiler writes to freed memory if a message outlives the profile."""
    record_for_profiler(False)
    try:
        return members.post(tensor, peer, tag, outward=outward)
    finally:
        record_for_profiler(True)


class _Arrival:
    """A message on its way from a peer, in pieces of which at most three are asked for at a time."""

    def __init__(self, buffer: Tensor, pieces: Iterable[Tensor], receive: Callable[[Tensor], Work]) -> None:
        self.buffer = buffer
        self._unasked = map(receive, pieces)
        self.works = deque(itertools.islice(self._unasked, 3))

    def advance(self, timeout: timedelta) -> None:
        self.works.popleft().wait(timeout)
        self.works.extend(itertools.islice(self._unasked, 1))


class _Tagged(Transport):
    """gloo. It moves data only once the receiver has posted, and a tag keeps a channel's messages
    apart, so receives can be posted a round ahead.

    On a slow link, a whole model sent at once fills the uplink's queue. The acknowledgements for
    what comes in then wait in that queue, and TCP leaves the link idle part of the time. There a
    message goes in pieces, which a thread asks for as the earlier ones arrive.
    """

    def __init__(self, members: Members, width: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(members, width, dtype, device)
        self._call = partial(_post_unprofiled, members, members.new_tag())  # no bound method: a cycle
        self._posted: dict[int, _Arrival] = {}
        self._awaited: list[int] = []
        self._sending: list[tuple[int, Work]] = []
        self._piece = 0
        if width * dtype.itemsize >= _PROBE_BYTES:
            if members.piece_bytes is None:
                members.piece_bytes = self._piece_bytes()
            self._piece = members.piece_bytes // dtype.itemsize
        self._thread: threading.Thread | None = None
        self._failure: Exception | None = None
        self._loss: str | None = None

    def expect(self, rows_from: Mapping[int, int]) -> None:
        # The round may never come: a peer that has left is an error only once it is needed.
        with contextlib.suppress(NetworkError):
            self._post(rows_from)

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        self._post(rows_from)
        self._awaited = list(rows_from)
        for peer, message in messages.items():
            with self._members.talking_to(peer):
                self._sending += [(peer, self._call(True, peer, piece)) for piece in self._pieces(message)]
        if self._piece:
            self._thread = threading.Thread(target=self._wait, daemon=True)
            self._thread.start()

    def finish(self) -> dict[int, Tensor]:
        self._members.wait(self._wait if self._thread is None else self._thread.join)
        inbox = {peer: self._posted.pop(peer).buffer for peer in self._awaited}
        self._awaited, self._sending, self._thread = [], [], None
        if self._loss is not None:
            raise ContactLost(self._loss)
        if self._failure is not None:
            raise self._failure
        return inbox

    def _wait(self) -> None:
        members = self._members
        try:
            while unfinished := [peer for peer in self._awaited if self._posted[peer].works]:
                for peer in unfinished:
                    with members.talking_to(peer):
                        self._posted[peer].advance(members.timeout)
            for peer, work in self._sending:
                with members.talking_to(peer):
                    work.wait(members.timeout)
        except ContactLost as error:  # its traceback would keep this transport and its group alive
            self._loss = str(error)
        except Exception as error:  # this may be another thread, so `finish` raises it
            self._failure = error

    def _post(self, rows_from: Mapping[int, int]) -> None:
        for peer, rows in rows_from.items():
            if peer not in self._posted:
                buffer = self.buffer(rows)
                with self._members.talking_to(peer):
                    self._posted[peer] = _Arrival(buffer, self._pieces(buffer), partial(self._call, False, peer))

    def _pieces(self, message: Tensor) -> Iterable[Tensor]:
        return message.view(-1).split(self._piece) if self._piece else [message]

    def _piece_bytes(self) -> int:
        """Time the links. 0 on fast ones; else a size at which a few pieces keep a link busy."""
        members = self._members

        def seconds(size: int) -> float:
            out, into = torch.zeros(2, size, dtype=torch.uint8)
            began = time.perf_counter()
            with members.talking_to(None):
                receive = self._call(False, (members.rank - 1) % members.size, into)
                for work in (receive, self._call(True, (members.rank + 1) % members.size, out)):
                    members.wait(partial(work.wait, members.timeout))
            return time.perf_counter() - began

        latency = min(seconds(1) for _ in range(10))
        transfer = min(seconds(_PROBE_BYTES) for _ in range(3))
        latency, transfer = members.max(torch.tensor([latency, transfer])).tolist()
        rate = _PROBE_BYTES / transfer
        _log.info("the slowest link carries %.0f MB/s, with a latency of %.1f ms", rate / 1e6, latency * 1e3)
        return 0 if rate > _FAST_BYTES_A_SECOND else int(rate * max(_LEAST_PIECE_SECONDS, latency))


class _Batched(Transport):
    """NCCL. It ignores tags and matches by order, so a round is posted whole and never ahead."""

    def __init__(self, members: Members, width: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(members, width, dtype, device)
        self._works: list[dist.Work] = []
        self._inbox: dict[int, Tensor] = {}

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        self._inbox = {peer: self.buffer(rows) for peer, rows in rows_from.items()}
        operations = [*self._operations(dist.irecv, self._inbox), *self._operations(dist.isend, messages)]
        with self._members.talking_to(None):
            self._works = dist.batch_isend_irecv(operations) if operations else []

    def finish(self) -> dict[int, Tensor]:
        works, inbox, self._works, self._inbox = self._works, self._inbox, [], {}
        with self._members.talking_to(None), waiting.on(self._device):
            for work in works:
                work.wait()  # which only makes the GPU's stream wait
        return inbox

    def _operations(self, call: Callable[..., dist.Work | None], tensors: Mapping[int, Tensor]) -> Iterator[dist.P2POp]:
        for peer, tensor in tensors.items():
            yield dist.P2POp(call, tensor, group=self._members.process_group, group_peer=peer)


class _Staged(Transport):
    """A GPU's tensors over gloo, by way of the host's memory."""

    def __init__(self, members: Members, width: int, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(members, width, dtype, device)
        self._host = _Tagged(members, width, dtype, torch.device("cpu"))
        self._sent: list[Tensor] = []

    def expect(self, rows_from: Mapping[int, int]) -> None:
        self._host.expect(rows_from)

    def start(self, messages: Mapping[int, Tensor], rows_from: Mapping[int, int]) -> None:
        copies = {peer: self._host.buffer(len(rows)).copy_(rows) for peer, rows in messages.items()}
        self._sent = list(copies.values())
        self._host.start(copies, rows_from)

    def finish(self) -> dict[int, Tensor]:
        inbox = self._host.finish()
        copies = {peer: self.buffer(len(rows)).copy_(rows) for peer, rows in inbox.items()}
        self._host.release([*inbox.values(), *self._sent])
        return copies


def open_transport(members: Members, width: int, dtype: torch.dtype, device: torch.device) -> Transport:
    """The transport for this device's tensors. All processes call this together."""
    if members.size == 1:
        return _Alone(members, width, dtype, device)
    backend = members.backend(device)
    if members.sends_from_host and device.type != "cpu":
        return _Staged(members, width, dtype, device)
    if backend is None or (backend == "gloo" and device.type != "cpu"):
        raise InputError(
            f"the process group cannot send {device.type} tensors point to point; "
            'start it with backend="cpu:gloo,cuda:nccl", or let torchdec.Network start it'
        )
    if backend == "gloo":
        return _Tagged(members, width, dtype, device)
    members.sum(torch.zeros(1, device=device))  # NCCL needs every rank in its first operation
    return _Batched(members, width, dtype, device)


class Feed:
    """A few numbers a step, from one process to some others. All members open it together."""

    def __init__(self, members: Members, width: int, source: int, sinks: Iterable[int]) -> None:
        self._transport = open_transport(members, width, torch.float64, torch.device("cpu"))
        self._sinks = list(sinks) if members.rank == source else []
        self._rows_from = {} if members.rank == source else {source: 1}

    def pass_on(self, values: list[float]) -> list[float]:
        """The source's values. The source and the sinks call this."""
        message = torch.tensor([values], dtype=torch.float64)
        self._transport.start(dict.fromkeys(self._sinks, message), self._rows_from)
        inbox = self._transport.finish()
        self._transport.expect(self._rows_from)
        return next(iter(inbox.values()), message)[0].tolist()
