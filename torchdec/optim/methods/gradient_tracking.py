"""Gradient tracking around any optimizer."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import local
from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.usage import Usage
from torchdec.optim.tuning.search import Array, search
from torchdec.topology import Topology


class GradientTracking(Wrapper):
    """Give the optimizer a running estimate s of the agents' mean gradient, and average the model.

        s ← P (s + g − g_old)
        x ← P (prox(x − η s))

    It reaches the optimum however much the agents' data differ, and is the wrapper to use around
    Adam. It sends two vectors a round. Where W is only column-stochastic it runs push-sum.

    Args:
        optimizer: The optimizer that receives s as its gradient.
        network: The agents and their graph.
        rounds: Exchanges for each of s and x.
        acceleration: None, "fastmix" or "chebyshev".
        message_dtype: `torch.bfloat16` or `torch.float16` to halve the bytes.
        bits: 8, 4 or 2, to send quantized changes with so many bits a number.
        broadcast: Start from agent 0's parameters.
        model: Your module. Its buffers and frozen weights are then shared along with the parameters.
        force: Run in a setting that the method does not support.

    Example:
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = GradientTracking(torch.optim.Adam(model.parameters()), Network("ring"))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()

    Ye, Xiong and Zhang, "PMGT-VR", Algorithm 1, with the gradient as the estimator:
    https://arxiv.org/abs/2012.15010
    """

    supports = Supports(prox=True, directed=True, time_varying=True, stochastic=True, survives=True)
    vectors = {"correction": "zeros", "s": "scratch"}  # correction = s − g_old, which sums to 0
    _needs_equal_rates = False
    _replaces_gradients = True
    _streams = ("model", "second")

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        *,
        rounds: int = 1,
        acceleration: str | None = None,
        message_dtype: torch.dtype | None = None,
        bits: int | None = None,
        broadcast: bool = True,
        model: torch.nn.Module | None = None,
        force: bool = False,
    ) -> None:
        self._usage = Usage()
        mixing = Mixing(rounds, acceleration, message_dtype, bits)
        super().__init__(optimizer, network, {}, mixing, broadcast, model, force)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        return search(curvature, topology, given, tracking_recursion, mixes=2)

    def _iterate(self) -> None:
        x, s, mixer = self._flat.x, self.vector.s, self._mixer
        push_sum = not self.network.topology.doubly_stochastic
        self._track()
        is_used = partial(self._usage.is_used, is_first_step=not self.steps)
        self._local_step_along(s.div_(mixer.weights()) if push_sum else s, is_used)
        self._prox(self._usage.resting)
        if push_sum:
            mixer.mix(x.mul_(mixer.weights())).div_(mixer.mix_weights())
        else:
            mixer.mix(x)

    def _extra_state(self) -> dict[str, Tensor]:
        return self._usage.state(self._replica.parameters(), len(self._flat.x))

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        self._usage.load(self._replica.parameters(), state)

    def _track(self) -> None:
        """s ← P (correction + g), correction ← s − g, reading g where it lies."""
        flat, s, correction = self._flat, self.vector.s, self.vector.correction
        if self._skips_local_step:  # with g = −correction the agent adds nothing, and the sum stays 0
            correction.add_(self._mixer.mix(s.zero_(), "second"))
            return
        grads = [_dense(p.grad) for p in flat.params]
        parts = list(zip(grads, flat.views(s), flat.views(correction), strict=True))
        for g, s_part, correction_part in parts:
            torch.add(correction_part, g, out=s_part)
        self._mixer.mix(s, "second")
        for g, s_part, correction_part in parts:
            torch.sub(s_part, g, out=correction_part)


def _dense(gradient: Tensor | None) -> Tensor | float:
    return 0.0 if gradient is None else gradient.to_dense() if gradient.is_sparse else local(gradient)


def tracking_recursion(lr: float, lam: Array, h: Array, x: Array, correction: Array) -> tuple[Array, ...]:
    s = lam * (correction + h * x)
    return lam * (x - lr * s), s - h * x
