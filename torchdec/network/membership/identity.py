"""Which of the listed agents this process is, and the seal that shows a message to come from one of them."""

from __future__ import annotations

import hashlib
import hmac
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchdec._utils.errors import InputError, integer

_SEAL_BYTES = 32
_STRETCHING_ROUNDS = 100_000  # make each guess at the secret cost a listener some tens of milliseconds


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

    def seal(self, value: Any) -> bytes:
        text = json.dumps(value, separators=(",", ":")).encode()
        return hmac.digest(self.key, text, "sha256") + text

    def opened(self, message: bytes) -> Any:
        """The value in a message, or None unless it was sealed with the same secret."""
        seal, text = message[:_SEAL_BYTES], message[_SEAL_BYTES:]
        return json.loads(text) if hmac.compare_digest(seal, hmac.digest(self.key, text, "sha256")) else None


def claims(message: bytes, name: str, value: str) -> bool:
    """Whether a message says this, whoever has sealed it. It is searched, and not parsed."""
    return f'"{name}":"{value}"'.encode() in message


def identity_of(peers: str | Sequence[str] | None, agent: int | None, secret: str | None) -> Identity | None:
    """From the arguments or else the environment. None if no peers are listed."""
    if peers is None:
        peers = os.environ.get("TORCHDEC_PEERS") or None
    if peers is None:
        if agent is not None or secret is not None or os.environ.get("TORCHDEC_AGENT"):
            raise InputError("an agent's number or a secret is given, but no peers; set TORCHDEC_PEERS=host:port,…")
        return None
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
