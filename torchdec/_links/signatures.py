"""Adverts are passed on by other sites, so each is signed by the process that it speaks for."""

from __future__ import annotations

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from torchdec._links.frames import Advert
from torchdec._links.tls import Credentials

_OF_A_KEY, _OF_AN_ADVERT = b"torchdec key for adverts ", b"torchdec advert "  # so that no signature fits elsewhere
_KEY_BYTES, _SIGNATURE_BYTES = 32, 64


def key_for_adverts(site_key: Ed25519PrivateKey) -> tuple[bytes, bytes]:
    """A new private key, and its public part followed by the site's signature of that."""
    key = Ed25519PrivateKey.generate()
    public = key.public_key().public_bytes_raw()
    return key.private_bytes_raw(), public + site_key.sign(_OF_A_KEY + public)


def sign(advert: Advert, credentials: Credentials) -> None:
    key = Ed25519PrivateKey.from_private_bytes(credentials.advert_key)
    advert.proof = credentials.endorsement + key.sign(_content(advert))


def is_signed(advert: Advert, site_key: bytes) -> bool:
    endorsement, signature = advert.proof[:-_SIGNATURE_BYTES], advert.proof[-_SIGNATURE_BYTES:]
    public = endorsement[:_KEY_BYTES]
    try:
        Ed25519PublicKey.from_public_bytes(site_key).verify(endorsement[_KEY_BYTES:], _OF_A_KEY + public)
        Ed25519PublicKey.from_public_bytes(public).verify(signature, _content(advert))
    except (InvalidSignature, ValueError):
        return False
    return True


def _content(advert: Advert) -> bytes:
    unsigned = msgspec.structs.replace(advert, patience=float(advert.patience), proof=b"")
    return _OF_AN_ADVERT + msgspec.msgpack.encode(unsigned)
