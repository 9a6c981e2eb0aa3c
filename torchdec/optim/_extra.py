"""PG-EXTRA and P2D2, as section V of the DDA paper prints them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchdec._errors import number
from torchdec.network import Network
from torchdec.optim._method import Method
from torchdec.optim._supports import Supports
from torchdec.optim._tuning import Curvature
from torchdec.topology import Topology


class _PrimalDual(Method):
    """z ← z + (x − x_old) − η (g − g_old) + (W − I) m / 2, and x = prox(z). The methods differ in m."""

    # last_step is η g_old at the η of its time, so that the differences still cancel under a schedule.
    vectors = {"z": "start", "x_old": "start", "last_step": "zeros", "spread": "scratch"}

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        """m, written over `move`, which is x − x_old."""
        raise NotImplementedError

    def update(self, x: Tensor, g: Tensor) -> None:
        v, step = self.v, g.mul_(self.lr)
        move = torch.sub(x, v.x_old, out=v.x_old)
        change = v.last_step.sub_(step).add_(move)
        v.z.add_(change.add_(self._difference(self._sent(x, move), out=v.spread), alpha=0.5))
        v.x_old.copy_(x)
        v.last_step.copy_(step)
        self.prox(x.copy_(v.z), self.lr)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        """Within the bound 2 λmin((I + W) / 2) / L of PG-EXTRA's theorem."""
        return {"lr": 0.9 * min(max(1 + topology.spectrum.least, 0.25), 1) / curvature.L_local}


class PGExtra(_PrimalDual):
    """PG-EXTRA (Shi, Ling, Wu and Yin), which is EXTRA without a prox. The arguments are `Method`'s.

    z ← z − x + (I + W) / 2 · (2 x − x_old) − η (g − g_old),     x = prox(z)
    """

    supports = Supports(prox=True)

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        return move.add_(x)


class P2D2(_PrimalDual):
    """P2D2 (Alghunaim, Yuan and Sayed), with a dual step `alpha`. The other arguments are `Method`'s.

    z ← (I − α B) z + (I − B) (x − x_old) − η (g − g_old),     B = (I − W) / 2,     x = prox(z)
    """

    supports = Supports(prox=True)

    def __init__(self, params: ParamsT, network: Network, *, lr: float, alpha: float = 0.5, **options: Any) -> None:
        self.alpha = number("alpha", alpha, above=0, most=1)
        super().__init__(params, network, lr=lr, **options)

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        return move.add_(self.v.z, alpha=self.alpha)
