"""Small operations on any tensor, be it whole or sharded."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeGuard, cast

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def is_sharded(tensor: Tensor) -> TypeGuard[DTensor]:
    return type(tensor).__name__ == "DTensor"  # importing that class takes long


def is_dense(tensor: Tensor) -> bool:
    """A sparse buffer, such as a graph's links, is each agent's own: neither shared nor compared."""
    return tensor.layout == torch.strided


def local(tensor: Tensor) -> Tensor:
    """This process's shard of a DTensor, as FSDP2 has them; anything else as it is."""
    return cast("DTensor", tensor.detach()).to_local() if is_sharded(tensor) else tensor


def memory_order(param: Tensor, stacked: bool) -> list[int]:
    """One agent's axes from the slowest to the fastest in memory, as `channels_last` has them."""
    one = param[0] if stacked else local(param)
    axes = list(range(one.ndim))
    return axes if one.is_contiguous() else sorted(axes, key=lambda axis: -one.stride()[axis])


def as_integers(tensor: Tensor) -> Tensor:
    """A view of its bits."""
    return tensor.view(_INTEGERS[tensor.element_size()])


def checksums(tensors: Iterable[Tensor]) -> list[int]:
    """For each tensor the sum of its bits, which depends neither on the device nor on the strides."""
    sums = []
    for tensor in map(local, tensors):
        values = tensor.detach() if is_dense(tensor) else torch.zeros(0)
        values = torch.view_as_real(values) if values.is_complex() else values
        bits = as_integers(values)
        sums.append(bits.sum(dtype=torch.int32 if bits.element_size() < 8 else torch.int64))  # it wraps
    if len({total.device for total in sums}) == 1:  # a GPU is then waited for only once
        return torch.stack([total.long() for total in sums]).tolist()
    return [int(total) for total in sums]


def checksum(tensors: Iterable[Tensor]) -> int:
    return zlib.crc32(repr(checksums(tensors)).encode())


@contextlib.contextmanager
def holding(tensors: Sequence[Tensor], values: Iterable[Tensor]) -> Iterator[None]:
    """Have the tensors hold these values inside the block."""

    @torch.no_grad()
    def assign(new: Iterable[Tensor]) -> None:
        for tensor, value in zip(tensors, new, strict=True):
            tensor.copy_(value)

    saved = [tensor.clone() for tensor in tensors]
    try:
        assign(values)
        yield
    finally:
        assign(saved)


def absorb(total: Tensor, carry: Tensor, scratch: Tensor) -> Tensor:
    """Add `carry` to `total`, and leave in `carry` what rounding kept out (Kahan's summation)."""
    scratch.copy_(total)
    total.add_(carry)
    carry.add_(scratch.sub_(total))
    return total
