"""Stored tensors and settings. They are read as plain data, in memory that the file's size bounds."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchdec._utils.errors import InputError, parsing
from torchdec._utils.writing import write_atomically

_MOST_EXPANSION = 100  # of a file's size, as tied weights are stored once
_BYTES_AN_ITEM = 8
_MOST_CONFIG_BYTES = 2**22


def save_tensors(path: Path, value: object) -> None:
    """`torch.save` through memory, because its own writer reports a full disk without the cause."""
    buffer = io.BytesIO()
    torch.save(value, buffer)
    write_atomically(path, buffer.getvalue())


def load_tensors(content: bytes, name: object) -> Any:
    """The containers and tensors in a file of `torch.save`. Nothing else is unpickled."""
    with parsing(lambda error: f"{name} is damaged ({type(error).__name__})"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > len(content):
                raise InputError(f"{name} is damaged (it is compressed, unlike a file of torch.save)")
            if archive.testzip() is not None:  # torch.load does not look at the checksums
                raise InputError(f"{name} is damaged (a checksum is wrong)")
        value = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    if not _fits(value, _MOST_EXPANSION * len(content)):
        raise InputError(f"{name} is damaged (it describes far more values than it holds)")
    return value


def _fits(tree: object, room: int) -> bool:
    """Strides of 0, and containers that share their parts, can make a small file stand for any size."""
    pending = [tree]
    while pending and room >= 0:
        item = pending.pop()
        if isinstance(item, torch.Tensor):
            room -= item.nbytes if item.layout == torch.strided else 0
        elif isinstance(item, Mapping | list | tuple):
            room -= _BYTES_AN_ITEM * len(item)
            pending.extend(item.values() if isinstance(item, Mapping) else item)
    return room >= 0


def is_plain(value: object) -> bool:
    """Whether a setting is a number, a switch, a bare word or a list of such, and so names no code and no path."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if isinstance(value, str):
        return bool(re.fullmatch(r"[\w-]{0,64}", value))
    return value is None or isinstance(value, int | float)


def load_config(path: Path) -> dict[str, Any]:
    """A run's config.yaml. An interpolation stays text, and an alias is refused, as aliases can multiply."""
    import yaml

    with parsing(lambda error: f"{path} is damaged ({type(error).__name__})"):
        with path.open("rb") as file:
            content = file.read(_MOST_CONFIG_BYTES + 1)
        if len(content) > _MOST_CONFIG_BYTES or any(isinstance(each, yaml.AliasToken) for each in yaml.scan(content)):
            raise InputError(f"{path} is damaged (it has an alias, or over {_MOST_CONFIG_BYTES // 2**20} MiB)")
        config = yaml.safe_load(content)
    groups = ("algorithm", "data", "model")
    if not (isinstance(config, dict) and all(isinstance(config.get(group), dict) for group in groups)):
        raise InputError(f"{path} is damaged (it is not the config of a run)")
    return config
