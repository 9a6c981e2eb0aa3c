"""The commands torchdec-key, torchdec-relay and torchdec-check."""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import secrets
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from torchdec._links import keys
from torchdec._links.check import Check
from torchdec._links.helper import end_on_error
from torchdec._links.identity import Identity, identity_of
from torchdec._links.router import Router
from torchdec._links.sites import Site, checked_name, listed_address
from torchdec._utils.errors import InputError, number
from torchdec._utils.version import __version__

R = TypeVar("R", bound=Router)

_PATIENCE = 2.0  # a link has the larger of its two ends'


def key() -> None:
    """Write the private key NAME.key, and print this site's public line for the sites file."""
    parser = _parser(key.__doc__)
    parser.add_argument("name", help="of this site, as logs and results will show it")
    parser.add_argument("--address", metavar="HOST:PORT", help="where it takes calls; default: nowhere")
    parser.add_argument("--relay", action="store_true", help="it holds no data, and only passes bytes on")
    given = parser.parse_args()
    with _reported():
        name = checked_name(given.name)
        path = Path(f"{name}.key")
        address = None if given.address is None else listed_address(given.address, "--address")
        try:
            private_key, done = keys.create(path), f"wrote {path}"
        except FileExistsError:
            private_key, done = keys.read(path), f"kept {path}, which was there (move it away for a new key)"
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        role = f"takes calls at {address}" if address else "takes no calls, as no --address is given"
        print(f"{done}. It stays on this host. The public line of a site that {role}:", file=sys.stderr)
        print(Site(name, address, keys.public_part(private_key), given.relay).line())


def relay() -> None:
    """Pass encrypted bytes on between the sites in TORCHDEC_SITES, as the one with TORCHDEC_KEY."""
    _parser(relay.__doc__).parse_args()
    with _reported():
        identity = _identity()
        directory = identity.directory
        if not directory.sites[directory.own].is_relay:
            raise InputError(
                f"{directory.name_of(directory.own)} is listed as an agent; a relay needs a line of "
                "its own in a sites file, from torchdec-key NAME --address HOST:PORT --relay"
            )
        asyncio.run(_serve(identity))


def check() -> None:
    """Show who reaches whom, by which way and how fast. Run it at all sites, with a run's variables."""
    parser = _parser(check.__doc__)
    parser.add_argument("--wait", type=float, default=120, metavar="SECONDS", help="for the other sites; default: 120")
    given = parser.parse_args()
    with _reported():
        seconds = number("--wait", given.wait, least=0)
        sys.exit(0 if asyncio.run(_router(Check, _identity()).run(seconds)) else 1)


class _RelayOnly(Router):
    _linked: frozenset[int] = frozenset()

    def note(self, text: str, is_warning: bool) -> None:
        with contextlib.suppress(OSError):  # a full disk must not stop it
            print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)

    def on_routes(self) -> None:
        linked = frozenset(link.site for link in self.links())
        for site in sorted(linked ^ self._linked):
            self.note(f"{self.directory.name_of(site)} {'is linked' if site in linked else 'has gone'}", False)
        self._linked = linked


async def _serve(identity: Identity) -> None:
    loop, stopped = asyncio.get_running_loop(), asyncio.Event()
    loop.set_exception_handler(end_on_error)
    loop.add_signal_handler(signal.SIGTERM, stopped.set)
    router = _router(_RelayOnly, identity)
    await router.start()
    router.note(router.whereabouts, False)
    await stopped.wait()


def _router(kind: type[R], identity: Identity) -> R:
    credentials = keys.credentials(identity.directory, identity.private_key)
    return kind(identity.directory, credentials, secrets.randbits(62) + 1, _PATIENCE)


def _identity() -> Identity:
    if sys.platform != "linux":
        raise InputError(f"links between sites work on Linux only, and this is {sys.platform}")
    identity = identity_of()
    if identity is None:
        raise InputError("set TORCHDEC_SITES and TORCHDEC_KEY, or TORCHDEC_PEERS, TORCHDEC_AGENT and TORCHDEC_SECRET")
    return identity


def _parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchdec {__version__}")
    return parser


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
