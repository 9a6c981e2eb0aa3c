"""What arrives from another agent is checked before it is used, or room is made for it."""

from __future__ import annotations

import json
import os
from typing import Any

from torchdec._utils import foreign
from torchdec._utils.errors import NetworkError

MOST_JSON_BYTES = 2**28
_MOST_DEPTH = 100


def malformed(sender: str, fault: object) -> NetworkError:
    return NetworkError(f"{sender} sent a malformed message ({foreign.printable(fault)})")


def checked_length(length: int, most: int, sender: str) -> int:
    if not 0 <= length <= most:
        raise NetworkError(f"{sender} announced a message of {length:,} bytes, and the limit here is {most:,}")
    return length


def host_memory() -> int:
    """In bytes. No state can be larger. Windows does not tell."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**40


def parsed(text: str | bytes, sender: str) -> Any:
    """JSON that is shallow enough for any later recursion."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise malformed(sender, error) from None
    level = [value]
    for _ in range(_MOST_DEPTH):
        containers = (
            each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)
        )
        if not (level := [part for each in containers for part in each]):
            return value
    raise malformed(sender, f"it is nested more than {_MOST_DEPTH} deep")


def typed(value: object, kind: Any, sender: str) -> Any:
    """What `parsed` gave, as that type."""
    return foreign.typed(value, kind, f"{sender} sent a malformed message", NetworkError)
