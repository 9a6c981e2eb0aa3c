"""Secret randomness for Opacus. Its own comes from torch's seed, which a script shares with all agents.

Whoever can repeat an agent's noise can take it off that agent's messages, and whoever can repeat its Poisson
sampling knows which rows a step has read. The stated ε holds in neither case.
"""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec._utils.introspection import caller_in

_SAMPLERS = ("UniformWithReplacementSampler", "DistributedUniformWithReplacementSampler")


class SecretGenerator:
    """Stands where Opacus passes a `torch.Generator`, and draws from the operating system.

    torch hands a call to the `__torch_function__` of any argument that has one. torch's own generator would not do
    even with a secret seed: on a CPU it keeps 32 bits of that, and its output gives its state away.
    """

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Tensor], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Tensor:
        if function is torch.rand:
            return _uniform(args)
        if function is torch.normal and not args:
            values = torch.special.ndtri(_uniform(kwargs["size"])) * float(kwargs["std"]) + kwargs["mean"]
            return values.to(kwargs.get("dtype") or torch.get_default_dtype()).to(kwargs["device"])
        raise InputError(f"this version of Opacus calls torch.{function.__name__} in a way that torchdec does not know")


def _uniform(shape: Sequence[int]) -> Tensor:
    """Strictly between 0 and 1, from 52 random bits each."""
    bits = np.frombuffer(os.urandom(8 * math.prod(shape)), dtype=np.uint64) >> np.uint64(12)
    return torch.from_numpy((bits + 0.5) / 2**52).view(tuple(shape))


class OpacusWatch:
    """Gives a `SecretGenerator` to each DPOptimizer that is put around a method, and to the Poisson samplers."""

    def __init__(self, agents: int) -> None:
        self._has_partners, self._is_new = agents > 1, False

    def on_groups_read(self) -> None:
        """Reading `param_groups` is all that a DPOptimizer does to the optimizer inside before it draws."""
        private = self._caller(depth=5)
        if hasattr(private, "generator") and not isinstance(private.generator, SecretGenerator):
            private.generator, self._is_new = SecretGenerator(), True
            _secure_poisson_sampling()

    def before_step(self, earlier_steps: int) -> None:
        """Refuses a gradient whose noise is not secret, before anything is sent."""
        private = self._caller(depth=16)
        if hasattr(private, "generator") and (fault := _seeded_draws(private)):
            raise InputError(fault)
        is_new, self._is_new = self._is_new, False
        if is_new and earlier_steps:
            warnings.warn(
                f"the model had {earlier_steps} steps before this DPOptimizer's first, and Opacus' epsilon leaves "
                "them out unless its accountant was kept or loaded",
                stacklevel=1,
            )

    def _caller(self, depth: int) -> Any:
        is_needed = self._has_partners and "opacus" in sys.modules
        return caller_in("opacus.optimizers", depth) if is_needed else None


def _seeded_draws(private: Any) -> str | None:
    """What is wrong with a DPOptimizer that draws past the `SecretGenerator`."""
    fault = "draws noise from torch's seed, which the other agents may know, so its epsilon would not hold"
    if any(kind.__name__ == "DistributedPerLayerOptimizer" for kind in type(private).__mro__):
        return f"DistributedPerLayerOptimizer {fault}; use SimpleDistributedPerLayerOptimizer"
    if hasattr(private, "_adjusted_noise_multiplier"):
        return f'PrivacyEngineAdaptiveClipping {fault}; use PrivacyEngine, which has clipping="adaptive"'
    if not isinstance(private.generator, SecretGenerator):
        return f"{type(private).__name__} {fault}; put it directly around torchdec's wrapper"
    return None


def _secure_poisson_sampling() -> None:
    """For all of Opacus' loaders in this process, later ones too, since an optimizer does not know its own."""
    module = sys.modules["opacus.utils.uniform_sampler"]
    for kind in _SAMPLERS:
        getattr(module, kind).generator = property(lambda _: SecretGenerator(), lambda *_: None)
