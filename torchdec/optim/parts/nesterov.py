"""What the methods built on Nesterov's acceleration share."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchdec._utils.errors import number
from torchdec.network import Network
from torchdec.optim.core.method import Method, Options


def contraction(lr: float, mu: float) -> float:
    """√(μη), the share of the error that a centralised step removes."""
    return min(1.0, math.sqrt(lr * mu))


def momentum(lr: float, mu: float) -> float:
    return (1 - contraction(lr, mu)) / (1 + contraction(lr, mu))


class Nesterov(Method):
    """A method whose parameters hold the extrapolated point y, and whose output is the vector "x"."""

    def __init__(self, params: ParamsT, network: Network, *, lr: float, mu: float, **options: Unpack[Options]) -> None:
        self.mu = number("mu", mu, above=0 if self.supports.needs_mu and not options.get("force") else None, least=0)
        super().__init__(params, network, lr=lr, **options)

    def output(self, x: Tensor) -> Tensor:
        return self.vector.x

    def _extrapolate(self, x: Tensor, out: Tensor) -> Tensor:
        """out = x + β (x − x_old), and x becomes x_old. Without strong convexity β is k / (k + 3)."""
        k = self._steps_since_start
        beta = momentum(self.lr, self.mu) if self.mu else k / (k + 3)
        torch.lerp(self.vector.x, x, 1 + beta, out=out)
        self.vector.x.copy_(x)
        return out
