"""Buffers that are made at their first use and kept, so that a steady step allocates nothing."""

from __future__ import annotations

import torch
from torch import Tensor


class Scratch:
    """Named buffers, by default shaped and typed as `like`. They hold whatever was last written to them."""

    def __init__(self, like: Tensor) -> None:
        self._like = like.new_empty(1, 1).expand(like.shape)
        self._buffers: dict[str, Tensor] = {}

    def __call__(
        self, name: str, rows: int | None = None, width: int | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        rows = rows or self._like.shape[0]
        buffer = self._buffers.get(name)
        if buffer is None or buffer.shape[0] < rows:
            with torch.inference_mode(False):  # later steps write to it
                buffer = self._buffers[name] = self._like.new_empty(rows, width or self._like.shape[1], dtype=dtype)
        return buffer if buffer.shape[0] == rows else buffer[:rows]

    def swap(self, first: str, second: str) -> None:
        self._buffers[first], self._buffers[second] = self._buffers[second], self._buffers[first]
