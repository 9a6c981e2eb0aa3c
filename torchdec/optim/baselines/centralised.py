"""Baselines that ignore the graph and average every gradient exactly."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.nesterov import Nesterov
from torchdec.topology import Topology


class AllReduce(Wrapper):
    """Give the optimizer the mean gradient of all agents, as DistributedDataParallel does.

    A step counts as one round, and as the bytes of a ring all-reduce.
    """

    supports = Supports(prox=True, stochastic=True, centralised=True, survives=True)
    vectors = {"gradient": "scratch"}
    _is_replicated = _replaces_gradients = True

    def __init__(
        self, optimizer: Optimizer, network: Network, *, broadcast: bool = True, model: torch.nn.Module | None = None
    ) -> None:
        super().__init__(optimizer, network, {}, Mixing(), broadcast, model)

    def _iterate(self) -> None:
        g, members = self._flat.gradients(self.vector.gradient), self.network.members
        if self._skips_local_step:  # after an overflow this agent adds nothing, and follows the rest
            g.zero_()
            self._skips_local_step = members.agents == 1
        self._mixer.channels["model"].average(g)
        self._skips_local_step |= members.cut_off and members.agents > 1  # no mean, no step
        self._local_step_along(g, lambda p, mean: p.grad is not None or bool(mean.any()))
        self._prox()


class AGD(Nesterov):
    """Nesterov's accelerated proximal gradient method on the mean gradient. The arguments are `Mudag`'s.

    With mu = 0 the momentum is k / (k + 3). Traffic is counted as for `AllReduce`.
    """

    supports = Supports(prox=True, centralised=True, survives=True)
    vectors = {"x": "start"}
    _is_replicated = True

    def update(self, y: Tensor, g: Tensor) -> None:
        self._mixer.channels["model"].average(g)
        x = self.prox(torch.sub(y, g, alpha=self.lr, out=g), self.lr)
        self._extrapolate(x, out=y)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        return {"lr": 1 / curvature.L, "mu": curvature.mu}
