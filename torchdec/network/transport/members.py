"""A group of processes: which agents each holds, and the collectives of set-up and evaluation."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import os
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdec._utils.errors import InputError, NetworkError, named
from torchdec._utils.exit_status import note_failure
from torchdec._utils.foreign import printable, printable_lines
from torchdec.network.transport import received
from torchdec.network.transport.errors import loss_of_contact
from torchdec.network.transport.waiting import waiting

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    Options = dist.AllreduceOptions | dist.BroadcastOptions

T = TypeVar("T")
Record = TypeVar("Record", bound="DataclassInstance")
Reduction = Literal["SUM", "MAX"]

_BROADCAST_BYTES = 2**22  # gloo's timeout bounds a whole broadcast, so a larger one is several
_LONGEST_REFUSAL, _LONGEST_SETTING = 10_000, 1000  # in letters, as they are shown
_FIRST_TAG = 0x7D000  # clear of the small tags that a user's own messages have
_tags: WeakKeyDictionary[dist.ProcessGroup, Iterator[int]] = WeakKeyDictionary()


class Work(Protocol):
    """A message that is under way."""

    def wait(self, timeout: timedelta, /) -> object: ...


class Members:
    """Agents spread over processes in consecutive runs. In one process, a collective does nothing.

    Attributes:
        agents: How many take part. Graphs, `local` and `agents_of` count these from 0.
        live: The numbers by which users and random draws know them.
        numbers: Those of the local ones.
        cut_off: Whether contact has been lost. Mixing is then the identity.
        sends_from_host: Whether a GPU's tensors travel by way of the host's memory.
    """

    cut_off = False
    sends_from_host = False

    def __init__(
        self,
        process_group: dist.ProcessGroup | None,
        agents: int | None,
        timeout: float,
        *,
        live: Sequence[int] | None = None,
        place: tuple[int, int] = (0, 1),
    ) -> None:
        self.process_group: Any = process_group
        self.rank, self.size = (process_group.rank(), process_group.size()) if process_group else place
        self.agents = agents or self.size
        self.live = range(self.agents) if live is None else live
        self.timeout = timedelta(seconds=timeout)
        self.step = 0  # the step under way, for error messages
        self.piece_bytes: int | None = None  # of a message, once a transport has timed the links
        if self.agents < self.size:
            raise InputError(f"agents={self.agents} is fewer than the {self.size} processes, which need one each")
        self.starts = [rank * self.agents // self.size for rank in range(self.size + 1)]
        self.local = self.agents_of(self.rank)
        self.numbers = self.live[self.local.start : self.local.stop]

    def agents_of(self, rank: int) -> range:
        return range(self.starts[rank], self.starts[rank + 1])

    def ranks_of(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, agents, side="right") - 1

    def name_of(self, rank: int | None) -> str:
        if rank is None:
            return "another agent"
        agents = self.agents_of(rank)
        return named(range(self.live[agents[0]], self.live[agents[-1]] + 1))

    def count_among(self, global_ranks: Iterable[int]) -> int:
        """How many of the members these ranks of torch's default group are."""
        if self.size == 1:
            return 1
        return len(set(global_ranks).intersection(dist.get_process_group_ranks(self.process_group)))

    def among(self, ranks: Sequence[int]) -> Members:
        """The collectives of some members, this one among them. A fixed group has only its own."""
        assert len(ranks) == self.size
        return self

    def backend(self, device: torch.device) -> str | None:
        """The backend that carries this device's tensors, if any."""
        pairs = dist.get_backend_config(self.process_group).split(",")
        return dict(pair.split(":") for pair in pairs).get(device.type)

    def new_tag(self) -> int:
        """A tag that no other channel has. All processes open theirs in one order, and so agree."""
        return next(_tags.setdefault(self.process_group, itertools.count(_FIRST_TAG)))

    def post(self, tensor: Tensor, peer: int, tag: int, *, outward: bool) -> Work:
        """Begin to send or to receive."""
        group, begin = self.process_group, dist.isend if outward else dist.irecv
        work = begin(tensor, dist.get_global_rank(group, peer), group, tag)
        assert work is not None
        return work

    def wait(self, blocking: Callable[[], object]) -> None:
        """Call something that waits for other processes."""
        with waiting:
            blocking()

    def lose_contact(self, error: Exception) -> None:
        """Take a loss of contact: raise it, or be `cut_off` from now on."""
        raise error

    @contextlib.contextmanager
    def talking_to(self, rank: int | None) -> Iterator[None]:
        """If contact is lost, name this agent, the peer (None for all) and the step."""
        try:
            yield
        except RuntimeError as error:
            note_failure()
            loss = loss_of_contact(error)
            if loss is None:
                raise
            seconds = self.timeout.total_seconds()
            sign = f"no answer within {seconds:g} s (timeout)" if loss == "silent" else "the connection closed"
            advice = " All agents must call solution(average=True), log and average."
            raise NetworkError(
                f"{self.name_of(self.rank)} lost contact with {self.name_of(rank)} at step "
                f"{self.step}: {sign}. The peer is dead, frozen, cut off or slow, or the agents have "
                "unequal numbers of batches (torchdec.Sampler evens them; give it partition='local' "
                f"if each agent has a data set of its own).{advice if rank is None else ''}"
            ) from error

    @contextlib.contextmanager
    def unhurried(self, seconds: float = 86_400.0) -> Iterator[None]:
        """Wait at least so long, as for a host that downloads. A death is still noticed at once."""
        usual, self.timeout = self.timeout, max(self.timeout, timedelta(seconds=seconds))
        try:
            yield
        finally:
            self.timeout = usual

    def check_gpus(self) -> None:
        """Refuse more processes than GPUs on a host, which NCCL cannot serve. A collective."""
        if self.size == 1 or self.backend(torch.device("cuda")) != "nccl":
            return
        gpus = torch.cuda.device_count()
        processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        if self.backend(torch.device("cpu")):
            place = [socket.gethostname(), visible]  # a launcher may show each process its own GPU
            hosts = self.gather([min(processes, self.gather(place).count(place)), gpus])
        else:  # nothing can be asked of the others without NCCL
            hosts = [[processes, gpus]] if visible is None else []
        for processes, gpus in hosts:
            if processes > gpus:
                raise InputError(
                    f"{processes} processes share {gpus} GPU{'s' * (gpus != 1)} on one host, and "
                    f"NCCL needs one for each; launch {gpus} there, and keep the number of agents "
                    f"with agents={self.agents}"
                )

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum over the processes, in place."""
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over the processes, in place."""
        return self._reduce(tensor, "MAX")

    def mean(self, rows: Tensor) -> Tensor:
        """The mean over all agents of [local agents, ...]."""
        return self.sum(rows.sum(0)).div_(self.agents)

    def merge(self, rows: Tensor) -> Tensor:
        """As `mean`, of the finite values; of integers, such as BatchNorm's count, the maximum."""
        if not (rows.is_floating_point() or rows.is_complex()):
            return self.max(rows.long().amax(0))
        mean = self.mean(rows)
        if mean.isfinite().all():
            return mean
        is_finite = rows.isfinite()  # one bad batch spoils an agent's statistics for good
        total, count = self.sum(torch.where(is_finite, rows, 0).sum(0)), self.sum(is_finite.sum(0))
        return torch.where(count > 0, total / count, mean)

    def broadcast(self, tensor: Tensor, root: int = 0) -> Tensor:
        """Overwrite `tensor` with that of process `root`."""
        if self.size > 1:
            options = dist.BroadcastOptions()
            options.rootRank = root
            for piece in _pieces(tensor):
                self._collective("broadcast", piece, options)
        return tensor

    def share(self, data: bytes | None, root: int) -> bytes:
        """The bytes that process `root` passes."""
        length = int(self.broadcast(torch.tensor([len(data or b"")]), root))
        if not received.checked_length(length, received.host_memory(), self.name_of(root)):
            return b""
        if data and self.rank == root:
            self.broadcast(torch.frombuffer(bytearray(data), dtype=torch.uint8), root)
            return data
        return self.broadcast(torch.empty(length, dtype=torch.uint8), root).numpy().tobytes()

    def gather(self, value: T) -> list[T]:
        """Every process's value, sent as JSON: nothing from the network is ever unpickled."""
        text = json.dumps(value).encode()
        if self.size == 1:
            return [json.loads(text)]
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(text)
        total = 0
        for rank, length in enumerate(self.sum(lengths).tolist()):
            total += received.checked_length(length, received.MOST_JSON_BYTES - total, self.name_of(rank))
        parts = torch.zeros(total, dtype=torch.uint8)
        views = parts.split(lengths.tolist())
        views[self.rank].copy_(torch.frombuffer(bytearray(text), dtype=torch.uint8))
        self.sum(parts)
        return [received.parsed(view.numpy().tobytes(), self.name_of(rank)) for rank, view in enumerate(views)]

    def gather_as(self, value: object, kind: Any) -> list[Any]:
        """As `gather`, and what arrives must be of this type."""
        return [received.typed(each, kind, self.name_of(rank)) for rank, each in enumerate(self.gather(value))]

    def gather_records(self, record: Record) -> list[Record]:
        """As `gather`, for a dataclass. What arrives is checked against its types."""
        return self.gather_as(dataclasses.asdict(record), type(record))

    def require_same(self, settings: Mapping[str, object]) -> None:
        """Refuse, on all processes alike, settings that differ between them."""
        first, *others = self.gather_as(settings, dict)
        for rank, theirs in enumerate(others, start=1):
            if fault := difference(first, self.name_of(0), theirs, self.name_of(rank)):
                raise InputError(fault)

    def decide(self, choice: Callable[[], T]) -> T:
        """What the first process chooses, for all."""
        with self.refusing_together():
            chosen = [choice()] if self.rank == 0 else []
        (decision,) = received.typed(self.gather(chosen)[0], tuple[Any], self.name_of(0))
        return decision

    @contextlib.contextmanager
    def refusing_together(self) -> Iterator[None]:
        """Raise on all processes what the block refuses on one. It must hold no collective."""
        fault = None
        try:
            yield
        except InputError as error:
            if self.size == 1:
                raise
            fault = str(error)
        faults = self.gather_as(fault, str | None)
        for rank, message in enumerate(faults):
            if message is not None:
                is_common = len(set(faults)) == 1
                shown = printable_lines(message, _LONGEST_REFUSAL)
                raise InputError(shown if is_common else f"{self.name_of(rank)}: {shown}")

    def _reduce(self, tensor: Tensor, reduction: Reduction) -> Tensor:
        if self.size > 1:
            options = dist.AllreduceOptions()
            options.reduceOp = getattr(dist.ReduceOp, reduction)
            self._collective("allreduce", tensor, options)
        return tensor

    def _collective(self, name: str, tensor: Tensor, options: Options) -> None:
        options.timeout = self.timeout
        carried = (tensor if self.backend(tensor.device) else tensor.cuda()).contiguous()
        with self.talking_to(None), waiting.on(carried.device):
            getattr(self.process_group, name)([carried], options).wait()
        if carried is not tensor:
            tensor.copy_(carried)


def _pieces(tensor: Tensor) -> Iterator[Tensor]:
    """Of a broadcast. What is written to them is in the tensor once the last has been taken."""
    if tensor.nbytes <= _BROADCAST_BYTES:
        yield tensor
        return
    whole = tensor.detach().contiguous()
    yield from whole.view(-1).split(_BROADCAST_BYTES // tensor.element_size())
    tensor.detach().copy_(whole)


def difference(first: Mapping[str, object], whose: str, second: Mapping[str, object], others: str) -> str | None:
    """The first difference between two agents' settings, in words."""
    for name in {**first, **second}:
        one, other = first.get(name, "absent"), second.get(name, "absent")
        if one != other:
            name, one, other = (printable(each, _LONGEST_SETTING) for each in (name, one, other))
            return f"the agents differ in {name}: {one} on {whose}, {other} on {others}"
    return None
