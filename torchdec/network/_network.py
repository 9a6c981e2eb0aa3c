"""`Network`: the agents, their graph, and where they run."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdec._errors import InputError, integer, number
from torchdec._limits import MAX_AGENTS, MAX_TIMEOUT_SECONDS
from torchdec.network._channel import Channel, Traffic
from torchdec.network._group import Group
from torchdec.network._launch import default_group
from torchdec.network._polynomial import polynomial
from torchdec.topology._convert import as_topology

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
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        seconds = number("timeout", seconds, least=0.001, most=MAX_TIMEOUT_SECONDS)
        self._stacked = agents is not None
        if agents is not None:
            agents = integer("agents", agents, most=MAX_AGENTS)
        if isinstance(group, int):
            raise InputError("this process is not a member of the given group")
        self._group = Group(default_group(seconds) if group is None else group, agents, seconds)
        self.agents: int = self._group.agents
        self.local_agents: range = self._group.local
        self.traffic = Traffic()
        with self._group.together():
            self.topology = as_topology(topology, self.agents)
        if self._group.size > 1:
            self._group.require_same({"agents": agents, "the topology": self.topology._fingerprint()})
        self._channels: dict[Any, Channel] = {}
        self._mixes = 0

    @torch.inference_mode(False)  # the buffers that it makes outlive the call
    def mix(self, x: Tensor, rounds: int = 1, acceleration: str | None = None) -> Tensor:
        """A new tensor: x after `rounds` exchanges with the neighbours.

        `acceleration` is None, "fastmix" or "chebyshev". On a time-varying graph each round takes the next
        matrix. The sum over the agents is kept; where rows do not sum to 1, their shares of it differ.
        """
        rows, steps = self._rows(x), polynomial(self.topology, rounds, acceleration)
        kind = rows.shape, rows.dtype, rows.device
        if kind not in self._channels:
            self._group.require_same({"the tensor to mix": f"{rows.shape[1]} numbers of {rows.dtype}"})
            self._channels[kind] = self._channel(rows, ahead=False)
        for part in [steps] if self.topology.fixed else [polynomial(self.topology)] * rounds:
            self._channels[kind].mix(rows, part, self._mixes)
            self._mixes += 1
        return rows.view(x.shape).to(x.dtype)

    def average(self, x: Tensor) -> Tensor:
        """A new tensor shaped as x, in which every agent holds the exact mean. It is not counted as traffic."""
        rows = self._rows(x)
        return rows.copy_(self._mean(rows)).view(x.shape).to(x.dtype)

    def __repr__(self) -> str:
        return f"Network(agents={self.agents}, local_agents={self.local_agents})"

    def _mean(self, rows: Tensor) -> Tensor:
        """The mean over all agents of [local agents, ...]."""
        return self._group.sum(rows.sum(0)).div_(self.agents)

    def _channel(self, like: Tensor, **options: Any) -> Channel:
        return Channel(self.topology, self._group, self.traffic, like, **options)

    def _check_axis(self, tensor: Tensor, what: str) -> None:
        if self._stacked and tensor.shape[:1] != (len(self.local_agents),):
            raise InputError(
                f"with agents={self.agents}, {what} needs a leading axis of {len(self.local_agents)}, one entry "
                f"for each agent in this process, but has shape {tuple(tensor.shape)}; "
                "torchdec.replicate(model, network) gives a model that axis"
            )

    def _rows(self, x: Tensor) -> Tensor:
        """A copy of x as [local agents, size], in at least float32."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            raise InputError(f"only floating-point tensors can be mixed, got {getattr(x, 'dtype', type(x))}")
        self._check_axis(x, "a tensor")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return x.detach().to(dtype, copy=True).contiguous().view(len(self.local_agents), -1)
