"""Values as trees of pairs. With ``json_py.py``, this is the specification of ``json_c.c``."""

import math
from decimal import Decimal
from functools import lru_cache
from itertools import chain

from auditd.kernel import field
from auditd.kernel.siphash import siphash

# A fingerprint's value, and the height of its tree of pairs. A string has height 0.
Node = tuple[int, int]


def pair(p: int, secret: int, left: Node, right: Node) -> Node:
    """a·left + b·right + c, where each height has its own random a, b and c.

    With one a and b throughout, ((w, x), (y, z)) would equal ((w, y), (x, z)), as ab = ba. Heights
    fall along a path, so here each path has its own monomial, and each tree its own polynomial.
    """
    height = max(left[1], right[1]) + 1
    a, b, c = _weights(secret, height)
    return (a * left[0] + b * right[0] + c) % p, height


# Room for every height of ordinary data, under a few keys at once.
@lru_cache(maxsize=4096)
def _weights(secret: int, height: int) -> tuple[int, ...]:
    return tuple(siphash(secret, 3 * height + n) for n in range(3))


class Builder:
    """Makes the nodes of a value. A leaf is the residue of two frames: its kind and its content."""

    def __init__(self, numbers: field.Field, p: int, secret: int) -> None:
        self._residue = numbers.residue
        self._p = p
        self._secret = secret

    def pair(self, left: Node, right: Node) -> Node:
        return pair(self._p, self._secret, left, right)

    def symbol(self, name: str) -> Node:
        return self._residue([b"symbol", name]), 0

    def text(self, text: str) -> Node:
        return self._residue([b"text", text.encode("utf-8", "surrogatepass")]), 0

    def number(self, literal: str) -> Node:
        """A JSON number. An integer is exact, and any other is the double that a parser reads."""
        if not literal.lstrip("-").isdigit() and math.isfinite(double := float(literal)):
            literal = repr(double)
        mantissa, _, exponent = literal.lower().lstrip("-").partition("e")
        whole, _, fraction = mantissa.partition(".")
        digits = (whole + fraction).rstrip("0")
        scale = int(exponent or 0) + len(whole) - len(digits)
        sign = "-" if literal.startswith("-") else ""
        return self._residue(
            [b"number", f"{sign}{digits.lstrip('0')}e{scale}" if digits else ""]
        ), 0

    def array(self, items: list[Node]) -> Node:
        return self._container("[]", items)

    def mapping(self, names_and_values: list[Node]) -> Node:
        """Names and values come in turn. Of two members with one name, the last counts."""
        members = dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
        return self._container("{}", list(chain.from_iterable(sorted(members.items()))))

    def _container(self, brackets: str, nodes: list[Node]) -> Node:
        if not nodes:
            return self.symbol(brackets)
        # Pairing neighbours keeps the height, and so the error bound, logarithmic.
        while len(nodes) > 1:
            nodes = [*map(self.pair, nodes[::2], nodes[1::2]), *nodes[len(nodes) // 2 * 2 :]]
        # An opening bracket is never a value, so it tells a container from a run of items.
        return self.pair(self.symbol(brackets[0]), nodes[0])

    def leaf(self, value: object) -> Node:
        if value is None or isinstance(value, bool):
            return self.symbol({None: "null", True: "true", False: "false"}[value])
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, int):
            return self.number(str(Decimal(value)))  # str(value) refuses over 4,300 digits
        if isinstance(value, float):
            literal = float.__repr__(value)
            return self.number(literal) if math.isfinite(value) else self.symbol(literal)
        if isinstance(value, bytes | bytearray | memoryview):
            return self._residue(value), 0
        raise TypeError(f"cannot fingerprint a value of type {type(value).__name__}")
