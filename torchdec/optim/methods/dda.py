"""Decentralized dual averaging with linear convergence."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchdec._utils.errors import InputError, number, switch
from torchdec._utils.tensors import absorb
from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.formats import State
from torchdec.optim.core.method import Method, Options
from torchdec.optim.core.state import ByParameter
from torchdec.optim.core.supports import Supports
from torchdec.optim.tuning.search import Array, search
from torchdec.topology import Topology


class DDA(Method):
    """Dual averaging with a tracked gradient: composite problems on links that come and go.

        s ← Pₜ s + h − h_old,     h = g − μ x
        u ← Pₜ (q u − a s),       q = 1 − a μ
        t ← q t + a,              x = prox(u, t)

    The paper's aₜ and z grow geometrically and overflow. This is its recursion divided by 1 + μ Aₜ,
    which has the same iterates and stays bounded.

    Args:
        params: The parameters.
        network: The agents and their graph, which must be undirected.
        lr: The paper's a.
        mu: A lower bound on the strong convexity of every local loss; 0 always serves.
        averaged: Output the theorems' weighted average of the iterates, instead of the last.
        options: `broadcast` and `force`, as for `torchdec.optim.Method`.

    Example:
        >>> x = torch.ones(8, 3, requires_grad=True)
        >>> optimizer = DDA([x], Network("bernoulli", agents=8), lr=0.1, mu=1.0)
        >>> x.square().sum().backward()
        >>> optimizer.step()

    Liu, Zhou, Pei, Zhang and Shi, "Decentralized Composite Optimization in Stochastic Networks",
    Algorithm 1: https://arxiv.org/abs/2106.14075
    """

    supports = Supports(prox=True, time_varying=True, survives=True)
    # Under a penalty u grows with t, until float32 rounds a step away. `carry` keeps what is lost.
    vectors = {"u": "start", "carry": "zeros", "s": "zeros", "h": "zeros"}
    message = ("u", "s")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        *,
        lr: float,
        mu: float = 0.0,
        averaged: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self.mu = number("mu", mu, least=0)
        self.averaged = switch("averaged", averaged)
        if number("lr", lr, above=0) * mu >= 1:
            raise InputError(f"DDA needs lr · mu < 1, got lr={lr} and mu={mu}")
        if averaged:
            self.vectors = {**self.vectors, "average": "start"}
        super().__init__(params, network, lr=lr, **options)

    def _connect(self) -> None:
        super()._connect()
        self._spread = torch.empty_like(self.vector.message)

    def _start_again(self) -> None:
        super()._start_again()
        self.scalars["t"] = 0.0

    def _upgrade(self, saved: ByParameter, groups: list[State]) -> ByParameter:
        return {**saved, "carry": {k: torch.zeros_like(u) for k, u in saved["u"].items()}}

    def update(self, x: Tensor, g: Tensor) -> None:
        v, a = self.vector, self.lr
        h = g.sub_(x, alpha=self.mu)
        v.s.sub_(v.h.sub_(h))  # (11b); the difference first, which is exact near the optimum
        v.h.copy_(h)
        absorb(v.u, v.carry.sub_(v.u, alpha=a * self.mu).sub_(v.s, alpha=a), scratch=x)  # (11a)
        u_spread, s_spread = self.difference(v.message, out=self._spread).chunk(2, dim=1)
        absorb(v.u, v.carry.add_(u_spread), scratch=x)
        v.s.add_(s_spread)
        t = self.scalars["t"] = (1 - a * self.mu) * self.scalars.get("t", 0.0) + a
        self.prox(x.copy_(v.u), t)  # (12)
        if self.averaged and t:
            v.average.lerp_(x, a / t)

    def output(self, x: Tensor) -> Tensor:
        return self.vector.average if self.averaged else x

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu = given.get("mu", max(0.0, curvature.mu_local))

        def recursion(lr: float, lam: Array, h: Array, u: Array, correction: Array) -> tuple[Array, ...]:
            s = correction + (h - mu) * u
            return lam * ((1 - lr * mu) * u - lr * s), lam * s - (h - mu) * u

        found = search(curvature, topology, {**given, "rounds": 1}, recursion, top=0.9 / curvature.L_local)
        return {"lr": found["lr"], "mu": mu}
