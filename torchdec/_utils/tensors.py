"""Questions about any parameter, be it whole or sharded."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def is_sharded(tensor: Tensor) -> bool:
    return type(tensor).__name__ == "DTensor"  # importing that class takes long


def is_dense(tensor: Tensor) -> bool:
    """A sparse buffer, such as a graph's links, is each agent's own: it is neither shared nor compared."""
    return tensor.layout == torch.strided


def local(tensor: Any) -> Any:
    """This process's shard of a DTensor, as FSDP2 has them; anything else as it is."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor


def checksums(tensors: Sequence[Tensor]) -> list[int]:
    """For each tensor the sum of its bits, which depends neither on the device nor on the strides."""
    sums = []
    for tensor in map(local, tensors):
        values = tensor.detach() if is_dense(tensor) else torch.zeros(0)
        values = torch.view_as_real(values) if values.is_complex() else values
        bits = values.view(_INTEGERS[values.element_size()])
        sums.append(bits.sum(dtype=torch.int32 if bits.element_size() < 8 else torch.int64))  # they wrap around
    return [int(total) for total in sums]
