"""Taking what a checkpoint or another agent gives only as data of a declared type."""

from __future__ import annotations

from typing import TypeVar

import msgspec

from torchdec._utils.errors import InputError

T = TypeVar("T")


def typed(value: object, kind: type[T], source: str) -> T:
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{source} is damaged: {str(error)[:200]!r}") from None
