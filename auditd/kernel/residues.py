"""Residues in the packed form that batches use."""

from collections.abc import Iterable

RESIDUE_BYTES = 16


def pack(residues: Iterable[int]) -> bytes:
    return b"".join([x.to_bytes(RESIDUE_BYTES, "little") for x in residues])


def unpack(packed: bytes) -> list[int]:
    """The inverse of `pack`."""
    return [int.from_bytes(residue, "little") for residue in split(packed)]


def split(packed: bytes) -> list[bytes]:
    """Packed residues one by one, each still packed."""
    return [packed[at : at + RESIDUE_BYTES] for at in range(0, len(packed), RESIDUE_BYTES)]
