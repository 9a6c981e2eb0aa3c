"""`Network`: the agents, their graph, and where they run."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdec._devices import check_device
from torchdec._errors import InputError, integer
from torchdec._limits import MAX_AGENTS
from torchdec.network._channel import Channel, Traffic
from torchdec.network._launch import default_group, timeout_seconds
from torchdec.network._mean import ExactMean
from torchdec.network._members import Members
from torchdec.network._polynomial import polynomial
from torchdec.topology.internal import as_topology

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Network:
    """Agents that talk to their neighbours in a graph, in one process or in many.

    It uses the running process group, or starts one under torchrun. With neither, all agents live in this
    process. All processes must create it, and call its methods, together.

    Args:
        topology: A name such as "ring", a networkx graph or digraph, a square mixing matrix, or a
            `torchdec.topology.Topology`.
        agents: The number of agents in all. With it, every tensor has a leading axis of
            `len(local_agents)`. Without it, a process is one agent and tensors have their ordinary shapes.
        group: The process group to use instead of the default one.
        timeout: How long to wait for another agent, in seconds or as a timedelta.

    Attributes:
        agents: The number of agents in all.
        local_agents: The range of those in this process.
        topology: The `Topology`.
        traffic: The `rounds` and `bytes_sent` so far.

    Example:
        >>> network = Network("complete", agents=2)
        >>> network.mix(torch.tensor([0.0, 4.0]))
        tensor([2., 2.])
    """

    def __init__(
        self,
        topology: Any = "ring",
        *,
        agents: int | None = None,
        group: ProcessGroup | None = None,
        timeout: float | timedelta = 300.0,
    ) -> None:
        seconds = timeout_seconds(timeout)
        if agents is not None:
            agents = integer("agents", agents, most=MAX_AGENTS)
        if isinstance(group, int):
            raise InputError("this process is not a member of the given group")
        #: Whether tensors have a leading axis of local agents.
        self.stacked = agents is not None
        self.members = Members(default_group(seconds) if group is None else group, agents, seconds)
        self.agents: int = self.members.agents
        self.local_agents: range = self.members.local
        self.traffic = Traffic()
        if self.members.size > 1 and not self.members.backend(torch.device("cpu")):
            self.members.check_gpus()  # set-up itself will use them
        with self.members.refusing_together():
            self.topology = as_topology(topology, self.agents)
        if self.members.size > 1:
            self.members.require_same({"agents": agents, "the topology": self.topology.fingerprint()})
        self._channels: dict[tuple[torch.Size, torch.dtype, torch.device], Channel] = {}
        self._mixes = 0
        self._gpus_checked = False

    @torch.inference_mode(False)  # the buffers that it makes outlive the call
    def mix(self, x: Tensor, rounds: int = 1, acceleration: str | None = None) -> Tensor:
        """A new tensor: x after `rounds` exchanges with the neighbours.

        `acceleration` is None, "fastmix" or "chebyshev". On a time-varying graph each round takes the next
        matrix. The sum over the agents is kept; where rows do not sum to 1, their shares of it differ.
        """
        rows = self._rows(x)
        all_rounds = polynomial(self.topology, rounds, acceleration)
        kind = rows.shape, rows.dtype, rows.device
        if kind not in self._channels:
            self.check_device(rows.device)
            self.members.require_same({"the tensor to mix": f"{rows.shape[1]} numbers of {rows.dtype}"})
            self._channels[kind] = self.open_channel(rows, ahead=False)
        for part in [all_rounds] if self.topology.fixed else [polynomial(self.topology)] * rounds:
            self._channels[kind].mix(rows, part, self._mixes)
            self._mixes += 1
        return rows.view(x.shape).to(x.dtype)

    def average(self, x: Tensor) -> Tensor:
        """A new tensor shaped as x, in which every agent holds the exact mean. It is not counted as traffic."""
        rows = self._rows(x)
        self.check_device(rows.device)
        return rows.copy_(self.mean(rows)).view(x.shape).to(x.dtype)

    def __repr__(self) -> str:
        return f"Network(agents={self.agents}, local_agents={self.local_agents})"

    def mean(self, rows: Tensor) -> Tensor:
        """Internal: the mean over all agents of [local agents, ...], by a collective."""
        return self.members.sum(rows.sum(0)).div_(self.agents)

    def open_channel(self, like: Tensor, **options: Any) -> Channel:
        """Internal: a channel for tensors like this one. All processes open theirs in one order."""
        return Channel(self.topology, self.members, self.traffic, like, **options)

    def open_mean(self, like: Tensor) -> ExactMean:
        """Internal: an exact mean over the graph's links, opened as a channel is."""
        return ExactMean(self.topology, self.members, self.traffic, like)

    def check_device(self, device: torch.device) -> None:
        """Internal: refuse a device that the agents cannot use. All processes call this together."""
        check_device(device)
        if device.type == "cuda" and not self._gpus_checked:
            self.members.check_gpus()
            self._gpus_checked = True

    def check_axis(self, tensor: Tensor, what: str) -> None:
        """Internal: refuse a tensor that lacks the axis of local agents."""
        if self.stacked and tensor.shape[:1] != (len(self.local_agents),):
            raise InputError(
                f"with agents={self.agents}, {what} needs a leading axis of {len(self.local_agents)}, one entry "
                f"for each agent in this process, but has shape {tuple(tensor.shape)}; "
                "torchdec.replicate(model, network) gives a model that axis"
            )

    def _rows(self, x: Tensor) -> Tensor:
        """A copy of x as [local agents, size], in at least float32."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            raise InputError(f"only floating-point tensors can be mixed, got {getattr(x, 'dtype', type(x))}")
        self.check_axis(x, "a tensor")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return x.detach().to(dtype, copy=True).contiguous().view(len(self.local_agents), -1)
