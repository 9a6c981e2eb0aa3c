"""Ed25519 keys, their files, and the certificates that TLS wants around them.

A site's key signs one certificate for each process, whose own key is new. So the site's key never
leaves the process that read it. No certificate expires, so the sites' clocks do not matter.
"""

from __future__ import annotations

import hashlib
import os
import shlex
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from torchdec._links.signatures import key_for_adverts
from torchdec._links.sites import Directory
from torchdec._links.tls import Credentials, issuer_of, subject_of
from torchdec._utils.errors import InputError

_STRETCHING_ROUNDS = 100_000  # so a guess at the secret takes some tens of milliseconds
_MOST_FILE_BYTES = 2**14


def derived_from(secret: str) -> bytes:
    return hashlib.pbkdf2_hmac("sha256", os.fsencode(secret), b"torchdec links", _STRETCHING_ROUNDS)


def public_part(private_key: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(private_key).public_key().public_bytes_raw()


def create(path: Path) -> bytes:
    """Write a new private key, in PKCS #8 and for its owner alone. A file is never overwritten."""
    key = Ed25519PrivateKey.generate()
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        try:
            if _is_open_to_others(os.fstat(file.fileno()).st_mode):
                raise InputError(
                    f"other users could read a key in {path.absolute().parent}, whose file system ignores "
                    "permissions, as WSL's /mnt/c does; run this in another folder, such as your home"
                )
            file.write(_pem_of(key))
            file.flush()
            os.fsync(file.fileno())
        except (OSError, InputError):
            path.unlink()
            raise
    return key.private_bytes_raw()


def read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content, mode = file.read(_MOST_FILE_BYTES), os.fstat(file.fileno()).st_mode
        key = serialization.load_pem_private_key(content, password=None)
    except OSError as error:
        raise InputError(f"cannot read the key {path} (TORCHDEC_KEY): {error.strerror}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path} (TORCHDEC_KEY) is not a key that torchdec-key wrote")
    if _is_open_to_others(mode):
        raise InputError(
            f"other users have access to the key {path}; run: chmod 600 {shlex.quote(str(path))}. Where the "
            "file system ignores that, as WSL's /mnt/c does, first move the key to another, such as that of your home"
        )
    return key.private_bytes_raw()


def credentials(directory: Directory, private_key: bytes) -> Credentials:
    own, site = Ed25519PrivateKey.generate(), directory.sites[directory.own]
    issuers = {issuer_of(each): each.public_key for each in directory.sites}
    # Only the public key of a trust anchor counts, not who has signed it. With a path length of
    # 0, no site can make an intermediate certificate that bears another's name.
    anchors = [
        _draft(name, "torchdec", Ed25519PublicKey.from_public_bytes(public_key))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(own, None)
        for name, public_key in issuers.items()
    ]
    signer = Ed25519PrivateKey.from_private_bytes(private_key)
    leaf = _draft(subject_of(site), issuer_of(site), own.public_key()).sign(signer, None)
    trusted = b"".join(anchor.public_bytes(Encoding.PEM) for anchor in anchors)
    return Credentials(leaf.public_bytes(Encoding.PEM) + _pem_of(own), trusted.decode(), *key_for_adverts(signer))


def _is_open_to_others(mode: int) -> bool:
    return os.name == "posix" and bool(mode & 0o077)


def _draft(subject: str, issuer: str, public_key: Ed25519PublicKey) -> x509.CertificateBuilder:
    names = (x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, each)]) for each in (issuer, subject))
    validity = datetime(1970, 1, 2), datetime(9999, 12, 31)
    return x509.CertificateBuilder(*names, public_key, x509.random_serial_number(), *validity)  # type: ignore[arg-type,call-arg]


def _pem_of(key: Ed25519PrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
