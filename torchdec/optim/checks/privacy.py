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
from torchdec._utils.introspection import caller_in, instances_of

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

    def __init__(self) -> None:
        self._is_new = False

    def on_groups_read(self) -> None:
        """Reading `param_groups` is all that a DPOptimizer does to the optimizer inside before it draws."""
        private: Any = caller_in("opacus.optimizers", depth=4) if "opacus" in sys.modules else None
        if not hasattr(private, "generator") or isinstance(private.generator, SecretGenerator):
            return
        has_cryptographic_generator = private.secure_mode and private.generator is not None
        if not has_cryptographic_generator:
            private.generator, self._is_new = SecretGenerator(), True
            _secure_poisson_sampling()

    def before_step(self, earlier_steps: int) -> None:
        if not self._is_new:
            return
        self._is_new = False
        _secure_poisson_sampling()  # a loader may have been built after the DPOptimizer
        if earlier_steps:
            warnings.warn(
                f"the model had {earlier_steps} steps before this DPOptimizer's first, and Opacus' epsilon leaves "
                "them out unless its accountant was kept or loaded",
                stacklevel=1,
            )


def _secure_poisson_sampling() -> None:
    """For all of Opacus' loaders in this process, since an optimizer does not know its own."""
    module = sys.modules["opacus.utils.uniform_sampler"]
    for kind in _SAMPLERS:
        for sampler in instances_of(getattr(module, kind)):
            sampler.generator = SecretGenerator()
