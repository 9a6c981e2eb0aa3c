"""Telling a lost peer from any other error of a backend, and remembering that this process has failed."""

from __future__ import annotations

import re
import sys
from typing import Literal

from torchdec._utils.errors import NetworkError

# gloo raises plain RuntimeErrors, so its words are all there is to go by. NCCL's are those of its watchdog and of
# ncclRemoteError.
_SILENT = re.compile(r"timed out (waiting|after)|(read|write|connect|application|operation) timeout", re.IGNORECASE)
_CLOSED = re.compile(
    r"connection (closed|reset|refused|timed out)|socket (unexpectedly )?closed|broken pipe|no route to host"
    r"|network is unreachable|remote process exit",
    re.IGNORECASE,
)

_failed = False


class ContactLost(NetworkError):
    """The group of live agents has ended, and another can be formed."""


def loss_of_contact(error: RuntimeError) -> Literal["silent", "closed"] | None:
    """How contact was lost, or None if the error has another cause, such as a lack of memory."""
    if _SILENT.search(str(error)):
        return "silent"
    return "closed" if _CLOSED.search(str(error)) else None


def note_failure() -> None:
    """Say that this process is ending on an error, where no uncaught exception shows that."""
    global _failed
    _failed = True


def has_failed() -> bool:
    """At exit, whether there was an error."""
    return _failed or hasattr(sys, "last_value")  # Python keeps an uncaught exception there
