"""How rows are best fed to a net: in which memory format, and how many at a time."""

from __future__ import annotations

import contextlib
import copy

import torch
from torch import Tensor, nn

from torchdec._utils.torch_private import tree_leaves

_CACHED_BYTES, _GPU_BYTES = 2**22, 2**26  # of the largest activation
_FEWEST_ROWS, _MOST_ROWS = 8, 4096


def takes_channels_last(model: nn.Module, rows: Tensor, batch: Tensor | None) -> bool:
    """Whether these are images that the model convolves, and it does not `view` what is then not contiguous.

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
    """By way of the strides, as grey images count as contiguous in both formats, and would be left as they are."""
    pixels = images.permute(0, 2, 3, 1)
    return pixels.reshape(-1).view(pixels.shape).permute(0, 3, 1, 2)


def rows_that_fit(model: nn.Module, rows: Tensor) -> int:
    """How many rows to evaluate at a time, so that a layer finds the output of the last in the cache."""
    sizes = [rows.nbytes]

    def note(layer: nn.Module, inputs: object, outputs: object) -> None:
        sizes.extend(leaf.nbytes for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor) and not leaf.is_sparse)

    with contextlib.ExitStack() as hooks, torch.no_grad():
        for layer in model.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # which takes no hooks
                hooks.enter_context(layer.register_forward_hook(note))
        model(rows)
    room = _CACHED_BYTES if rows.is_cpu else _GPU_BYTES
    return min(max(room * len(rows) // max(sizes), _FEWEST_ROWS), _MOST_ROWS)
