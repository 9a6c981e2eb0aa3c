"""The processes of a network: which agents each holds, and the collectives of set-up and evaluation."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdec._errors import InputError, NetworkError, named
from torchdec.network._faults import loss_of_contact, note_failure

_FIRST_TAG = 0x7D000  # clear of the small tags that a user's own messages have
_tags: WeakKeyDictionary[dist.ProcessGroup, Iterator[int]] = WeakKeyDictionary()


class Members:
    """Agents spread over processes in consecutive runs. With one process every collective is the identity."""

    def __init__(self, process_group: dist.ProcessGroup | None, agents: int | None, timeout: float) -> None:
        self.process_group: Any = process_group
        self.rank = 0 if process_group is None else process_group.rank()
        self.size = 1 if process_group is None else process_group.size()
        self.agents = agents or self.size
        self.timeout = timedelta(seconds=timeout)
        self.step = 0  # the step under way, for error messages
        self.piece_bytes: int | None = None  # of a message on these links, once a transport has timed them
        if self.agents < self.size:
            raise InputError(f"agents={self.agents} is fewer than the {self.size} processes, which need one each")
        self.starts = [rank * self.agents // self.size for rank in range(self.size + 1)]
        self.local = self.agents_of(self.rank)

    def agents_of(self, rank: int) -> range:
        return range(self.starts[rank], self.starts[rank + 1])

    def ranks_of(self, agents: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, agents, side="right") - 1

    def name_of(self, rank: int) -> str:
        return named(self.agents_of(rank))

    def backend(self, device: torch.device) -> str | None:
        """The backend that carries this device's tensors, if any."""
        pairs = (pair.split(":") for pair in dist.get_backend_config(self.process_group).split(","))
        return dict(pairs).get(device.type)

    def new_tag(self) -> int:
        """A tag that no other channel has. Processes create channels in one order, so they agree on it."""
        return next(_tags.setdefault(self.process_group, itertools.count(_FIRST_TAG)))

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
                "frozen or cut off, or the agents have unequal numbers of batches (torchdec.Sampler evens them)."
                + advice
            ) from error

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

    def max(self, tensor: Tensor) -> Tensor:
        """The elementwise maximum over the processes, in place."""
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def broadcast(self, tensor: Tensor, root: int = 0) -> Tensor:
        """Overwrite `tensor` with that of process `root`."""
        if self.size > 1:
            options = dist.BroadcastOptions()
            options.rootRank = root
            self._collective(self.process_group.broadcast, tensor, options)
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
            for name in {**first, **theirs}:
                ours, other = first.get(name, "absent"), theirs.get(name, "absent")
                if ours != other:
                    raise InputError(
                        f"the agents differ in {name}: {ours} on {self.name_of(0)}, {other} on {self.name_of(rank)}"
                    )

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
            self._collective(self.process_group.allreduce, tensor, options)
        return tensor

    def _collective(
        self, call: Callable[..., dist.Work], tensor: Tensor, options: dist.AllreduceOptions | dist.BroadcastOptions
    ) -> None:
        options.timeout = self.timeout
        carried = (tensor if self.backend(tensor.device) else tensor.cuda()).contiguous()
        with self.talking_to(None):
            call([carried], options).wait()
        if carried is not tensor:
            tensor.copy_(carried)
