"""Key files: the fingerprint key, and one half each of a CURVE pairing."""

import hashlib
import os
import tomllib
from pathlib import Path
from typing import Literal, NamedTuple

from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.text import read_text

FORMAT = 1

Role = Literal["daemon", "probe"]
_CHECKED = ("role", "p", "r", "secret", "public", "peer")


class Credentials(NamedTuple):
    """One key file. The CURVE keys are in Z85; `peer` is the other role's public key."""

    key: Key
    secret: bytes
    public: bytes
    peer: bytes

    def __repr__(self) -> str:
        return "<Credentials>"


def generate(folder: Path) -> list[Path]:
    """Write daemon.key and probe.key, for their owner's eyes only."""
    import zmq

    key = Key.generate()
    pairs = {role: zmq.curve_keypair() for role in ("daemon", "probe")}
    written: list[Path] = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for role, other in (("daemon", "probe"), ("probe", "daemon")):
            public, secret = pairs[role]
            values = [role, f"{key.p:x}", f"{key.r:x}"]
            values += [z85.decode() for z85 in (secret, public, pairs[other][0])]
            path = folder / f"{role}.key"
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                written.append(path)
                file.write(f"# A bus-auditd key. Keep it secret.\nformat = {FORMAT}\n")
                for name, value in zip(_CHECKED, values, strict=True):
                    file.write(f'{name} = "{value}"\n')
                file.write(f'check = "{_check(values)}"\n')
    except OSError as error:
        for path in written:  # half a pair is of no use
            path.unlink()
        if isinstance(error, FileExistsError):
            raise InputError(f"{error.filename}: exists, and is never overwritten") from None
        raise InputError(f"{folder}: cannot write keys: {error.strerror}") from None
    return written


def read_credentials(path: str | os.PathLike[str], role: Role | None = None) -> Credentials:
    """A key file, which must be for `role` if one is given."""
    try:
        fields = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError:  # its message may quote a secret
        fields = {}
    version = fields.get("format")
    if type(version) is not int:
        raise InputError(f"{path}: is not a key file; make one with `bus-auditd keygen DIR`")
    if version != FORMAT:
        raise InputError(f"{path}: has key format {version}; upgrade bus-auditd to read it")
    values = [str(fields.get(name)) for name in _CHECKED]
    if fields.get("check") != _check(values):
        raise InputError(f"{path}: is damaged or was edited; copy it again from the original")
    found, p, r, *curve = values
    if role not in (None, found):
        raise InputError(f"{path}: is the {found}'s key; the {role} needs {role}.key")
    return Credentials(Key(int(p, 16), int(r, 16)), *(z85.encode() for z85 in curve))


def read_key(path: str | os.PathLike[str]) -> Key:
    """The fingerprint key of either file."""
    return read_credentials(path).key


def _check(values: list[str]) -> str:
    # A mistyped r is still a valid key, and would make every message look lost.
    return hashlib.sha256(" ".join(values).encode()).hexdigest()[:16]
