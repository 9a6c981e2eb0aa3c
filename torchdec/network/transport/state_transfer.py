"""State transfer: nested containers of tensors as JSON and raw bytes, so nothing is unpickled.

The bytes go in pieces that take a fraction of a second, and every member is told of each. So
nobody's wait grows with the size of the state, and a transfer that makes progress never times out.
"""

from __future__ import annotations

import json
import math
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.transport.members import Members

#: The least timeout during a transfer, which leaves room for collecting and loading a state.
TRANSFER_SECONDS = 120.0
_FIRST_PIECE, _LEAST_PIECE, _LARGEST_PIECE = 2**15, 2**12, 2**24  # bytes
_PIECE_SECONDS = 0.2  # beyond the link's latency; a heartbeat may have to queue behind a piece
_CONTAINERS = {"dict": dict, "list": list, "tuple": tuple}


def share_tree(
    members: Members,
    tree: object,
    root: int,
    device: torch.device,
    receivers: Collection[int] | None = None,
) -> Any:
    """The tree that process `root` passes. All members call this; all but `receivers` get None.

    Tensors that are not on the root's CPU arrive on `device`. What is neither a container, a tensor
    nor a plain value is left out of a dict, and is None elsewhere.
    """
    if members.size == 1:
        return tree
    ranks = range(members.size) if receivers is None else sorted({root, *receivers})
    is_root = members.rank == root
    tensors: list[Tensor] = []
    text = None
    if is_root:
        outline = _outline(tree, tensors)
        layouts = [(each.shape, str(each.dtype).removeprefix("torch.")) for each in tensors]
        text = json.dumps([outline, layouts, sum(each.nbytes for each in tensors)]).encode()
    with members.unhurried(TRANSFER_SECONDS):
        outline, layouts, size = json.loads(members.share(text, root))
        is_receiver = members.rank in ranks and not is_root
        if is_receiver:
            tensors = [torch.empty(shape, dtype=getattr(torch, name)) for shape, name in layouts]
        _stream(members, ranks, root, tensors, size)
        members.gather(None)  # a piece that is sent may still be on its way
    if not is_receiver:
        return tree if is_root else None
    return _filled(outline, iter(tensors), device)


def travels_whole(tree: object) -> bool:
    """Whether `share_tree` leaves nothing of it out."""
    if isinstance(tree, dict | list | tuple):
        return all(map(travels_whole, tree.items() if isinstance(tree, dict) else tree))
    return _can_travel(tree)


def _stream(members: Members, ranks: Sequence[int], root: int, tensors: list[Tensor], size: int) -> None:
    """Fill the tensors of the other `ranks` with the root's."""
    pending = deque(each.contiguous().view(-1).view(torch.uint8) for each in tensors if each.numel())
    for count in _pieces(members, root, size):
        if members.rank not in ranks:
            continue
        parts, group = _take(pending, count), members.among(ranks)
        if members.rank == root:
            group.broadcast(torch.cat([part.cpu() for part in parts]), ranks.index(root))
            continue
        piece = group.broadcast(torch.empty(count, dtype=torch.uint8), ranks.index(root))
        for part, values in zip(parts, piece.split([len(part) for part in parts]), strict=True):
            part.copy_(values)


def _pieces(members: Members, root: int, size: int) -> Iterator[int]:
    """Byte counts that add up to `size`. The root chooses each from the time that the last took."""
    count, latency = min(_FIRST_PIECE, size), math.inf
    while size:
        began = time.monotonic()
        yield count
        size -= count
        if size:
            seconds = time.monotonic() - began
            latency = min(latency, seconds)
            is_quick = seconds < latency + _PIECE_SECONDS
            wanted = min(2 * count, _LARGEST_PIECE) if is_quick else max(count // 2, _LEAST_PIECE)
            count = int(members.broadcast(torch.tensor([min(wanted, size)]), root))


def _take(pending: deque[Tensor], count: int) -> list[Tensor]:
    """Remove so many bytes from the front, as views."""
    parts = []
    while count:
        first = pending.popleft()
        if len(first) > count:
            pending.appendleft(first[count:])
        parts.append(first[:count])
        count -= len(parts[-1])
    return parts


def _outline(node: object, tensors: list[Tensor]) -> object:
    """The tree without its tensors, which are added to the list."""
    if isinstance(node, Tensor):
        tensors.append(dense := node.detach().to_dense() if node.is_sparse else node.detach())
        return ["tensor", torch.empty_like(dense, device="meta").stride(), dense.is_cpu]
    if isinstance(node, dict):
        return ["dict", *(_outline(item, tensors) for item in node.items() if _can_travel(item[1]))]
    if isinstance(node, list | tuple):
        kind = "list" if isinstance(node, list) else "tuple"
        return [kind, *(_outline(part, tensors) for part in node)]
    if isinstance(node, np.generic):
        return node.item()
    return node if _can_travel(node) else None


def _filled(node: object, tensors: Iterator[Tensor], device: torch.device) -> object:
    if not isinstance(node, list):
        return node
    kind, *parts = node
    if kind != "tensor":
        return _CONTAINERS[kind](_filled(part, tensors, device) for part in parts)
    (stride, is_cpu), values = parts, next(tensors)
    values = values if is_cpu else values.to(device)
    if list(values.stride()) == stride:
        return values
    # A fused optimizer needs its state laid out as the parameter is.
    return values.new_empty_strided(values.shape, stride).copy_(values)


def _can_travel(value: object) -> bool:
    return isinstance(value, Tensor | dict | list | tuple | int | float | str | np.generic | None)
