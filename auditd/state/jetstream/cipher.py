"""Encrypts all that goes to NATS. Residues would give the fingerprint key away."""

import hashlib
import itertools
import os
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from auditd.protocol.keyfile import Credentials

FORMAT = 1
_SALT, _NONCE = 16, 12
_HEAD = 1 + _SALT + _NONCE


class Unreadable(Exception):
    """A message that this daemon cannot open."""


class Newer(Unreadable):
    """It is of a later format."""


class Cipher:
    """Each process has a key of its own, so its nonces can simply count."""

    def __init__(self, credentials: Credentials) -> None:
        # Probes have the fingerprint key too, but not the daemon's secret one.
        self._secret = hashlib.blake2s(
            credentials.key.secret("cluster") + credentials.secret
        ).digest()
        self._salt, self._nonces = os.urandom(_SALT), itertools.count()
        self._keyed = lru_cache(256)(lambda salt: AESGCM(self._derive(b"key " + salt)))

    def _derive(self, purpose: bytes) -> bytes:
        return hashlib.blake2s(purpose, key=self._secret).digest()

    def token(self, flow: str) -> str:
        """What stands for a flow in subjects."""
        return self._derive(b"flow " + flow.encode())[:12].hex()

    def seal(self, subject: str, data: bytes) -> bytes:
        nonce = next(self._nonces).to_bytes(_NONCE)
        sealed = self._keyed(self._salt).encrypt(nonce, data, subject.encode())
        return b"".join([bytes([FORMAT]), self._salt, nonce, sealed])

    def open(self, subject: str, sealed: bytes) -> bytes:
        if len(sealed) > _HEAD and sealed[0] > FORMAT:
            raise Newer(f"it has format {sealed[0]}, and this version reads up to {FORMAT}")
        salt, nonce = sealed[1 : 1 + _SALT], sealed[1 + _SALT : _HEAD]
        try:
            return self._keyed(salt).decrypt(nonce, memoryview(sealed)[_HEAD:], subject.encode())
        except (InvalidTag, ValueError):
            raise Unreadable("it was written with another key") from None
