"""Which of the listed sites this process is, from arguments or else the environment."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote_to_bytes

from torchdec._links.sites import Address, Directory, Site, address_of, peer_addresses, read_sites
from torchdec._utils.errors import InputError, integer

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Identity:
    """A shared secret is not kept, only the key that is derived from it."""

    directory: Directory
    private_key: bytes = field(repr=False)


def lists_others() -> bool:
    """Whether the environment asks for a run with peers or sites."""
    return bool(_variable("PEERS") or _variable("SITES"))


def identity_of(
    peers: str | Sequence[str] | None = None,
    agent: int | None = None,
    secret: str | None = None,
    *,
    sites: FilePath | None = None,
    key: FilePath | None = None,
    listen: str | None = None,
) -> Identity | None:
    """None if neither peers nor sites are listed."""
    if peers is None and sites is None:
        peers, sites = _variable("PEERS"), _variable("SITES")
    if sites is not None:
        if peers is not None or agent is not None or secret is not None:
            raise InputError(
                "a sites file (TORCHDEC_SITES) takes the place of peers (TORCHDEC_PEERS), an "
                "agent's number and a secret; give one or the other"
            )
        return _with_own_key(sites, _variable("KEY") if key is None else key, listen)
    if key is not None or (peers is None and _variable("KEY")):
        raise InputError("a key (TORCHDEC_KEY) is given, but no sites file; set TORCHDEC_SITES")
    if peers is not None:
        return _with_secret(peers, agent, secret, listen)
    if agent is not None or secret is not None or _variable("AGENT"):
        raise InputError("an agent's number or a secret is given, but no peers; set TORCHDEC_PEERS=host:port,…")
    if listen is not None:
        raise InputError("an address to listen on is given, but no peers; set TORCHDEC_PEERS or TORCHDEC_SITES")
    return None


def _with_secret(peers: str | Sequence[str], agent: int | None, secret: str | None, listen: str | None) -> Identity:
    from torchdec._links import keys

    addresses = peer_addresses(peers)
    if agent is None:
        text = (_variable("AGENT") or "").strip()
        if not text.isdecimal():
            raise InputError(f"TORCHDEC_AGENT must be this agent's place in the list of peers, from 0, got {text!r}")
        agent = int(text)
    agent = integer("agent (TORCHDEC_AGENT)", agent, least=0, most=len(addresses) - 1)
    secret = _variable("SECRET") if secret is None else secret
    if not (isinstance(secret, str) and secret):
        raise InputError("peers need a secret: set TORCHDEC_SECRET to the same long, random text on every agent")
    private_key = keys.derived_from(secret)
    public_key = keys.public_part(private_key)
    sites = tuple(Site(str(k), address, public_key) for k, address in enumerate(addresses))
    return Identity(_directory(sites, agent, listen, None), private_key)


def _with_own_key(file: FilePath, key: FilePath | None, listen: str | None) -> Identity:
    from torchdec._links import keys

    if key is None:
        raise InputError("a sites file needs this site's key: set TORCHDEC_KEY to the file that torchdec-key wrote")
    path = _path("sites", file)
    sites, private_key = read_sites(path), keys.read(_path("key", key))
    public_key = keys.public_part(private_key)
    own = next((k for k, site in enumerate(sites) if site.public_key == public_key), None)
    if own is None:
        raise InputError(
            f"no line of {path} has the key in {key}; either that is an old key, or every site's "
            "file needs the line that torchdec-key printed for it"
        )
    return Identity(_directory(sites, own, listen, str(path.absolute())), private_key)


def _directory(sites: tuple[Site, ...], own: int, listen: str | None, file: str | None) -> Directory:
    listen = _variable("LISTEN") if listen is None else listen
    if listen is not None and sites[own].address is None:
        raise InputError("this site is listed as one that takes no calls, so leave out listen (TORCHDEC_LISTEN)")
    inner = None if listen is None else address_of(listen, "listen (TORCHDEC_LISTEN)")
    proxy, login = _proxy()
    return Directory(sites, own, inner, proxy, file, login)


def _proxy() -> tuple[Address | None, bytes | None]:
    """Its address, and user:password. No part of a faulty value is shown, since any may be the password."""
    if (text := _variable("PROXY")) is None:
        return None, None
    login, _, address = text.strip().removeprefix("http://").rpartition("@")
    if not re.match(r"\w+://", login):
        with contextlib.suppress(InputError):
            user, _, password = os.fsencode(login).partition(b":")
            return address_of(address.rstrip("/"), ""), unquote_to_bytes(user + b":" + password) if login else None
    raise InputError("TORCHDEC_PROXY must be host:port or http://user:password@host:port, for a plain HTTP proxy")


def _path(name: str, given: object) -> Path:
    if not isinstance(given, str | os.PathLike) or "PRIVATE KEY" in str(given):
        raise InputError(f"{name} (TORCHDEC_{name.upper()}) must be the path of a file")
    return Path(given).expanduser()


def _variable(name: str) -> str | None:
    return os.environ.get(f"TORCHDEC_{name}") or None
