"""Residues of JSON messages that follow what they say, not how it is written."""

from collections.abc import Sequence
from functools import lru_cache

from auditd.fingerprint.key import Key, hash_secret
from auditd.kernel import json
from auditd.kernel.frames import Message
from auditd.kernel.residues import split

__all__ = ["MAX_BYTES", "MAX_DEPTH", "json_digest", "json_reader"]

MAX_BYTES, MAX_DEPTH = json.MAX_BYTES, json.MAX_DEPTH


# A reader's tables cost as much as a few dozen messages, and a process has few keys.
@lru_cache(maxsize=16)
def json_reader(key: Key) -> json.Reader:
    return json.Reader(key.p, hash_secret(key, "pair"))


def json_digest(key: Key, messages: Sequence[Message]) -> tuple[bytes, bytes]:
    """Like `Key.digest`, with each message's last frame read as JSON.

    The residue is that of a pair: the earlier frames as bytes, and the value. A message keeps its
    plain residue if that frame is not JSON in UTF-8, or is past `MAX_DEPTH` or `MAX_BYTES`.

    >>> key = Key.generate()
    >>> residues, sizes = json_digest(key, [b'{"a": 1.0, "b": "x"}', b'{"b":"\\\\u0078","a":1}'])
    >>> residues[:16] == residues[16:]
    True
    >>> json_digest(key, [b"{oops"]) == key.digest([b"{oops"])
    True
    """
    plain, sizes = key.digest(messages)
    residues = split(plain)
    read, no_envelope = json_reader(key).read, key.residue([])
    for index, message in enumerate(messages):
        envelope = no_envelope
        if isinstance(message, list | tuple):
            if not message:
                continue
            envelope, message = key.residue(message[:-1]), message[-1]
        if not isinstance(message, bytes):
            message = message.encode() if isinstance(message, str) else bytes(message)  # type: ignore[arg-type]
        residues[index] = read(message, envelope) or residues[index]
    return b"".join(residues), sizes
