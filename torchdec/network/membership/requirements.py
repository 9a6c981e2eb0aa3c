"""Where a run with peers cannot work."""

import sys

import torch

from torchdec._links.identity import lists_others
from torchdec._utils.errors import InputError


def check_platform(what: str) -> None:
    """Beyond Linux, gloo has another transport, whose waits cannot be broken off."""
    if not torch.distributed.is_available():
        raise InputError(f"{what} needs torch.distributed, which this torch was built without")
    if sys.platform != "linux":
        raise InputError(
            f"{what} works on Linux only, and this is {sys.platform}; use a Linux container or "
            "WSL, or launch with torchrun, under which a lost agent ends the run"
        )


def refuse_peers(reason: str) -> None:
    """Refuse a launch with peers or sites, for something that cannot outlive an agent."""
    if lists_others():
        raise InputError(reason)
