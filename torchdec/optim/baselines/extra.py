"""PG-EXTRA and P2D2, as section V of the DDA paper prints them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchdec._utils.errors import number
from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.formats import State
from torchdec.optim.core.method import Method, Options
from torchdec.optim.core.state import ByParameter
from torchdec.optim.core.supports import Supports
from torchdec.optim.parts.rates import divisors
from torchdec.topology import Topology


class _PrimalDual(Method):
    """z ← z + (x − x_old) − η (g − g_old) + (W − I) m / 2, and x = prox(z). The methods differ in m.

    Summed over the steps, this is z = x − η (g − dual), with dual ← dual + (W − I) m / (2η). In that form the
    rounding of z does not add up, and the dual follows a schedule.
    """

    vectors = {"z": "start", "x_old": "start", "dual": "zeros", "spread": "scratch"}

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        """m, written over `move`, which is x − x_old."""
        raise NotImplementedError

    def update(self, x: Tensor, g: Tensor) -> None:
        v = self.vector
        rate = divisors(self.param_groups, self.scalars.setdefault("peak_rates", []))[0]
        move = torch.sub(x, v.x_old, out=v.x_old)
        v.dual.add_(self.difference(self._sent(x, move), out=v.spread), alpha=0.5 / rate)
        v.x_old.copy_(x)
        torch.sub(x, g.sub_(v.dual), alpha=self.lr, out=v.z)
        self.prox(x.copy_(v.z), self.lr)

    def _upgrade(self, saved: ByParameter, groups: list[State]) -> ByParameter:
        z, x_old, last_step = saved["z"], saved["x_old"], saved["last_step"]  # the last is η g_old
        rate = divisors(groups, [])[0]
        return {"z": z, "x_old": x_old, "dual": {k: (z[k] - x_old[k] + last_step[k]) / rate for k in z}}

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        """Within the bound 2 λmin((I + W) / 2) / L of PG-EXTRA's theorem."""
        return {"lr": 0.9 * min(max(1 + topology.spectrum.least, 0.25), 1) / curvature.L_local}


class PGExtra(_PrimalDual):
    """PG-EXTRA (Shi, Ling, Wu and Yin), which is EXTRA without a prox. The arguments are `Method`'s.

    z ← z − x + (I + W) / 2 · (2 x − x_old) − η (g − g_old),     x = prox(z)

    The paper: https://doi.org/10.1109/TSP.2015.2461520
    """

    supports = Supports(prox=True, survives=True)

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        return move.add_(x)


class P2D2(_PrimalDual):
    """P2D2 (Alghunaim, Yuan and Sayed), with a dual step `alpha`. The other arguments are `Method`'s.

    z ← (I − α B) z + (I − B) (x − x_old) − η (g − g_old),     B = (I − W) / 2,     x = prox(z)

    The paper: https://arxiv.org/abs/1905.07996
    """

    supports = Supports(prox=True, survives=True)

    def __init__(
        self, params: ParamsT, network: Network, *, lr: float, alpha: float = 0.5, **options: Unpack[Options]
    ) -> None:
        self.alpha = number("alpha", alpha, above=0, most=1)
        super().__init__(params, network, lr=lr, **options)

    def _sent(self, x: Tensor, move: Tensor) -> Tensor:
        return move.add_(self.vector.z, alpha=self.alpha)
