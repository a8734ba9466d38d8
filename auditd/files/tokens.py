"""Tokens: a summary and the seed of its key, as one word. docs/files.md gives the format."""

import base64
import hashlib
import os
import re
import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from auditd.errors import InputError
from auditd.files.source import FORMATS, Format
from auditd.files.summary import Summary
from auditd.fingerprint import Fingerprint, Key
from auditd.fingerprint.primes import is_prime
from auditd.kernel.residues import RESIDUE_BYTES, pack

VERSION = 1
_SEED_BYTES = 16
_CHECK_BYTES = 4
# The format, the seed and the fingerprint. An ordered token's sequence follows them.
_FIELDS = struct.Struct(f"<B{_SEED_BYTES}s32s")
_SHAPE = re.compile(r"fp([0-9]{1,4})_([A-Za-z0-9_-]*)")


def seed_for(shared: Key | None) -> bytes:
    """A fresh seed, or the shared key's. A token thus gives away nothing of the daemon's key."""
    return shared.secret("files")[:_SEED_BYTES] if shared else os.urandom(_SEED_BYTES)


# Finding a prime takes milliseconds, and the tokens of a merge all have one seed.
@lru_cache(maxsize=1)
def key_from(seed: bytes) -> Key:
    draws = (
        int.from_bytes(hashlib.blake2s(n.to_bytes(8, "little"), key=seed).digest(), "little")
        for n in count()
    )
    p = next(filter(is_prime, (draw % 2**126 | 2**126 | 1 for draw in draws)))
    return Key(p, next(draws) % p)


def _check(body: bytes) -> bytes:
    # A mistyped token would otherwise be reported as a mismatch of the files.
    return hashlib.blake2s(body).digest()[:_CHECK_BYTES]


class Token(NamedTuple):
    seed: bytes
    format: Format
    ordered: bool
    summary: Summary

    def __repr__(self) -> str:
        return "<Token>"

    def write(self) -> str:
        fingerprint = self.summary.fingerprint.to_bytes()
        body = _FIELDS.pack(FORMATS.index(self.format), self.seed, fingerprint)
        if self.ordered:
            body += pack([self.summary.sequence])
        return f"fp{VERSION}_{base64.urlsafe_b64encode(body + _check(body)).decode().rstrip('=')}"


def read_token(text: str, name: str = "the token", shared: Key | None = None) -> Token:
    """A token, made with the `shared` key if one is given. Errors never quote it."""
    shape = _SHAPE.fullmatch(text.strip())
    if not shape:
        raise InputError(f"{name} is not a token; `bus-auditd fingerprint FILE` makes one")
    if int(shape[1]) != VERSION:
        raise InputError(f"{name} has format version {shape[1]}; upgrade bus-auditd to read it")
    try:
        token = _unpack(base64.urlsafe_b64decode(shape[2] + "=="))
    except ValueError:
        raise InputError(f"{name} is damaged or cut short; copy it again") from None
    if shared and token.seed != seed_for(shared):
        raise InputError(f"{name} was made with a different key from that of --key")
    return token


def _unpack(data: bytes) -> Token:
    body, check = data[:-_CHECK_BYTES], data[-_CHECK_BYTES:]
    if check != _check(body) or len(body) - _FIELDS.size not in (0, RESIDUE_BYTES):
        raise ValueError("wrong check or length")
    format_index, seed, fingerprint = _FIELDS.unpack_from(body)
    key = key_from(seed)
    summary = Summary(key)
    summary.fingerprint = Fingerprint.from_bytes(key, fingerprint)
    summary.sequence = int.from_bytes(body[_FIELDS.size :], "little")
    if format_index >= len(FORMATS) or summary.fingerprint.count < 0 or summary.sequence >= key.p:
        raise ValueError("a field is out of range")
    return Token(seed, FORMATS[format_index], len(body) > _FIELDS.size, summary)


def merge(tokens: Sequence[Token]) -> Token:
    """The token of all their records. Ordered ones are joined in the order given."""
    first = tokens[0]
    whole = Summary(key_from(first.seed))
    for number, token in enumerate(tokens, 1):
        if token.seed != first.seed:
            raise InputError(
                f"tokens 1 and {number} have different keys; make them all with one --key FILE"
            )
        if token.format != first.format:
            raise InputError(
                f"token 1 has format {first.format}, and token {number} {token.format}"
            )
        if token.ordered != first.ordered:
            raise InputError(f"only one of tokens 1 and {number} was made with --ordered")
        try:
            whole.join(token.summary)
        except OverflowError as error:
            raise InputError(f"token {number} is one too many: {error}") from None
    return first._replace(summary=whole)
