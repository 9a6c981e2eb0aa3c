"""State transfer: nested containers of tensors as JSON and raw bytes, so nothing is unpickled.

The bytes go in pieces, several ahead, and every member hears of each that has arrived. So nobody's
wait grows with the size of the state, and a transfer that makes progress never times out.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec.network.transport import received
from torchdec.network.transport.members import Members, Work

#: The least timeout during a transfer, which leaves room for collecting and loading a state.
TRANSFER_SECONDS = 120.0
_PIECE_BYTES, _PIECES_AHEAD = 2**18, 64
_BROADCAST_BYTES = 2**22
_CONTAINERS = {"dict": dict, "list": list, "tuple": tuple}
_DTYPES = {
    str(each): each
    for each in vars(torch).values()
    if isinstance(each, torch.dtype)
    and not str(each).startswith("torch.q")  # a quantized tensor is more than its bytes
}
_MOST_DIMENSIONS = 64


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    dtype: str
    is_cpu: bool

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * _DTYPES[self.dtype].itemsize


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
    own = (_outline(tree, tensors), list(map(_layout_of, tensors))) if is_root else None
    sender = members.name_of(root)
    with members.unhurried(TRANSFER_SECONDS):
        outline, layouts = received.typed(members.gather(own)[root], tuple[Any, list[_Layout]], sender)
        if not all(map(_is_sound, layouts)):
            raise received.malformed(sender, "a tensor's dtype, shape or strides")
        size = sum(layout.nbytes for layout in layouts)
        is_receiver = members.rank in ranks and not is_root
        if is_receiver:
            received.checked_length(size, received.host_memory(), sender)
            tensors = [torch.empty(layout.shape, dtype=_DTYPES[layout.dtype]) for layout in layouts]
        pending = deque(_bytes_of(each) for each in tensors if each.numel())
        most = _BROADCAST_BYTES if receivers is None else _PIECE_BYTES
        counts = (min(most, size - start) for start in range(0, size, most))
        pieces = (_take(pending, count) if members.rank in ranks else [] for count in counts)
        if receivers is None:  # by a tree, which spares the root's link
            for parts in pieces:
                _scatter(members.broadcast(_joined(parts), root), [] if is_root else parts)
            members.gather(None)  # a piece that is sent may still be on its way
        else:
            _stream(members, root, [rank for rank in ranks if rank != root], pieces)
    if not is_receiver:
        return tree if is_root else None
    placed = deque(_placed(values, layout, device) for values, layout in zip(tensors, layouts, strict=True))
    try:
        return _filled(outline, placed)
    except (LookupError, TypeError, ValueError) as error:
        raise received.malformed(sender, f"the outline of a state: {error}") from None


def travels_whole(tree: object) -> bool:
    """Whether `share_tree` leaves nothing of it out."""
    if isinstance(tree, dict | list | tuple):
        return all(map(travels_whole, tree.items() if isinstance(tree, dict) else tree))
    return _can_travel(tree)


class _Piece(NamedTuple):
    """One that is under way. Only a receiver has an `arrival`."""

    parts: list[Tensor]
    content: Tensor
    arrival: Work | None
    works: list[Work]


def _stream(members: Members, root: int, receivers: list[int], pieces: Iterator[list[Tensor]]) -> None:
    """Fill the receivers' pieces with the root's. Each receiver sends all others a receipt for each."""
    tag, receipt_tag, receipt = members.new_tag(), members.new_tag(), torch.zeros(1, dtype=torch.uint8)
    others = [rank for rank in range(members.size) if rank != members.rank]

    def begin(parts: list[Tensor]) -> _Piece:
        works = [members.post(receipt.clone(), k, receipt_tag, outward=False) for k in others if k in receivers]
        if members.rank in receivers:
            content = torch.empty(sum(map(len, parts)), dtype=torch.uint8)
            return _Piece(parts, content, members.post(content, root, tag, outward=False), works)
        content = _joined(parts) if parts else receipt
        works += [members.post(content, k, tag, outward=True) for k in receivers if parts]
        return _Piece(parts, content, None, works)

    def wait(works: list[Work]) -> None:
        members.wait(lambda: [work.wait(members.timeout) for work in works])

    unbegun, unconfirmed = map(begin, pieces), deque[_Piece]()
    with members.talking_to(None):
        ahead = deque(itertools.islice(unbegun, _PIECES_AHEAD))
        while ahead:
            unconfirmed.append(piece := ahead.popleft())
            if piece.arrival is not None:
                wait([piece.arrival])
                _scatter(piece.content, piece.parts)
                piece.works.extend(members.post(receipt, k, receipt_tag, outward=True) for k in others)
            if piece.arrival is None or len(unconfirmed) > _PIECES_AHEAD:
                wait(unconfirmed.popleft().works)
            ahead.extend(itertools.islice(unbegun, 1))
        for piece in unconfirmed:
            wait(piece.works)


def _bytes_of(tensor: Tensor) -> Tensor:
    """A single number counts as contiguous with any stride, which `view` would refuse."""
    return tensor.contiguous().as_strided([tensor.numel()], [1]).view(torch.uint8)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.cpu() for part in parts])


def _scatter(content: Tensor, parts: list[Tensor]) -> None:
    start = 0
    for part in parts:
        part.copy_(content[start : (start := start + len(part))])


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
        tensors.append(node.detach().to_dense() if node.is_sparse else node.detach())
        return ["tensor"]
    if isinstance(node, dict):
        return ["dict", *(_outline(item, tensors) for item in node.items() if _can_travel(item[1]))]
    if isinstance(node, list | tuple):
        kind = "list" if isinstance(node, list) else "tuple"
        return [kind, *(_outline(part, tensors) for part in node)]
    if isinstance(node, np.generic):
        return node.item()
    return node if _can_travel(node) else None


def _filled(node: object, tensors: deque[Tensor]) -> object:
    if not isinstance(node, list):
        return node
    kind, *parts = node
    return tensors.popleft() if kind == "tensor" else _CONTAINERS[kind](_filled(part, tensors) for part in parts)


def _layout_of(tensor: Tensor) -> _Layout:
    return _Layout(tensor.shape, torch.empty_like(tensor, device="meta").stride(), str(tensor.dtype), tensor.is_cpu)


def _is_sound(layout: _Layout) -> bool:
    shape, stride = layout.shape, layout.stride
    if layout.dtype not in _DTYPES or not len(shape) == len(stride) <= _MOST_DIMENSIONS:
        return False
    if not all(0 <= number < 2**48 for number in (*shape, *stride, math.prod(filter(None, shape)))):
        return False
    return 0 in shape or _is_dense(shape, stride)


def _is_dense(shape: Sequence[int], stride: Sequence[int]) -> bool:
    """Whether the entries fill their memory, in any order of the dimensions."""
    expected = 1
    for step, length in sorted(zip(stride, shape, strict=True)):
        if length > 1 and step != expected:
            return False
        expected *= length
    return True


def _placed(values: Tensor, layout: _Layout, device: torch.device) -> Tensor:
    values = values if layout.is_cpu else values.to(device)
    if values.stride() == layout.stride:
        return values
    # A fused optimizer needs its state laid out as the parameter is.
    return values.new_empty_strided(values.shape, layout.stride).copy_(values)


def _can_travel(value: object) -> bool:
    return isinstance(value, Tensor | dict | list | tuple | int | float | str | np.generic | None)
