"""Newton's method on exact sums of the agents' gradients and Hessians. Only the trainer builds it."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchdec.network import Network
from torchdec.optim.core.base import Ingredients
from torchdec.optim.core.choices import Arguments
from torchdec.optim.core.method import Method
from torchdec.optim.core.supports import SupportsSums
from torchdec.topology import Topology

_ARMIJO, _ROUNDING = 1e-4, 1e-12
_RIDGES = (0.0, 1e-14, 1e-11, 1e-8, 1e-5, 1.0)


class Objective(Protocol):
    """A loss whose derivatives are known, and a quadratic penalty.

    Attributes:
        l2: The penalty on each entry of x.
        is_free: Whether an entry may differ from 0. The Hessian of those is positive definite.
    """

    l2: Tensor
    is_free: Tensor

    def expansions(self, x: Tensor, out: Tensor) -> None:
        """Each local agent's loss at x, its gradient, and the upper triangle of its Hessian, side by side."""


class Expansion(NamedTuple):
    """The objective to second order at x."""

    x: Tensor
    value: float
    gradient: Tensor
    hessian: Tensor

    def newton_step(self, is_free: Tensor) -> tuple[Tensor, float]:
        """d and λ², which is 0 if the step is within the rounding of x."""
        direction = -solve(self.hessian, self.gradient, is_free)
        decrement = -float(self.gradient @ direction)
        return direction, 0.0 if decrement <= _resolution(self.hessian, self.x) else decrement


class Newton(Method):
    """With the agents' mean objective f, its gradient g and its Hessian H at the trial point y:

        if f(y) ≤ f(x) − 10⁻⁴ t λ²:    x ← y,    d ← −H⁻¹ g,    λ² ← −g·d,    t ← lr
        else:                          t ← the minimiser of a parabola, between t / 10 and t / 2
        y ← x + t d

    A step is one exact mean. The output is x, whose objective never rises, and is about λ² / 2 above the minimum.
    Boyd and Vandenberghe, Convex Optimization, section 9.5.
    """

    supports = SupportsSums(directed=True, survives=True)
    vectors = {"x": "start", "direction": "zeros"}
    needs_hessians = _is_replicated = True
    _streams = ()

    def __init__(
        self, problem: tuple[list[Tensor], Objective], network: Network, *, lr: float, force: bool = False
    ) -> None:
        params, self._objective = problem
        super().__init__(params, network, lr=lr, force=force)

    def update(self, y: Tensor, g: Tensor) -> None:
        x, d, known = self.vector.x, self.vector.direction, self.scalars
        if is_first := not self._steps_since_start:
            y.mul_(self._objective.is_free)
        elif known.get("is_held"):
            y.copy_(x)
            known["length"] = 0.0
        self._objective.expansions(y[0], out=self._message)
        trial = unpacked(self._objective, y[0], self._mean(self._message)[0])
        if self.network.members.cut_off:
            y.copy_(x)
            return
        if is_first or self._has_fallen_enough(trial):
            direction, decrement = trial.newton_step(self._objective.is_free)
            x.copy_(y)
            d.copy_(direction)
            is_noise = not is_first and known["decrement"] <= decrement <= _ROUNDING * trial.value
            known.update(value=trial.value, decrement=0.0 if is_noise else decrement, length=self.lr)
        else:
            gain = known["length"] * known["decrement"]
            known["length"] *= min(0.5, max(0.1, gain / (2 * (trial.value - known["value"] + gain))))
        torch.add(x, d, alpha=known["length"], out=y)

    def output(self, y: Tensor) -> Tensor:
        return self.vector.x

    def outlook(self) -> tuple[float, Tensor, float] | None:
        """The objective at the output, the full step d from there, and the gain that it promises; if they are known."""
        known = self.scalars
        is_known = self._steps_since_start > 0 and "value" in known
        return (known["value"], self.vector.direction[0], known["decrement"] / 2) if is_known else None

    def hold(self, is_held: bool) -> None:
        """Whether the output is to stay where it is, for as long as the members do."""
        self.scalars["is_held"] = is_held

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: Arguments) -> object:
        return ingredients.parameters(), ingredients.objective()

    @classmethod
    def choose_blindly(cls, ingredients: Ingredients, topology: Topology, given: Arguments) -> Arguments:
        return {"lr": 1.0}

    def _has_fallen_enough(self, trial: Expansion) -> bool:
        """Armijo's condition, up to the rounding of the sum and of the rows' margins."""
        known, resolution = self.scalars, _resolution(trial.hessian, self.vector.x[0])
        slack = _ROUNDING * known["value"] + 2 * math.sqrt(known["value"] * resolution) + resolution
        return trial.value <= known["value"] + slack - _ARMIJO * known["length"] * known["decrement"]

    def _connect(self) -> None:
        super()._connect()
        agents, size = self._flat.x.shape
        self._message = self._flat.x.new_zeros(agents, expansion_size(size))
        self._mean = self.network.open_mean(self._message)


def expansion_size(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def unpacked(objective: Objective, x: Tensor, mean: Tensor) -> Expansion:
    """From the `mean` of the agents' expansions at x."""
    size, l2 = len(x), objective.l2
    rows, columns = torch.triu_indices(size, size, device=x.device)
    hessian = x.new_empty(size, size)
    hessian[rows, columns] = hessian[columns, rows] = mean[1 + size :]
    return Expansion(x, float(mean[0]) + float(l2 @ x.square()) / 2, mean[1 : 1 + size] + l2 * x, hessian + l2.diag())


def _resolution(hessian: Tensor, x: Tensor) -> float:
    """The λ² of a step by the last bits of x. It has the objective's unit, and grows with an offset in the labels."""
    return (2 * torch.finfo(x.dtype).eps) ** 2 * float(hessian.diagonal().nan_to_num(0, 0) @ x.square())


def solve(hessian: Tensor, right: Tensor, is_free: Tensor) -> Tensor:
    """H⁻¹ times a vector or matrix, among the free entries. Where rounding has made H singular, a ridge is added."""
    scale = torch.where(is_free, hessian.diagonal().clamp(min=1e-200).rsqrt(), 0.0)
    scaled = hessian * scale * scale[:, None]
    for ridge in _RIDGES:
        factor, failure = torch.linalg.cholesky_ex(scaled.fill_diagonal_(1 + ridge))
        if not failure:
            break
    columns = right.reshape(len(scale), -1) * scale[:, None]
    return (torch.cholesky_solve(columns, factor) * scale[:, None]).view_as(right)
