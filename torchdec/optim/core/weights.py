"""Weighing each agent by its rows, so that all rows count equally."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec.network import Network
from torchdec.optim.core.formats import COUNTS_AGENTS


class Weights:
    """The local agents' weights, whose mean over all live agents is 1.

    Attributes:
        column: The `values` as [local agents, 1], on the device and in the dtype of `like`.
    """

    def __init__(self, values: list[float], like: Tensor) -> None:
        self.values = values
        self.column = upload(torch.tensor(values, dtype=torch.float64)[:, None], like.device, like.dtype)

    def times(self, gradient: Tensor) -> Tensor:
        if len(self.values) == 1:
            return gradient * self.values[0]
        dense = gradient.to_dense()
        return (dense * self.column.view(-1, *[1] * (dense.ndim - 1))).to(dense.dtype)

    @contextlib.contextmanager
    def on_gradients(self, params: Sequence[Tensor], restore: bool) -> Iterator[None]:
        """Have the parameters hold weighted gradients. With `restore` they get their own back."""
        own = [p.grad for p in params] if restore else []
        try:
            for p in params:
                if p.grad is not None:
                    p.grad = self.times(p.grad)
            yield
        finally:
            for p, gradient in zip(params, own, strict=False):
                p.grad = gradient

    def scale_step(self, before: Tensor, after: Tensor) -> None:
        """after ← before + w (after − before). A factor on the gradient would cancel in Adam's step."""
        torch.lerp(before, after, self.column, out=after)


def weights_of_step(
    network: Network, scalars: Mapping[str, object], like: Tensor, last: Weights | None
) -> Weights | None:
    """None if all agents count the same; the `last` ones if nothing has changed."""
    weighting = network.weighting
    if (values := weighting.weights(weighting.training)) is None:
        return None
    if scalars.get(COUNTS_AGENTS):
        weighting.training = None  # for the mean model too
        warnings.warn(
            "the loaded state is of a run that counted agents equally, whatever their rows, and it goes on so; "
            "to count rows, load only the model's weights",
            stacklevel=1,
        )
        return None
    return last if last is not None and last.values is values else Weights(values, like)
