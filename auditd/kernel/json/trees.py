"""Values as trees of pairs. With ``json_py.py``, this is the specification of ``json_c.c``."""

import math
from collections.abc import Iterable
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


def _digits(value: int) -> str:
    try:
        return int.__repr__(value)
    except ValueError:  # it refuses over 4,300 digits
        # Not at the top: in Python 3.12, a second interpreter that imports it can crash.
        from decimal import Decimal

        return str(Decimal(value))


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
        return self.utf8(text.encode("utf-8", "surrogatepass"))

    def utf8(self, text: bytes | bytearray) -> Node:
        return self._residue([b"text", text]), 0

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

    def array(self, items: Iterable[Node]) -> Node:
        return self._container("[]", items)

    def mapping(self, names_and_values: list[Node]) -> Node:
        """Names and values come in turn. Of two members with one name, the last counts."""
        members = dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
        return self.sorted_mapping(sorted(members.items()))

    def sorted_mapping(self, members: Iterable[tuple[Node, Node]]) -> Node:
        return self._container("{}", chain.from_iterable(members))

    def _container(self, brackets: str, nodes: Iterable[Node]) -> Node:
        run = Run(self)
        for node in nodes:
            run.append(node)
        return run.close(brackets)

    def leaf(self, value: object) -> Node:
        if value is None or isinstance(value, bool):
            return self.symbol({None: "null", True: "true", False: "false"}[value])
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, int):
            return self.number(_digits(value))
        if isinstance(value, float):
            literal = float.__repr__(value)
            return self.number(literal) if math.isfinite(value) else self.symbol(literal)
        if isinstance(value, bytes | bytearray | memoryview):
            return self._residue(value), 0
        raise TypeError(f"cannot fingerprint a value of type {type(value).__name__}")


class Run:
    """The items of a container. Pairing neighbours keeps the height, and so the error bound,
    logarithmic. They are paired as they come, so n items leave one whole tree for each bit of n.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._trees: list[Node] = []
        self._count = 0

    def append(self, node: Node) -> None:
        self._count = count = self._count + 1
        while count % 2 == 0:
            node, count = self._builder.pair(self._trees.pop(), node), count // 2
        self._trees.append(node)

    def close(self, brackets: str) -> Node:
        build = self._builder
        if not self._trees:
            return build.symbol(brackets)
        node = self._trees.pop()
        while self._trees:
            node = build.pair(self._trees.pop(), node)
        # An opening bracket is never a value, so it tells a container from a run of items.
        return build.pair(build.symbol(brackets[0]), node)
