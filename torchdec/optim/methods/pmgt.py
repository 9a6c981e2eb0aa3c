"""Gradient tracking with variance reduction: PMGT-VR, and the GT-VR methods that it is compared with."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from torchdec._utils.errors import InputError
from torchdec.network import Network
from torchdec.optim.core.base import Closure, Ingredients
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.method import Method, Options
from torchdec.optim.core.state import ByParameter
from torchdec.optim.core.supports import Supports
from torchdec.optim.methods.gradient_tracking import tracking_recursion
from torchdec.optim.parts.estimators import Estimator
from torchdec.optim.tuning.search import Array, polynomials, search
from torchdec.topology import Topology


class VarianceReduced(Method):
    """A method whose step asks its estimator for the gradient, so the user calls no `backward()`."""

    convex_batch_size = 8

    def __init__(self, estimator: Estimator, network: Network, *, lr: float, **options: Unpack[Options]) -> None:
        if not isinstance(estimator, Estimator):
            raise InputError(f"{type(self).__name__} takes an estimator such as torchdec.SAGA, got {estimator!r}")
        self.estimator, self._kind = estimator, type(estimator).__name__
        super().__init__(estimator.params, network, lr=lr, **options)

    @classmethod
    def first_argument(cls, ingredients: Ingredients, arguments: Arguments) -> object:
        return ingredients.estimator()

    @classmethod
    def curvature_of_batches(cls, curvature: Curvature, batch_size: int) -> Curvature:
        return curvature  # `choose` allows for the batches itself

    def step_after(self, backward: Callable[[], None]) -> None:
        super().step_after(lambda: None)

    def gradient_evaluations(self, rows_per_step: int) -> int:
        return int(self.network.members.sum(torch.tensor(self.estimator.evaluations.sum())))

    def cause_of_bias(self, batches: bool) -> str | None:
        return super().cause_of_bias(batches=False)  # the estimator's noise vanishes at the optimum

    def _lay_out(self, params: list[Tensor], earlier: ByParameter, is_start: bool = True) -> None:
        if self.estimator.state:
            raise InputError("the parameters changed, and the estimator's tables no longer fit; build a new one")
        super()._lay_out(params, earlier, is_start)

    def _connect(self) -> None:
        super()._connect()
        self.estimator.bind(self._flat, self.network.members)

    def _evaluate(self, closure: Closure | None) -> object:
        with torch.enable_grad():
            return None if closure is None else closure()

    def _gradient(self) -> Tensor:
        return self.estimator.estimate(self._flat.x, self.steps, self.vector.gradient)

    def _extra_state(self) -> dict[str, Tensor]:
        return {**self.estimator.state, "evaluations": torch.from_numpy(self.estimator.evaluations)}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        super()._load_extra_state(state)
        self.estimator.evaluations = state["evaluations"].cpu().numpy().copy()
        tables = {name: table for name, table in state.items() if name != "evaluations"}
        self.estimator.state = {name: table.to(self._flat.x, copy=True) for name, table in tables.items()}


class PMGT(VarianceReduced):
    """PMGT-SAGA and PMGT-LSVRG: proximal multi-consensus tracking of a variance-reduced estimate v.

        s ← P (s + v − v_old)
        x ← P (prox(x − η s))

    Args:
        estimator: A `SAGA`, an `LSVRG` or your own `Estimator`, with the parameters and the loss.
        network: The agents and their graph, which must be fixed, with doubly stochastic weights. So
            the directed "exponential" graph of the paper's Remark 2 will do.
        lr: η.
        options: `rounds`, `acceleration`, `broadcast` and `force`, as for `torchdec.optim.Method`.

    Example:
        >>> model, rows, targets = torch.nn.Linear(3, 1), torch.randn(50, 3), torch.randn(50)
        >>> def loss(indices):
        ...     return (model(rows[indices]).squeeze(-1) - targets[indices]) ** 2
        >>> optimizer = PMGT(torchdec.SAGA(model.parameters(), loss, 50, batch_size=4), Network("ring"), lr=0.01)
        >>> optimizer.step()

    Ye, Xiong and Zhang, "PMGT-VR", Algorithms 1 to 3: https://arxiv.org/abs/2012.15010
    """

    supports = Supports(prox=True, directed="balanced", stochastic=True, survives=True)
    vectors = {"correction": "zeros", "s": "scratch"}  # correction = s − v_old

    def update(self, x: Tensor, v: Tensor) -> None:
        s = self.mix(torch.add(self.vector.correction, v, out=self.vector.s))
        torch.sub(s, v, out=self.vector.correction)
        self.mix(self.prox(x.sub_(s, alpha=self.lr), self.lr))

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        """Mix until disagreement halves, so that a step averages the noise of many agents' batches."""
        for mixing, steps in polynomials(topology, given):  # noqa: B007
            sizes = np.abs(steps.at(topology.spectrum.eigenvalues))
            if sizes.max() <= 0.5:
                break
        share = (1 + (topology.agents - 1) * np.mean(sizes**2)) / topology.agents  # of the noise that remains
        top = 1 / (curvature.L_local + 3 * share * curvature.L_row / given.get("batch_size", 1))
        return search(curvature, topology, {**given, **mixing}, tracking_recursion, top=top)


class GTVR(VarianceReduced):
    """GT-SAGA and GT-SVRG (Xin, Khan and Kar): x ← W x − η y and y ← W y + v − v_old, in one message.

    The arguments are `PMGT`'s, with a `SAGA` or an `SVRG` as the estimator.

    The paper: https://doi.org/10.1109/TSP.2020.3031071
    """

    supports = Supports(directed="balanced", stochastic=True, survives=True)
    vectors = {"x": "scratch", "y": "scratch", "correction": "zeros"}  # correction = W y − v_old
    message = ("x", "y")

    def update(self, x: Tensor, v: Tensor) -> None:
        self.vector.x.copy_(x)
        y = torch.add(self.vector.correction, v, out=self.vector.y)
        torch.mul(y, -self.lr, out=x)
        self.mix(self.vector.message)
        x.add_(self.vector.x)
        torch.sub(y, v, out=self.vector.correction)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        def recursion(lr: float, lam: Array, h: Array, x: Array, correction: Array) -> tuple[Array, ...]:
            y = correction + h * x
            return lam * x - lr * y, lam * y - h * x

        noisy = curvature.with_batches(given.get("batch_size", 1))
        return {"lr": search(noisy, topology, {**given, "rounds": 1}, recursion)["lr"]}
