"""Which of the listed agents this process is, and the key with which they sign messages."""

from __future__ import annotations

import hashlib
import hmac
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchdec._utils.errors import InputError, integer

_HMAC_BYTES = 32
_STRETCHING_ROUNDS = 100_000  # so a guess at the secret takes some tens of milliseconds


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Identity:
    """The secret itself is not kept, only a key that is derived from it."""

    addresses: tuple[Address, ...]
    agent: int
    key: bytes = field(repr=False)

    def sign(self, message: bytes) -> bytes:
        """The message behind its HMAC."""
        return hmac.digest(self.key, message, "sha256") + message

    def verified(self, signed: bytes) -> bytes | None:
        """The message, or None unless it was signed with the same secret."""
        message = signed[_HMAC_BYTES:]
        return message if hmac.compare_digest(signed, self.sign(message)) else None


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
    """Refuse a launch with peers, for something that cannot outlive an agent."""
    if os.environ.get("TORCHDEC_PEERS"):
        raise InputError(reason)


def identity_of(peers: str | Sequence[str] | None, agent: int | None, secret: str | None) -> Identity | None:
    """From the arguments or else the environment. None if no peers are listed."""
    if peers is None:
        peers = os.environ.get("TORCHDEC_PEERS") or None
    if peers is None:
        if agent is not None or secret is not None or os.environ.get("TORCHDEC_AGENT"):
            raise InputError("an agent's number or a secret is given, but no peers; set TORCHDEC_PEERS=host:port,…")
        return None
    check_platform("a run with peers (TORCHDEC_PEERS)")
    addresses = _addresses(peers)
    if agent is None:
        text = os.environ.get("TORCHDEC_AGENT", "").strip()
        if not text.isdecimal():
            raise InputError(f"TORCHDEC_AGENT must be this agent's place in the list of peers, from 0, got {text!r}")
        agent = int(text)
    agent = integer("agent (TORCHDEC_AGENT)", agent, least=0, most=len(addresses) - 1)
    secret = os.environ.get("TORCHDEC_SECRET") if secret is None else secret
    if not (isinstance(secret, str) and secret):
        raise InputError("peers need a secret: set TORCHDEC_SECRET to the same long, random text on every agent")
    key = hashlib.pbkdf2_hmac("sha256", os.fsencode(secret), b"torchdec agents", _STRETCHING_ROUNDS)
    return Identity(addresses, agent, key)


def _addresses(peers: str | Sequence[str]) -> tuple[Address, ...]:
    entries = peers.split(",") if isinstance(peers, str) else peers
    if not (isinstance(entries, Sequence) and entries):
        raise InputError(f"peers must list host:port for each agent, got {peers!r}")
    addresses: list[Address] = []
    for entry in entries:
        host, _, port = str(entry).strip().rpartition(":")
        if not (host.strip("[]") and port.isdecimal() and 0 < int(port) < 2**16):
            raise InputError(f"each of the peers (TORCHDEC_PEERS) must be host:port, got {entry!r}")
        address = Address(host.strip("[]"), int(port))
        if address in addresses:
            raise InputError(f"{address} stands twice among the peers (TORCHDEC_PEERS); each agent needs its own")
        addresses.append(address)
    return tuple(addresses)
