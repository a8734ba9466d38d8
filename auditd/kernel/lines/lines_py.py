"""Cutting text into records in plain Python: the specification of ``lines_c.c``."""

import io
from codecs import BOM_UTF8

from auditd.kernel import field
from auditd.kernel.residues import unpack


def records(text: bytes, exact: bool, /) -> list[bytes]:
    """Lines with their endings if `exact`. Else those that are not blank, without their endings.

    A byte-order mark goes from the start of any line, since joining and sorting files moves it.
    """
    if exact:
        return io.BytesIO(text).readlines()
    lines = (line.removeprefix(BOM_UTF8).rstrip(b"\r") for line in text.split(b"\n"))
    return [line for line in lines if line.strip(b" \t\r")]


def digest(p: int, text: bytes, exact: bool, /) -> bytes:
    """The packed residues of the records."""
    return field.Field(p, 0).digest(records(text, exact))[0]


def horner(p: int, base: int, value: int, packed: bytes, /) -> int:
    """A polynomial's value at `base`, after these residues are added as its lowest terms."""
    for x in unpack(packed):
        value = (value * base + x) % p
    return value


def newlines(text: bytes, /) -> int:
    return text.count(b"\n")
