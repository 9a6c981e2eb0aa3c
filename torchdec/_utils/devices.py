"""What differs between the CPU and a GPU: copies that do not stall it, and products that are not rounded."""

import torch
from torch import Tensor

from torchdec._utils.errors import InputError

_FULL_PRECISION = ("none", "ieee")


def check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise InputError(
            "torchdec does not run on Apple's mps device, which has neither float64 nor a backend for "
            "messages; use the cpu"
        )


def upload(values: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A small CPU tensor on `device`. Unlike a plain `to`, this does not wait for the GPU's queue to empty."""
    values = values.to(dtype or values.dtype)
    if device.type == "cpu":
        return values
    return torch.empty(values.shape, dtype=values.dtype, device=device).copy_(values, non_blocking=True)


def products_are_rounded() -> bool:
    """Whether the user lets float32 matrix products run in TF32 or bfloat16, on any device."""
    return (
        torch.backends.cuda.matmul.fp32_precision not in _FULL_PRECISION
        or torch.backends.mkldnn.matmul.fp32_precision not in _FULL_PRECISION  # type: ignore[attr-defined]
    )
