"""APD and APD-SC: accelerated Push-DIGing, for directed graphs."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchdec._utils.errors import number
from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.method import Method, Options
from torchdec.optim.core.supports import Supports
from torchdec.optim.tuning.search import Array, search
from torchdec.topology import Topology


class _AcceleratedPush(Method):
    vectors = {"y": "start", "z": "start", "tracker": "scratch", "correction": "zeros"}
    message = ("y", "z", "tracker")

    def _constants(self) -> tuple[float, float, float]:
        """αₖ, β and τₖ₊₁."""
        raise NotImplementedError

    def update(self, x: Tensor, g: Tensor) -> None:
        v, lr = self.vector, self.lr
        alpha, beta, tau = self._constants()
        x.mul_(self.weights())
        torch.add(v.correction, g, out=v.tracker)  # (3.3e), with correction = C G − g_old
        torch.sub(x, v.tracker, alpha=lr, out=v.y)  # (3.3b)
        v.z.lerp_(x, beta).sub_(v.tracker, alpha=alpha * lr)  # (3.3c)
        self.mix(v.message)
        torch.sub(v.tracker, g, out=v.correction)
        torch.lerp(v.y, v.z, tau, out=x).div_(self.mix_weights())  # (3.3d), (3.3a)

    def output(self, x: Tensor) -> Tensor:
        return self.vector.y / self.weights()


class APD(_AcceleratedPush):
    """Accelerated Push-DIGing for smooth convex losses, at the rate 1/k² on a directed graph.

        v⁺ = C v,   y⁺ = C (x − η G),   z⁺ = C ((1 − β) z + β x − αₖ η G)
        x⁺ = (1 − τₖ₊₁) y⁺ + τₖ₊₁ z⁺,    G⁺ = C G + g⁺ − g

    Here αₖ = 1 + w1 · k, τₖ = c / αₖ and β = 0. The parameters hold x / v, and the output is y / v.

    Args:
        params: The parameters.
        network: The agents and their graph, which must be fixed.
        lr: η.
        c: The paper's c₊, at most 1/4 in its theorem.
        w1: How fast αₖ grows, at most c / 5 in the theorem.
        options: `broadcast` and `force`, as for `torchdec.optim.Method`.

    Example:
        >>> x = torch.ones(8, 3, requires_grad=True)
        >>> optimizer = APD([x], Network("random_directed", agents=8), lr=0.01)
        >>> x.square().sum().backward()
        >>> optimizer.step()

    Song, Shi, Pu and Yan, Algorithm 3.1, Option I: https://arxiv.org/abs/2107.12065
    """

    supports = Supports(directed=True, survives=True)

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        *,
        lr: float,
        c: float = 0.25,
        w1: float = 0.01,
        **options: Unpack[Options],
    ) -> None:
        self.c, self.w1 = number("c", c, above=0, most=1), number("w1", w1, least=0)
        super().__init__(params, network, lr=lr, **options)

    def _constants(self) -> tuple[float, float, float]:
        alpha = 1 + self.w1 * self._steps_since_start
        return alpha, 0.0, self.c / (alpha + self.w1)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        c = given.get("c", 0.25)

        def recursion(lr: float, lam: Array, h: Array, x: Array, z: Array, correction: Array) -> tuple[Array, ...]:
            return _recursion(lr, lam, h, x, z, correction, 100.0, 0.0, c / 100)  # α hardly matters, as α τ = c

        found = search(curvature, topology, {**given, "rounds": 1}, recursion, rate=lambda lr, mu: _beta(lr, mu, c))
        return {"lr": found["lr"], "c": c, "w1": c / 5}


class APDSC(_AcceleratedPush):
    """`APD` for strongly convex losses, at a linear rate (Algorithm 3.1, Option II).

    Here α and β are constant, and τ = c / α.

    Args:
        params: The parameters.
        network: The agents and their graph, which must be fixed.
        lr: η.
        mu: The strong convexity of the losses.
        alpha: α ≥ 1, best near √(c / (η μ)).
        c: The paper's c₊, at most 1/4 in its theorem.
        beta: β, from 0 to 1; by default the theorem's min(η α μ, τ) / 2.
        options: `broadcast` and `force`, as for `torchdec.optim.Method`.

    The paper: https://arxiv.org/abs/2107.12065
    """

    supports = Supports(directed=True, needs_mu=True, survives=True)

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        *,
        lr: float,
        mu: float,
        alpha: float = 5.0,
        c: float = 0.25,
        beta: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.mu, self.alpha = number("mu", mu, above=0), number("alpha", alpha, least=1)
        self.c = number("c", c, above=0, most=1)
        self.beta = None if beta is None else number("beta", beta, least=0, most=1)
        super().__init__(params, network, lr=lr, **options)

    def _constants(self) -> tuple[float, float, float]:
        beta = _beta(self.lr, self.mu, self.c, self.alpha) if self.beta is None else self.beta
        return self.alpha, beta, self.c / self.alpha

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mu, c, fixed = given.get("mu", curvature.mu), given.get("c", 0.25), given.get("alpha")

        def recursion(lr: float, lam: Array, h: Array, x: Array, z: Array, correction: Array) -> tuple[Array, ...]:
            alpha = fixed or _best_alpha(lr, mu, c)
            beta = _beta(lr, mu, c, alpha) if given.get("beta") is None else number("beta", given["beta"])
            return _recursion(lr, lam, h, x, z, correction, alpha, beta, c / alpha)

        rate = partial(_beta, c=c, alpha=fixed)
        lr = search(curvature, topology, {**given, "rounds": 1}, recursion, rate=rate)["lr"]
        return {"lr": lr, "mu": mu, "alpha": _best_alpha(lr, mu, c), "c": c}


def _best_alpha(lr: float, mu: float, c: float) -> float:
    """The α at which the two bounds on β meet."""
    return max(1.0, math.sqrt(c / (lr * mu)))


def _beta(lr: float, mu: float, c: float, alpha: float | None = None) -> float:
    alpha = alpha or _best_alpha(lr, mu, c)
    return min(lr * alpha * mu, c / alpha) / 2


def _recursion(
    lr: float, lam: Array, h: Array, x: Array, z: Array, correction: Array, alpha: float, beta: float, tau: float
) -> tuple[Array, ...]:
    tracker = correction + h * x
    y, z = lam * (x - lr * tracker), lam * (z + beta * (x - z) - alpha * lr * tracker)
    return y + tau * (z - y), z, lam * tracker - h * x
