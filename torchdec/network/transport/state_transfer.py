"""Sending nested containers of tensors as JSON and raw bytes, so that nothing received is unpickled."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.transport.members import Members

_BUCKET_BYTES = 2**24


def share_tree(members: Members, tree: Any, root: int, device: torch.device) -> Any:
    """The tree that process `root` passes. Tensors that are not on its CPU arrive on `device`.

    What is neither a container, a tensor nor a plain value is left out of a dict, and is None elsewhere.
    """
    sent: list[Tensor] = []
    is_root = members.rank == root
    text = json.dumps([_outline(tree, sent), [each.nbytes for each in sent]]).encode() if is_root else None
    outline, sizes = json.loads(members.share(text, root))
    pieces = _bytes_of(members, sent, sizes, root)
    if is_root:
        deque(pieces, maxlen=0)
        return tree

    def built(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, *parts = node
        if kind == "tensor":
            shape, stride, name, is_cpu = parts
            values = torch.empty(shape, dtype=getattr(torch, name))
            _raw(values).copy_(next(pieces))
            # A fused optimizer needs its state laid out as the parameter is.
            result = torch.empty_strided(shape, stride, dtype=values.dtype, device="cpu" if is_cpu else device)
            return result.copy_(values)
        return {"dict": dict, "list": list, "tuple": tuple}[kind](map(built, parts))

    return built(outline)


def _bytes_of(members: Members, sent: list[Tensor], sizes: list[int], root: int) -> Iterator[Tensor]:
    """Each tensor's bytes. Small ones travel together, as every message costs a round trip."""
    start = 0
    while start < len(sizes):
        stop = start + 1
        while stop < len(sizes) and sum(sizes[start : stop + 1]) <= _BUCKET_BYTES:
            stop += 1
        if members.rank == root:
            bucket = torch.cat([_raw(tensor.detach().cpu().contiguous()) for tensor in sent[start:stop]])
        else:
            bucket = torch.empty(sum(sizes[start:stop]), dtype=torch.uint8)
        yield from (members.broadcast(bucket, root) if len(bucket) else bucket).split(sizes[start:stop])
        start = stop


def _raw(tensor: Tensor) -> Tensor:
    return tensor.view(-1).view(torch.uint8) if tensor.numel() else torch.empty(0, dtype=torch.uint8)


def _outline(node: Any, tensors: list[Tensor]) -> Any:
    if isinstance(node, Tensor):
        tensors.append(dense := node.to_dense() if node.is_sparse else node)
        stride = torch.empty_like(dense, device="meta").stride()
        return ["tensor", dense.shape, stride, str(dense.dtype).removeprefix("torch."), dense.is_cpu]
    if isinstance(node, dict):
        return ["dict", *(_outline(item, tensors) for item in node.items() if _can_travel(item[1]))]
    if isinstance(node, list | tuple):
        return ["list" if isinstance(node, list) else "tuple", *(_outline(part, tensors) for part in node)]
    if isinstance(node, np.generic):
        return node.item()
    return node if _can_travel(node) else None


def _can_travel(value: Any) -> bool:
    return isinstance(value, Tensor | dict | list | tuple | int | float | str | np.generic | None)
