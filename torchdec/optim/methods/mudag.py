"""Mudag and ProxMudag: Nesterov's method with multi-consensus and gradient tracking.

Ye, Luo, Zhou and Zhang, "Multi-Consensus Decentralized Accelerated Gradient Descent".
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.supports import Supports
from torchdec.optim.parts.nesterov import Nesterov, contraction, momentum
from torchdec.optim.tuning.search import Array, search
from torchdec.topology import Topology


class Mudag(Nesterov):
    """Accelerated gradient descent at the centralised pace, with one multi-consensus a step (Algorithm 1).

        x⁺ = P (y + (x − y_old) − η (g − g_old))
        y⁺ = x⁺ + β (x⁺ − x),     β = (1 − √(μη)) / (1 + √(μη))

    The parameters hold y, and the output is x. Too few rounds diverge: `torchdec.auto` finds enough.

    Args:
        params: The parameters.
        network: The agents and their graph, which must be fixed and undirected.
        lr: η, best at 1 / L for the smoothness L of the mean loss.
        mu: The strong convexity of the mean loss. Local losses need not be convex.
        options: `rounds`, `acceleration`, `broadcast` and `force`, as for `torchdec.optim.Method`.

    Example:
        >>> x = torch.ones(8, 3, requires_grad=True)
        >>> optimizer = Mudag([x], torchdec.Network("ring", agents=8), lr=0.5, mu=1.0, rounds=3)
        >>> x.square().sum().backward()
        >>> optimizer.step()

    Ye, Luo, Zhou and Zhang: https://arxiv.org/abs/2005.00797
    """

    supports = Supports(needs_mu=True, survives=True)
    vectors = {"x": "start", "correction": "zeros"}  # correction = x − (y_old − η g_old)
    _needs_positive_mixing = True

    def update(self, y: Tensor, g: Tensor) -> None:
        z = y.sub_(g, alpha=self.lr).add_(self.vector.correction)
        change = self.difference(z, out=g)  # P z − z, whose rounding vanishes as the agents agree
        self.vector.correction.add_(change)
        self._extrapolate(change.add_(z), out=y)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu = given.get("mu", curvature.mu)

        def recursion(lr: float, lam: Array, h: Array, y: Array, x: Array, correction: Array) -> tuple[Array, ...]:
            descent = y - lr * h * y
            new = lam * (descent + correction)
            return new + momentum(lr, mu) * (new - x), new, new - descent

        # More rounds, not a smaller step, are the remedy: the centralised pace is the point of the method.
        only: Arguments = {"lr": 1 / curvature.L} if "rounds" not in given else {}
        found = search(
            curvature, topology, {**only, **given}, recursion, rate=contraction, top=1 / curvature.L, positive=True
        )
        return {**found, "mu": mu}


class ProxMudag(Nesterov):
    """Mudag with a prox, at two multi-consensuses a step (Algorithm 3).

        s ← P (s + g − g_old)
        x⁺ = prox(y − η s)
        y⁺ = P (x⁺ + β (x⁺ − x))

    The parameters hold y, and the output is x. The arguments are `Mudag`'s.

    Ye, Luo, Zhou and Zhang: https://arxiv.org/abs/2005.00797
    """

    supports = Supports(prox=True, needs_mu=True, survives=True)
    vectors = {"x": "start", "correction": "zeros", "s": "scratch"}  # correction = s − g_old
    _needs_positive_mixing = True

    def update(self, y: Tensor, g: Tensor) -> None:
        s = torch.add(self.vector.correction, g, out=self.vector.s)
        if self._steps_since_start:  # s₀ is the plain gradient
            self.mix(s)
        torch.sub(s, g, out=self.vector.correction)
        x = self.prox(torch.sub(y, s, alpha=self.lr, out=g), self.lr)
        self.mix(self._extrapolate(x, out=y))

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu = given.get("mu", curvature.mu)

        def recursion(lr: float, lam: Array, h: Array, y: Array, x: Array, correction: Array) -> tuple[Array, ...]:
            s = lam * (correction + h * y)
            new = y - lr * s
            return lam * (new + momentum(lr, mu) * (new - x)), new, s - h * y

        # An agent far steeper than the mean is pulled away by its curvature, and pushes the mean by it again.
        steepness = max(1.0, curvature.L_local / (2 * curvature.L))
        curvature = dataclasses.replace(curvature, L_local=steepness * curvature.L_local)
        found = search(
            curvature, topology, given, recursion, rate=contraction, top=1 / curvature.L, mixes=2, positive=True
        )
        return {**found, "mu": mu}
