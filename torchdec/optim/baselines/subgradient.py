"""The methods with a diminishing step that DDA is compared with, as its section V prints them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.method import Method
from torchdec.optim.core.supports import Supports
from torchdec.optim.tuning.search import imbalance
from torchdec.topology import Topology


def diminishing_step(curvature: Curvature, topology: Topology) -> float:
    """Half the longest step at which x ← W x − η g is stable."""
    return min(max(1 + topology.spectrum.least, 0.1), 1) / (2 * curvature.L_local * imbalance(topology))


class _Subgradient(Method):
    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        return {"lr": diminishing_step(curvature, topology)}

    @property
    def _step_size(self) -> float:
        return self.lr / math.sqrt(self.steps + 1)

    def _subgradient(self, x: Tensor, g: Tensor) -> Tensor:
        """Add a subgradient of the penalties to g."""
        for (hook, points), (_, parts) in zip(self._hooked(x), self._hooked(g), strict=True):
            if not hook.operator.constraint:
                with torch.enable_grad():
                    points = [point.detach().requires_grad_() for point in points]
                    agents = [points] if hook.operator.separable else zip(*points, strict=True)
                    total = torch.stack([hook.value(agent) for agent in agents]).sum()
                for part, slope in zip(parts, torch.autograd.grad(total, points), strict=True):
                    part.add_(slope)
        return g


class DSM(_Subgradient):
    """The distributed subgradient method: x ← Pₜ x − η / √(t + 1) · (g + ∂r). The arguments are `Method`'s.

    Nedić and Ozdaglar: https://doi.org/10.1109/TAC.2008.2009515
    """

    supports = Supports(
        prox="penalties", directed="balanced", time_varying=True, stochastic=True, exact=False, survives=True
    )

    def update(self, x: Tensor, g: Tensor) -> None:
        self._subgradient(x, g)
        self.mix(x).sub_(g, alpha=self._step_size)


class ClassicDDA(_Subgradient):
    """Distributed dual averaging without tracking. The arguments are `Method`'s.

    z ← Pₜ z + g + ∂r,     x = project(x₀ − η / √(t + 1) · z)

    Duchi, Agarwal and Wainwright: https://arxiv.org/abs/1005.2012
    """

    supports = Supports(prox=True, directed="balanced", time_varying=True, stochastic=True, exact=False, survives=True)
    vectors = {"origin": "start", "z": "zeros"}

    def update(self, x: Tensor, g: Tensor) -> None:
        z = self.mix(self.vector.z).add_(self._subgradient(x, g))
        self.prox(torch.sub(self.vector.origin, z, alpha=self._step_size, out=x), 0.0)  # step 0 only projects
