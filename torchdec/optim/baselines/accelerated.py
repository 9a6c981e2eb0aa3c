"""The accelerated methods that Mudag is compared with, in their strongly convex forms."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchdec._utils.errors import number
from torchdec._utils.limits import MAX_ROUNDS
from torchdec.network import Network
from torchdec.network.internal import polynomial, shrinkage
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.supports import Supports
from torchdec.optim.parts.nesterov import Nesterov, contraction, momentum
from torchdec.optim.tuning.search import Array, nonconvex_step, search
from torchdec.topology import Topology


class AccDNGD(Nesterov):
    """Acc-DNGD-SC (Qu and Li), with θ = √(μη). The arguments are `Mudag`'s.

    x ← W y − η s,     v ← (1 − θ) W v + θ W y − η / θ · s
    y ← (x + θ v) / (1 + θ),     s ← W s + g − g_old

    The paper: https://arxiv.org/abs/1705.07176
    """

    supports = Supports(needs_mu=True, survives=True)
    vectors = {"x": "start", "v": "start", "y": "scratch", "s": "scratch", "correction": "zeros"}
    message = ("y", "v", "s")

    def update(self, y: Tensor, g: Tensor) -> None:
        state, lr, theta = self.vector, self.lr, max(contraction(self.lr, self.mu), 1e-12)
        state.y.copy_(y)
        s = torch.add(state.correction, g, out=y)
        state.s.copy_(s)
        self.mix(state.message)
        torch.sub(state.s, g, out=state.correction)
        torch.sub(state.y, s, alpha=lr, out=state.x)
        state.v.lerp_(state.y, theta).sub_(s, alpha=lr / theta)
        torch.lerp(state.x, state.v, theta / (1 + theta), out=y)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu = given.get("mu", curvature.mu)

        def recursion(lr: float, lam: Array, h: Array, y: Array, v: Array, correction: Array) -> tuple[Array, ...]:
            theta, s = contraction(lr, mu), correction + h * y
            v = lam * (v + theta * (y - v)) - lr / theta * s
            return (lam * y - lr * s + theta * v) / (1 + theta), v, lam * s - h * y

        top = min(1 / curvature.L_local, nonconvex_step(curvature, topology))
        found = search(curvature, topology, {**given, "rounds": 1}, recursion, rate=contraction, top=top)
        return {"lr": found["lr"], "mu": mu}


class APMC(Nesterov):
    """APM-C (Li, Fang, Yin and Lin): a growing penalty on disagreement, and ever more rounds.

        z = y − η g,     x = (ϑₖ z + beta · FastMix(z, Tₖ)) / (ϑₖ + beta)
        ϑₖ = (1 − θ)ᵏ⁺¹,     Tₖ = ⌈inner · k θ / √(1 − λ₂)⌉,     θ = √(μη)

    Args:
        beta: The first penalty β₀, times η.
        inner: How fast the rounds grow. They stop growing once they average to float64's precision.
        rounds: The least Tₖ. With too few, the first steps can diverge on a poorly connected graph.
        The other arguments are `Mudag`'s, with lr = 1 / L for the largest local L.

    The paper: https://arxiv.org/abs/1810.01053
    """

    supports = Supports(needs_mu=True, survives=True)
    vectors = {"x": "start"}

    def __init__(
        self, params: ParamsT, network: Network, *, beta: float = 100.0, inner: float = 1.0, **options: Any
    ) -> None:
        self.beta, self.inner = number("beta", beta, above=0), number("inner", inner, above=0)
        super().__init__(params, network, **options)

    def update(self, y: Tensor, g: Tensor) -> None:
        topology, k, theta = self.network.topology, self.steps + 1, contraction(self.lr, self.mu)
        gap = shrinkage(topology.spectrum.least) * (1 - topology.spectrum.second)
        rounds = max(self._mixer.options.rounds, math.ceil(min(self.inner * k * theta, 40) / math.sqrt(gap)))
        self._mixer.polynomial = polynomial(topology, min(rounds, MAX_ROUNDS), "fastmix", positive=True)
        z = y.sub_(g, alpha=self.lr)
        vartheta = (1 - theta) ** (k + 1)
        self._extrapolate(self.mix(g.copy_(z)).lerp_(z, vartheta / (vartheta + self.beta)), out=y)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu = given.get("mu", curvature.mu)

        def recursion(lr: float, lam: Array, h: Array, y: Array, x: Array) -> tuple[Array, ...]:
            new = lam * (y - lr * h * y)
            return new + momentum(lr, mu) * (new - x), new

        fixed: Arguments = {"lr": 1 / curvature.L_local, **given, "acceleration": "fastmix"}
        found = search(curvature, topology, fixed, recursion, rate=contraction, positive=True)
        return {"lr": found["lr"], "rounds": found["rounds"], "mu": mu}
