"""The processes of a network: which agents each holds, and the collectives of set-up and evaluation."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdec._utils.errors import InputError, NetworkError, named
from torchdec.network.transport.errors import loss_of_contact, note_failure

_FIRST_TAG = 0x7D000  # clear of the small tags that a user's own messages have
_tags: WeakKeyDictionary[dist.ProcessGroup, Iterator[int]] = WeakKeyDictionary()


class Members:
    """Agents spread over processes in consecutive runs. With one process every collective is the identity.

    Attributes:
        agents: How many take part. Graphs, `local` and `agents_of` count these from 0.
        live: The numbers by which users and random draws know them, and `numbers` those of the local ones.
        survives: Whether the others go on when one of them fails.
        cut_off: Whether contact has been lost. Mixing is then the identity.
    """

    survives = False
    cut_off = False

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
        self.rank, self.size = place if process_group is None else (process_group.rank(), process_group.size())
        self.agents = agents or self.size
        self.live = range(self.agents) if live is None else live
        self.timeout = timedelta(seconds=timeout)
        self.step = 0  # the step under way, for error messages
        self.piece_bytes: int | None = None  # of a message on these links, once a transport has timed them
        if self.agents < self.size:
            raise InputError(f"agents={self.agents} is fewer than the {self.size} processes, which need one each")
        self.starts = [rank * self.agents // self.size for rank in range(self.size + 1)]
        self.local = self.agents_of(self.rank)
        self.numbers = self.live[self.local.start : self.local.stop]

    def agents_of(self, rank: int) -> range:
        return range(self.starts[rank], self.starts[rank + 1])

    def ranks_of(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, agents, side="right") - 1

    def name_of(self, rank: int) -> str:
        agents = self.agents_of(rank)
        return named(range(self.live[agents[0]], self.live[agents[-1]] + 1))

    def backend(self, device: torch.device) -> str | None:
        """The backend that carries this device's tensors, if any."""
        pairs = (pair.split(":") for pair in dist.get_backend_config(self.process_group).split(","))
        return dict(pairs).get(device.type)

    def new_tag(self) -> int:
        """A tag that no other channel has. Processes create channels in one order, so they agree on it."""
        return next(_tags.setdefault(self.process_group, itertools.count(_FIRST_TAG)))

    def post(self, tensor: Tensor, peer: int, tag: int, *, outward: bool) -> dist.Work:
        """Begin to send or to receive."""
        group = self.process_group
        work = (dist.isend if outward else dist.irecv)(tensor, dist.get_global_rank(group, peer), group, tag)
        assert work is not None
        return work

    def wait(self, blocking: Callable[[], object]) -> None:
        """Call something that waits for other processes."""
        blocking()

    def give_up(self, error: Exception) -> None:
        """Take a loss of contact: raise it, or be `cut_off` from now on."""
        raise error

    @contextlib.contextmanager
    def talking_to(self, rank: int | None) -> Iterator[None]:
        """Name this agent, the peer (None for all) and the step if contact is lost. Other errors pass as they are."""
        try:
            yield
        except RuntimeError as error:
            note_failure()
            loss = loss_of_contact(error)
            if loss is None:
                raise
            peer = "another agent" if rank is None else self.name_of(rank)
            seconds = self.timeout.total_seconds()
            sign = f"no answer within {seconds:g} s" if loss == "silent" else "the connection closed"
            advice = " All agents must call solution(average=True), log and average." if rank is None else ""
            raise NetworkError(
                f"{self.name_of(self.rank)} lost contact with {peer} at step {self.step}: {sign}. The peer is dead, "
                "frozen or cut off, or the agents have unequal numbers of batches (torchdec.Sampler evens them; give "
                "it partition='local' if each agent has a data set of its own)." + advice
            ) from error

    @contextlib.contextmanager
    def unhurried(self) -> Iterator[None]:
        """Let collectives wait for a day, as for a host that downloads. A process that dies is still noticed."""
        usual, self.timeout = self.timeout, max(self.timeout, timedelta(days=1))
        try:
            yield
        finally:
            self.timeout = usual

    def check_gpus(self) -> None:
        """Refuse more processes than GPUs on a host, which NCCL cannot serve. All processes call this together."""
        if self.size == 1 or self.backend(torch.device("cuda")) != "nccl":
            return
        gpus = torch.cuda.device_count()
        processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        if self.backend(torch.device("cpu")):
            place = [socket.gethostname(), visible]  # a launcher may show each process a GPU of its own
            processes = min(processes, self.gather(place).count(place))
            crowded = [counts for counts in self.gather([processes, gpus]) if counts[0] > counts[1]]
        else:  # nothing can be asked of the others without NCCL
            crowded = [[processes, gpus]] if processes > gpus and visible is None else []
        for processes, gpus in crowded:
            raise InputError(
                f"{processes} processes share {gpus} GPU{'s' * (gpus != 1)} on one host, and NCCL needs one for each; "
                f"launch {gpus} there, and keep the number of agents with agents={self.agents}"
            )

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum over the processes, in place."""
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def mean(self, rows: Tensor) -> Tensor:
        """The mean over all agents of [local agents, ...]."""
        return self.sum(rows.sum(0)).div_(self.agents)

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over the processes, in place."""
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def broadcast(self, tensor: Tensor, root: int = 0) -> Tensor:
        """Overwrite `tensor` with that of process `root`."""
        if self.size > 1:
            options = dist.BroadcastOptions()
            options.rootRank = root
            self._collective("broadcast", tensor, options)
        return tensor

    def share(self, data: bytes | None, root: int) -> bytes:
        """The bytes that process `root` passes."""
        length = int(self.broadcast(torch.tensor([len(data or b"")]), root))
        buffer = bytearray(data if data and self.rank == root else length)
        if length:
            self.broadcast(torch.frombuffer(buffer, dtype=torch.uint8), root)
        return bytes(buffer)

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, sent as JSON: nothing from the network is ever unpickled."""
        text = json.dumps(value).encode()
        if self.size == 1:
            return [json.loads(text)]
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(text)
        parts = torch.zeros(int(self.sum(lengths).sum()), dtype=torch.uint8)
        views = parts.split(lengths.tolist())
        views[self.rank].copy_(torch.frombuffer(bytearray(text), dtype=torch.uint8))
        self.sum(parts)
        return [json.loads(view.numpy().tobytes()) for view in views]

    def require_same(self, settings: Mapping[str, Any]) -> None:
        """Refuse, on all processes alike, settings that differ between them."""
        first, *others = self.gather(settings)
        for rank, theirs in enumerate(others, start=1):
            if fault := difference(first, self.name_of(0), theirs, self.name_of(rank)):
                raise InputError(fault)

    def decide(self, choice: Callable[[], Any]) -> Any:
        """What the first process chooses, for all."""
        chosen = None
        with self.refusing_together():
            if self.rank == 0:
                chosen = choice()
        return self.gather(chosen)[0]

    @contextlib.contextmanager
    def refusing_together(self) -> Iterator[None]:
        """If the block, which must hold no collective, refuses its input on one process, raise that on all."""
        fault = None
        try:
            yield
        except InputError as error:
            if self.size == 1:
                raise
            fault = str(error)
        faults = self.gather(fault)
        for rank, message in enumerate(faults):
            if message is not None:
                raise InputError(message if len(set(faults)) == 1 else f"{self.name_of(rank)}: {message}")

    def _reduce(self, tensor: Tensor, operation: dist.ReduceOp.RedOpType) -> Tensor:
        if self.size > 1:
            options = dist.AllreduceOptions()
            options.reduceOp = operation
            self._collective("allreduce", tensor, options)
        return tensor

    def _collective(self, name: str, tensor: Tensor, options: dist.AllreduceOptions | dist.BroadcastOptions) -> None:
        options.timeout = self.timeout
        carried = (tensor if self.backend(tensor.device) else tensor.cuda()).contiguous()
        with self.talking_to(None):
            getattr(self.process_group, name)([carried], options).wait()
        if carried is not tensor:
            tensor.copy_(carried)


def difference(first: Mapping[str, Any], whose: str, second: Mapping[str, Any], others: str) -> str | None:
    """The first difference between two agents' settings, in words."""
    for name in {**first, **second}:
        one, other = first.get(name, "absent"), second.get(name, "absent")
        if one != other:
            return f"the agents differ in {name}: {one} on {whose}, {other} on {others}"
    return None
