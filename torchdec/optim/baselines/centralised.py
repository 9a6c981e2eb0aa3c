"""Baselines that ignore the graph and average every gradient exactly."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.network import Network
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper, refuse_own_gradients
from torchdec.optim.parts.nesterov import Nesterov
from torchdec.optim.tuning.search import Curvature
from torchdec.topology import Topology


class AllReduce(Wrapper):
    """Give the optimizer the mean gradient of all agents, as DistributedDataParallel does.

    A step counts as one round, and as the bytes of a ring all-reduce.
    """

    supports = Supports(prox=True, stochastic=True, centralised=True, survives=True)
    vectors = {"gradient": "scratch"}
    _keeps_agents_equal = True

    def __init__(
        self, optimizer: Optimizer, network: Network, *, broadcast: bool = True, model: torch.nn.Module | None = None
    ) -> None:
        refuse_own_gradients("AllReduce", optimizer)
        super().__init__(optimizer, network, {}, broadcast=broadcast, model=model)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"lr": 1 / curvature.L}

    def _iterate(self) -> None:
        g, members = self._flat.gradients(self.vector.gradient), self.network.members
        if self._overflow:  # the others need not skip: this agent adds nothing, and follows them
            g.zero_()
            self._overflow = members.agents == 1
        self._channel.average(g)
        self._overflow |= members.cut_off and members.agents > 1  # without the mean there is no step
        self._local_step_along(g, lambda p, mean: p.grad is not None or bool(mean.any()))
        self._prox()
        self._exchanges += 1
        self._flat.scatter()


class AGD(Nesterov):
    """Nesterov's accelerated proximal gradient method on the mean gradient. The arguments are `Mudag`'s.

    With mu = 0 the momentum is k / (k + 3). Traffic is counted as for `AllReduce`.
    """

    supports = Supports(prox=True, centralised=True, survives=True)
    vectors = {"x": "start"}
    _keeps_agents_equal = True

    def update(self, y: Tensor, g: Tensor) -> None:
        x = self.prox(torch.sub(y, self._channel.average(g), alpha=self.lr, out=g), self.lr)
        self._extrapolate(x, out=y)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"lr": 1 / curvature.L, "mu": curvature.mu}
