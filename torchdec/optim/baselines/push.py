"""The push-sum methods that APD is compared with."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchdec.optim.baselines.subgradient import diminishing_step
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.method import Method
from torchdec.optim.core.supports import Supports
from torchdec.optim.tuning.search import Array, search
from torchdec.topology import Topology


class PushDIGing(Method):
    """Push-DIGing, or ADD-OPT, as (3.2) of the APD paper has it. The arguments are `Method`'s.

    v ← C v,     x ← C (x − η G),     G ← C G + g − g_old,     with gradients at x / v

    Nedić, Olshevsky and Shi: https://arxiv.org/abs/1607.03218
    """

    supports = Supports(directed=True, time_varying=True, survives=True)
    vectors = {"x": "scratch", "tracker": "scratch", "correction": "zeros"}  # correction = C G − g_old
    message = ("x", "tracker")

    def update(self, x: Tensor, g: Tensor) -> None:
        v = self.vector
        torch.add(v.correction, g, out=v.tracker)
        torch.mul(x, self.weights(), out=v.x).sub_(v.tracker, alpha=self.lr)
        self.mix(v.message)
        torch.sub(v.tracker, g, out=v.correction)
        torch.div(v.x, self.mix_weights(), out=x)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        def recursion(lr: float, lam: Array, h: Array, x: Array, correction: Array) -> tuple[Array, ...]:
            tracker = correction + h * x
            return lam * (x - lr * tracker), lam * tracker - h * x

        return {"lr": search(curvature, topology, {**given, "rounds": 1}, recursion)["lr"]}


class SubgradientPush(Method):
    """Subgradient-Push (Nedić and Olshevsky). The arguments are `Method`'s.

    v ← C v,     x ← C x − η / √k · g,     with gradients at x / v

    The paper: https://arxiv.org/abs/1303.2289
    """

    supports = Supports(directed=True, time_varying=True, stochastic=True, exact=False, survives=True)

    def update(self, x: Tensor, g: Tensor) -> None:
        self.mix(x.mul_(self.weights())).sub_(g, alpha=self.lr / math.sqrt(self.steps + 1))
        x.div_(self.mix_weights())

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        return {"lr": diminishing_step(curvature, topology)}
