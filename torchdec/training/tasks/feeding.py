"""How rows are best fed to a net: in which memory format, and how many at a time."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from torchdec._utils.devices import upload
from torchdec._utils.torch_private import tree_leaves

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CACHED_BYTES, _GPU_BYTES = 2**22, 2**26  # of the largest activation
_FEWEST_ROWS, _MOST_ROWS = 8, 4096


class Rows:
    """Features and labels for a net. Sparse features are made dense a batch at a time."""

    is_channels_last = False

    def __init__(
        self, features: np.ndarray | csr_array, labels: Tensor, device: torch.device, dtype: torch.dtype
    ) -> None:
        is_dense = isinstance(features, np.ndarray)
        self._features = torch.from_numpy(features).to(device, dtype) if is_dense else features
        self._labels, self._dtype = labels.to(device), dtype

    def __len__(self) -> int:
        return len(self._labels)

    def take(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        features, labels = self._features, self._labels
        on_device = upload(indices, labels.device) if indices.is_cpu else indices
        if isinstance(features, Tensor):
            return features.index_select(0, on_device), labels[on_device]
        dense = torch.from_numpy(features[indices.cpu().numpy()].toarray())
        return upload(dense, labels.device, self._dtype), labels[on_device]

    def chunks(self, size: int, stride: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
        """Every `stride`-th row. A dense chunk may be a view of the data: do not overwrite it."""
        for start in range(0, len(self), size * stride):
            piece = slice(start, start + size * stride, stride)
            if isinstance(self._features, Tensor):
                yield self.formatted(self._features[piece].contiguous()), self._labels[piece]
            else:
                yield self.take(torch.arange(*piece.indices(len(self))))

    def formatted(self, features: Tensor) -> Tensor:
        return channels_last(features) if self.is_channels_last else features


def takes_channels_last(model: nn.Module, rows: Tensor, batch: Tensor | None) -> bool:
    """Whether the model convolves these images, and works on channels_last, where `view` may fail.

    That is tried in evaluation on the `rows`, and in training on the `batch`, if one is given.
    """
    if rows.ndim != 4 or not any(isinstance(layer, nn.Conv2d) for layer in model.modules()):
        return False
    try:
        with torch.no_grad():
            model(channels_last(rows))
        if batch is not None:
            with torch.random.fork_rng(devices=[]):
                copy.deepcopy(model).train()(channels_last(batch)).sum().backward()
    except (RuntimeError, AssertionError):
        return False
    return True


def channels_last(images: Tensor) -> Tensor:
    """By strides: grey images count as contiguous in both formats, so `to` would leave them."""
    pixels = images.permute(0, 2, 3, 1)
    return pixels.reshape(-1).view(pixels.shape).permute(0, 3, 1, 2)


def rows_that_fit(model: nn.Module, rows: Tensor) -> int:
    """How many rows to evaluate at a time, so that each layer's output stays in the cache."""
    sizes = [rows.nbytes]

    def note(layer: nn.Module, inputs: object, outputs: object) -> None:
        tensors = (leaf for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor))
        sizes.extend(tensor.nbytes for tensor in tensors if not tensor.is_sparse)

    with contextlib.ExitStack() as hooks, torch.no_grad():
        for layer in model.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # which takes no hooks
                hooks.enter_context(layer.register_forward_hook(note))
        model(rows)
    room = _CACHED_BYTES if rows.is_cpu else _GPU_BYTES
    return min(max(room * len(rows) // max(sizes), _FEWEST_ROWS), _MOST_ROWS)
