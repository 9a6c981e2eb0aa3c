"""Telling a lost peer from any other error of a backend."""

import re
from typing import Literal

from torchdec._utils.errors import NetworkError

# gloo raises plain RuntimeErrors, so its words are all there is to go by. NCCL's are those of its
# watchdog and of ncclRemoteError.
_SILENT = re.compile(r"timed out (waiting|after)|(read|write|connect|application|operation) timeout", re.IGNORECASE)
_CLOSED = re.compile(
    r"connection (closed|reset|refused|timed out)|socket (unexpectedly )?closed|broken pipe"
    r"|no route to host|network is unreachable|remote process exit",
    re.IGNORECASE,
)


class ContactLost(NetworkError):
    """The group of live agents has ended, and another can be formed."""


def loss_of_contact(error: RuntimeError) -> Literal["silent", "closed"] | None:
    """How contact was lost, or None if the error has another cause, such as a lack of memory."""
    if _SILENT.search(str(error)):
        return "silent"
    return "closed" if _CLOSED.search(str(error)) else None
