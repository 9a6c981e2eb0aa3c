"""Mutual TLS 1.3 in memory, so that it can run on a TCP connection or inside other sites' links."""

from __future__ import annotations

import ctypes
import hashlib
import math
import os
import ssl
from dataclasses import dataclass, field
from typing import Any

from torchdec._links.sites import Directory, Site

_PROTOCOL = "torchdec"  # for ALPN. Every version has it, so that another program is told apart.
_RECORD_BYTES = 2**14
_MOST_HANDSHAKE_BYTES = 2**14  # ours take about 1,000
_CLOSE_ON_EXEC = 1  # MFD_CLOEXEC
_REJECTIONS = ("UNKNOWN_CA", "BAD_CERTIFICATE", "DECRYPT_ERROR")


class Failure(Exception):
    """Why a channel has closed, or was never opened.

    Args:
        text: A sentence about the other end.
        differs: What the two ends do not agree in, if that is the cause.
        is_working: Whether the other end has proved itself and is in a running group.
    """

    def __init__(self, text: str, differs: str | None = None, is_working: bool = False) -> None:
        super().__init__(text)
        self.text, self.differs, self.is_working = text, differs, is_working


class Malformed(Failure):
    """A site that has proved itself has sent what no torchdec sends."""


@dataclass(frozen=True)
class Credentials:
    """
    Attributes:
        own, trusted: As PEM, this process's certificate with its key, and a trust anchor for each listed key.
        advert_key, endorsement: As `signatures.key_for_adverts` gives them.
    """

    own: bytes = field(repr=False)
    trusted: str
    advert_key: bytes = field(default=b"", repr=False)
    endorsement: bytes = b""


def issuer_of(site: Site) -> str:
    return hashlib.sha256(b"key " + site.public_key).hexdigest()[:32]


def subject_of(site: Site) -> str:
    """Any caller sees a certificate, so it does not spell the name out."""
    return hashlib.sha256(b"name " + site.public_key + site.name.encode()).hexdigest()[:32]


class Trust:
    """What all of a process's TLS sessions share."""

    def __init__(self, directory: Directory, credentials: Credentials) -> None:
        self.directory = directory
        self.numbers = {(issuer_of(site), subject_of(site)): k for k, site in enumerate(directory.sites)}
        self.client = _context(ssl.PROTOCOL_TLS_CLIENT, credentials)
        self.server = _context(ssl.PROTOCOL_TLS_SERVER, credentials)
        self.server.num_tickets = 0  # so every session checks the certificates


class Tls:
    """One session. Whatever goes wrong in it raises `Failure`.

    Attributes:
        site: The number of the other end, once it has proved that.
        records_used: How many it has encrypted or decrypted.
    """

    def __init__(self, trust: Trust, is_caller: bool, host: str | None = None) -> None:
        self._trust, self._is_caller = trust, is_caller
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        context = trust.client if is_caller else trust.server
        self._session = context.wrap_bio(self._incoming, self._outgoing, not is_caller, host)
        self._handshake_bytes = self.records_used = 0
        self.site: int | None = None

    def shake_hands(self, records: bytes) -> bool:
        """Returns whether that is done, after which the other end is to be identified."""
        room = _MOST_HANDSHAKE_BYTES - self._handshake_bytes
        self.feed(records[:room])
        try:
            self._session.do_handshake()
        except ssl.SSLWantReadError:
            self._handshake_bytes += len(records)
            if self._handshake_bytes > _MOST_HANDSHAKE_BYTES:
                raise Failure("it sent too much before proving itself") from None
            return False
        except ssl.SSLError as error:
            raise self._failure(error) from None
        self.feed(records[room:])
        return True

    def feed(self, records: bytes) -> None:
        self._incoming.write(records)

    def decrypt(self) -> bytes:
        """The next record of those that were fed. Empty if none is whole."""
        if not self._incoming.pending:
            return b""
        try:
            plain = self._session.read(_RECORD_BYTES)
        except ssl.SSLWantReadError:
            return b""
        except ssl.SSLError as error:
            raise self._failure(error) from None
        if not plain:
            raise Failure("it closed the connection")
        self.records_used += 1
        return plain

    def unread(self) -> bytes:
        """Take back what was fed after the last record that was decrypted."""
        return self._incoming.read()

    def encrypt(self, plain: bytes) -> bytes:
        self.records_used += math.ceil(len(plain) / _RECORD_BYTES)
        try:
            self._session.write(plain)
        except ssl.SSLError as error:
            raise self._failure(error) from None
        return self._outgoing.read()

    def records(self) -> bytes:
        """What TLS itself has to send: its handshake, or an alert."""
        return self._outgoing.read()

    def identify(self) -> None:
        try:
            certificate: Any = self._session.getpeercert()
        except (ValueError, ssl.SSLError):
            raise Failure("its certificate is malformed") from None
        issuer, subject = (str((certificate.get(part) or [[[0, 0]]])[0][0][1]) for part in ("issuer", "subject"))
        directory, numbers = self._trust.directory, self._trust.numbers
        if (issuer, subject) in numbers:
            self.site = numbers[issuer, subject]
            return
        owners = [number for names, number in numbers.items() if names[0] == issuer]
        if directory.file and owners:
            text = f"it has the key of {directory.name_of(owners[0])} under another name"
            raise Failure(text, directory.key_name)
        raise Failure(f"it has another {directory.list_name}", directory.list_name)

    def _failure(self, error: ssl.SSLError) -> Failure:
        directory, reason = self._trust.directory, getattr(error, "reason", None) or "no reason"
        is_untrusted = isinstance(error, ssl.SSLCertVerificationError)
        if is_untrusted and self._is_caller and self._session.selected_alpn_protocol() != _PROTOCOL:
            return Failure("another program answers there, or a firewall intercepts TLS")
        if is_untrusted or reason.endswith(_REJECTIONS):
            if not directory.file:
                return Failure("it has another secret", directory.key_name)
            text = "its key is not in the sites file" if is_untrusted else "its sites file lacks this site's key"
            return Failure(text, directory.key_name)
        detail = reason.lower().replace("_", " ")
        is_proved = self.site is not None
        return Failure(f"TLS broke off ({detail})" if is_proved else f"it is not torchdec (TLS: {detail})")


def _context(protocol: ssl._SSLMethod, credentials: Credentials) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a site is known by its key
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols([_PROTOCOL])
    context.load_verify_locations(cadata=credentials.trusted)
    with open(_file_in_memory(), "wb", buffering=0) as file:  # ssl wants a path, and a key is to touch no disk
        file.write(credentials.own)
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context


def _file_in_memory() -> int:
    """From the C library, since conda-forge's Python has no `os.memfd_create`."""
    descriptor: int = ctypes.CDLL(None, use_errno=True).memfd_create(b"credentials", _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor
