"""Decentralized dual averaging with linear convergence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchdec._errors import InputError, number
from torchdec.network import Network
from torchdec.optim._method import Method
from torchdec.optim._supports import Supports
from torchdec.optim._tuning import Curvature, search
from torchdec.topology import Topology


class DDA(Method):
    """Dual averaging with a tracked gradient: composite problems on links that come and go.

        s ← Pₜ s + h − h_old,     h = g − μ x
        u ← Pₜ (q u − a s),       q = 1 − a μ
        t ← q t + a,              x = prox(u, t)

    The paper's aₜ and z grow geometrically and overflow. This is its recursion divided by 1 + μ Aₜ, which has
    the same iterates and stays bounded.

    Args:
        params: The parameters.
        network: The agents and their graph, which must be undirected.
        lr: The paper's a.
        mu: A lower bound on the strong convexity of every local loss; 0 always serves.
        averaged: Output the weighted average of the iterates, as in the theorems, instead of the last.
        options: `broadcast` and `force`, as for `torchdec.optim.Method`.

    Example:
        >>> x = torch.ones(8, 3, requires_grad=True)
        >>> optimizer = DDA([x], Network("bernoulli", agents=8), lr=0.1, mu=1.0)
        >>> x.square().sum().backward()
        >>> optimizer.step()

    Liu, Zhou, Pei, Zhang and Shi, "Decentralized Composite Optimization in Stochastic Networks", Algorithm 1.
    """

    supports = Supports(prox=True, time_varying=True)
    vectors = {"u": "start", "s": "zeros", "h": "zeros"}
    message = ("u", "s")

    def __init__(
        self, params: ParamsT, network: Network, *, lr: float, mu: float = 0.0, averaged: bool = False, **options: Any
    ) -> None:
        self.mu, self.averaged = number("mu", mu, least=0), averaged
        if number("lr", lr, above=0) * mu >= 1:
            raise InputError(f"DDA needs lr · mu < 1, got lr={lr} and mu={mu}")
        if averaged:
            self.vectors = {**self.vectors, "average": "start"}
        super().__init__(params, network, lr=lr, **options)
        self._shared["t"] = 0.0

    def update(self, x: Tensor, g: Tensor) -> None:
        v, a = self.v, self.lr
        q, h = 1 - a * self.mu, g.sub_(x, alpha=self.mu)
        v.s.sub_(v.h.sub_(h))  # (11b); the difference first, which is exact near the optimum
        v.h.copy_(h)
        v.u.mul_(q).sub_(v.s, alpha=a)  # (11a)
        self.mix(v.message)
        t = self._shared["t"] = q * self._shared["t"] + a
        self.prox(x.copy_(v.u), t)  # (12)
        if self.averaged and t:
            v.average.lerp_(x, a / t)

    def output(self, x: Tensor) -> Tensor:
        return self.v.average if self.averaged else x

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        mu = given.get("mu", max(0.0, curvature.mu_local))

        def mode(lr: float, lam: Any, h: Any, u: Any, correction: Any) -> tuple[Any, ...]:
            s = correction + (h - mu) * u
            return lam * ((1 - lr * mu) * u - lr * s), lam * s - (h - mu) * u

        found = search(curvature, topology, {**given, "rounds": 1}, mode, top=0.9 / curvature.L_local)
        return {"lr": found["lr"], "mu": mu}
