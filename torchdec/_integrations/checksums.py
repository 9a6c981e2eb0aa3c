"""Finding what differs between the agents without sending it."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.tensors import is_dense
from torchdec.network import Network

T = TypeVar("T")


def differing(entries: Mapping[str, T], network: Network) -> dict[str, T]:
    """The entries that all agents have, with unequal values. All processes call this together."""
    own = {name: str(crcs_of(value)) for name, value in entries.items()}
    everyones = network.members.gather(own)
    found = {name: {theirs.get(name) for theirs in everyones} for name in entries}
    return {name: entries[name] for name, crcs in found.items() if len(crcs) > 1 and None not in crcs}


def differing_tensors(state: Mapping[str, object], network: Network) -> dict[str, Tensor]:
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor)}
    return differing(tensors, network)


def crcs_of(value: object) -> list[int]:
    """A checksum for each dense tensor, array, picture and plain value in it."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [crc for part in value for crc in crcs_of(part)]
    if isinstance(value, Tensor):
        return [zlib.crc32(bytes_of(value).cpu().numpy().data)] if is_dense(value) else []
    if hasattr(value, "__array_interface__") and (array := np.asarray(value)).dtype != object:
        return [zlib.crc32(array.tobytes())]
    is_plain = isinstance(value, int | float | str | bytes)
    return [zlib.crc32(repr(value).encode())] if is_plain else []


def bytes_of(tensor: Tensor) -> Tensor:
    return tensor.detach().flatten().contiguous().view(torch.uint8)
