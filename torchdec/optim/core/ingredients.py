"""What a method may be built from."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor
from torch.optim import Optimizer

from torchdec.optim.parts.estimators import Estimator


class Ingredients(Protocol):
    """The trainer offers all of these, and a method's `first_argument` takes the one that it needs."""

    def parameters(self) -> list[Tensor]:
        """The local agents' parameters."""

    def optimizer(self, lr: float, may_fuse: bool) -> Optimizer:
        """The local optimizer over them."""

    def usual_rate(self) -> float:
        """That optimizer's rate where nothing is known of the problem."""

    def estimator(self) -> Estimator:
        """The variance-reduced estimator over them."""
