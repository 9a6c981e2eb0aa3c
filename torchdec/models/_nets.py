"""Small nets as plain `nn.Sequential`s, whose weights load without torchdec, and torchvision's."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor, nn

from torchdec._utils.errors import InputError, integer, number


def mlp(shape: Sequence[int], classes: int, *, hidden: Sequence[int] | int = (64,), dropout: float = 0.0) -> nn.Module:
    """Flatten, then Linear and ReLU (and Dropout, if any) for each hidden width, then Linear."""
    layers: list[nn.Module] = [nn.Flatten()]
    width = math.prod(shape)
    for size in _sizes("hidden", hidden):
        layers += [nn.Linear(width, size), nn.ReLU(), *_dropout(dropout)]
        width = size
    return nn.Sequential(*layers, nn.Linear(width, classes))


def cnn(
    shape: Sequence[int],
    classes: int,
    *,
    channels: Sequence[int] | int = (16, 32),
    hidden: int = 128,
    dropout: float = 0.0,
) -> nn.Module:
    """For each of `channels`, a 3×3 Conv2d, BatchNorm2d, ReLU and MaxPool2d. Then an `mlp`."""
    depth, height, width = _image(shape)
    layers: list[nn.Module] = []
    for size in _sizes("channels", channels):
        layers += [nn.Conv2d(depth, size, 3, padding=1, bias=False), nn.BatchNorm2d(size), nn.ReLU(), nn.MaxPool2d(2)]
        depth, height, width = size, height // 2, width // 2
    if not height * width:
        raise InputError(f"images of shape {tuple(shape)} are too small to be halved {len(layers) // 4} times")
    return nn.Sequential(*layers, *mlp((depth, height, width), classes, hidden=hidden, dropout=dropout).children())


def torchvision_model(shape: Sequence[int], classes: int, *, name: str) -> nn.Module:
    """An untrained classifier of `torchvision.models`. Grey images get three equal channels."""
    from torchvision import models

    _image(shape)
    if name not in models.list_models(models):
        raise InputError(f"torchvision has no classifier {name!r}; torchvision.models.list_models() names them")
    options = {"aux_logits": False, "init_weights": True} if name in ("googlenet", "inception_v3") else {}
    model: nn.Module = models.get_model(name, weights=None, num_classes=classes, **options)
    model.register_forward_pre_hook(_in_colour)
    return model


def _in_colour(_: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
    return inputs[0].expand(-1, 3, -1, -1)


def _image(shape: Sequence[int]) -> Sequence[int]:
    if len(shape) != 3:
        raise InputError(f"this model needs images, but a row of the data has shape {tuple(shape)}; use model=mlp")
    return shape


def _sizes(name: str, sizes: Sequence[int] | int) -> list[int]:
    return [integer(name, size) for size in (sizes if isinstance(sizes, Sequence) else [sizes])]


def _dropout(p: float) -> list[nn.Module]:
    return [nn.Dropout(p)] if number("dropout", p, least=0, most=1) else []
