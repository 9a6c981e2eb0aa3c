"""Who takes part in a run and where each takes calls: the list of peers, and the sites file."""

from __future__ import annotations

import base64
import contextlib
import hashlib
import ipaddress
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchdec._utils.errors import InputError

NO_CALLS = "-"
_KEY_FORMAT = "key1:"  # an Ed25519 public key in URL-safe base64; it versions the whole line
_KEY = re.compile(_KEY_FORMAT + r"[\w-]{43}", re.ASCII)  # of 32 bytes
_NAME = re.compile(r"\w[\w.-]{0,62}")
_HOST = re.compile(r"[\w.:%-]+")
_MOST_FILE_BYTES = 2**22
# Mail programs and word processors make dashes of a hyphen, and add marks that do not show.
_DASHES, _INVISIBLE = re.compile("[\u2010-\u2015\u2212]"), re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060]")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """As written. What a name resolves to may differ between hosts."""
        ip = as_ip(self.host)
        return ip.is_loopback if ip else self.host.lower() == "localhost"


@dataclass(frozen=True)
class Site:
    """An agent or a relay. With a shared secret, its name is its number and all have one key."""

    name: str
    address: Address | None
    public_key: bytes
    is_relay: bool = False

    def line(self) -> str:
        key = _KEY_FORMAT + base64.urlsafe_b64encode(self.public_key).decode().rstrip("=")
        line = f"{self.name} {self.address or NO_CALLS} {key}"
        return f"{line} relay" if self.is_relay else line


@dataclass(frozen=True)
class Directory:
    """All sites, as one of them sees them. The agents come first, so each has its own number.

    Attributes:
        own: The number of this site.
        listen: Where it listens, if not at its listed address.
        file: The sites file; None with peers and a shared secret.
        proxy_login: user:password
    """

    sites: tuple[Site, ...]
    own: int
    listen: Address | None = None
    proxy: Address | None = None
    file: str | None = None
    proxy_login: bytes | None = field(default=None, repr=False)

    @property
    def agents(self) -> int:
        return sum(not site.is_relay for site in self.sites)

    @property
    def others(self) -> list[int]:
        return [number for number in range(len(self.sites)) if number != self.own]

    @property
    def is_on_loopback(self) -> bool:
        """Whether all agents are plainly on this host, and share one secret."""
        is_direct = not (self.listen or self.proxy or self.file)
        return is_direct and all(site.address and site.address.is_loopback for site in self.sites)

    @property
    def list_name(self) -> str:
        return "sites file (TORCHDEC_SITES)" if self.file else "list of peers (TORCHDEC_PEERS)"

    @property
    def key_name(self) -> str:
        return "key or sites file (TORCHDEC_SITES)" if self.file else "secret (TORCHDEC_SECRET)"

    def name_of(self, number: int) -> str:
        site = self.sites[number]
        return f"{'relay' if site.is_relay else 'site' if self.file else 'agent'} {site.name}"

    def digest(self) -> bytes:
        """Without the addresses, since a site may have one inside a network and one outside."""
        listing = [(site.name, site.public_key, site.is_relay) for site in self.sites]
        return hashlib.sha256(ascii(listing).encode()).digest()


def as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host)
    return None


def address_of(text: object, what: str, advice: str = "") -> Address:
    host, _, port = str(text).strip().rpartition(":")
    host = host.strip("[]")
    with contextlib.suppress(ValueError):  # which a name with an empty or long label raises too
        is_host = _HOST.fullmatch(host) and (":" not in host or as_ip(host))
        if is_host and port.isdecimal() and 0 < int(port) < 2**16:
            return Address(host.encode("idna").decode(), int(port))
    shown = "…@" + str(text).rpartition("@")[2] if "@" in str(text) else text  # without a password
    raise InputError(f"{what} must be host:port, got {shown!r}{advice}")


def listed_address(text: object, what: str) -> Address | None:
    if str(text).strip() == NO_CALLS:
        return None
    address = address_of(text, what, f"; IPv6 is [address]:port, and {NO_CALLS} is a site that takes no calls")
    if (ip := as_ip(address.host)) and ip.is_unspecified:
        raise InputError(
            f"{address} stands for every interface; list the address that the others can reach, "
            "and give this one as TORCHDEC_LISTEN"
        )
    return address


def checked_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    if not _NAME.fullmatch(name):
        raise InputError(f"a site's name is up to 63 letters, digits, '.', '-' and '_', got {name[:70]!r}")
    return name


def peer_addresses(peers: str | Sequence[str]) -> list[Address | None]:
    entries = peers.split(",") if isinstance(peers, str) else peers
    if not (isinstance(entries, Sequence) and entries):
        raise InputError(f"peers must list host:port for each agent, got {peers!r}")
    addresses = [listed_address(entry, "each of the peers (TORCHDEC_PEERS)") for entry in entries]
    for k, address in enumerate(addresses):
        if address and address in addresses[:k]:
            raise InputError(f"{address} stands twice among the peers (TORCHDEC_PEERS); each agent needs its own")
    if len(addresses) > 1 and not any(addresses):
        raise InputError(
            "none of the peers (TORCHDEC_PEERS) takes calls; list an address for one, or use a "
            "sites file (TORCHDEC_SITES) with a relay, which must not have the agents' secret"
        )
    return addresses


def read_sites(path: Path) -> tuple[Site, ...]:
    """The agents in the order of their lines, and then the relays."""
    sites: list[Site] = []
    for number, words in _lines_of(path):
        try:
            sites.append(_site_of(words, sites))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if all(site.is_relay for site in sites):
        raise InputError(f"{path} lists no agent; it takes the lines that torchdec-key prints")
    if len(sites) > 1 and not any(site.address for site in sites):
        raise InputError(f"no site in {path} takes calls; give one an address, or add a relay")
    return tuple(sorted(sites, key=lambda site: site.is_relay))


def listed_keys(path: Path) -> set[bytes]:
    """Whatever else is wrong with the file."""
    return {_key_of(word) for _, words in _lines_of(path) for word in words if _KEY.fullmatch(word)}


def _lines_of(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each that has any. A byte-order mark begins a file that was joined on."""
    text = _INVISIBLE.sub("", _DASHES.sub("-", _text_of(path)))
    for number, line in enumerate(text.splitlines(), start=1):
        for part in line.partition("#")[0].split("\ufeff"):
            if words := part.split():
                yield number, words


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_FILE_BYTES + 1)
        if len(content) > _MOST_FILE_BYTES:
            raise InputError(f"{path} (TORCHDEC_SITES) has more than {_MOST_FILE_BYTES:,} bytes, so is no sites file")
        is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell's > writes
        text = content.decode("utf-16" if is_wide else "utf-8")
    except OSError as error:
        raise InputError(f"cannot read the sites file {path} (TORCHDEC_SITES): {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"the sites file {path} is not UTF-8 text") from None
    if "PRIVATE KEY" in text:
        raise InputError(f"{path} holds a private key; the sites file takes the lines that torchdec-key prints")
    return text


def _site_of(words: list[str], earlier: list[Site]) -> Site:
    if len(words) < 3 or words[3:] not in ([], ["relay"]):
        raise InputError(f"expected a name, host:port or {NO_CALLS}, a key, and perhaps the word relay")
    name, address = checked_name(words[0]), listed_address(words[1], "the address")
    site = Site(name, address, _key_of(words[2]), is_relay=len(words) > 3)
    for other in earlier:
        if other.name.casefold() == name.casefold():
            raise InputError(f"the name {name} stands twice")
        if other.public_key == site.public_key:
            raise InputError(f"{name} has the key of {other.name}; each site needs its own")
        if address and other.address == address:
            raise InputError(f"{name} has the address of {other.name}; each site needs its own")
    return site


def _key_of(word: str) -> bytes:
    if re.match(r"key\d+:", word) and not word.startswith(_KEY_FORMAT):
        raise InputError("the key is in the format of a later torchdec; upgrade this one")
    if not _KEY.fullmatch(word):
        raise InputError("the key is damaged; copy the whole line that torchdec-key printed")
    return base64.urlsafe_b64decode(word.removeprefix(_KEY_FORMAT) + "=")
