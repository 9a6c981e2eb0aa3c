"""Sending nested containers of tensors as JSON and raw bytes, so that nothing received is unpickled."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network._members import Members


def share_tree(members: Members, tree: Any, root: int, device: torch.device) -> Any:
    """The tree that process `root` passes. Tensors that are not on its CPU arrive on `device`.

    What is neither a container, a tensor nor a plain value is left out of a dict, and is None elsewhere.
    """
    sent: list[Tensor] = []
    outline = json.dumps(_outline(tree, sent)).encode() if members.rank == root else None
    outline = members.share(outline, root)
    if members.rank == root:
        for tensor in sent:
            _broadcast(members, tensor.detach().cpu().contiguous(), root)
        return tree

    def built(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, *parts = node
        if kind == "tensor":
            shape, stride, name, is_cpu = parts
            dtype = getattr(torch, name)
            values = _broadcast(members, torch.empty(shape, dtype=dtype), root)
            # A fused optimizer needs its state laid out as the parameter is.
            return torch.empty_strided(shape, stride, dtype=dtype, device="cpu" if is_cpu else device).copy_(values)
        return {"dict": dict, "list": list, "tuple": tuple}[kind](map(built, parts))

    return built(json.loads(outline))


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


def _broadcast(members: Members, tensor: Tensor, root: int) -> Tensor:
    if tensor.numel():
        members.broadcast(tensor.view(-1).view(torch.uint8), root)
    return tensor
