"""Fingerprints of nested values, as trees of pairs."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import chain

from auditd.fingerprint._field import Field
from auditd.fingerprint.key import Key
from auditd.fingerprint.siphash import hash_secret
from auditd.fingerprint.string import Node, ValueFingerprint, pair

_CONTAINERS = (list, tuple, Mapping)


class Builder:
    """Makes the nodes of a value. A leaf is the residue of two frames: its kind and its content."""

    def __init__(self, field: Field, p: int, secret: int) -> None:
        self._residue = field.residue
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


def _children(container: object) -> Iterator[object]:
    if isinstance(container, list | tuple):
        yield from container
    elif isinstance(container, Mapping):
        for name, value in container.items():
            if isinstance(name, _CONTAINERS):
                raise TypeError(f"a mapping's keys are single values, not {type(name).__name__}")
            yield from (name, value)


def fingerprint_value(key: Key, value: object) -> ValueFingerprint:
    """The fingerprint of None, a bool, a number, a str, bytes, or lists and mappings of those.

    A part that is shared is visited once, and nesting has no limit. A tuple counts as a list.

    >>> key = Key.generate()
    >>> fingerprint_value(key, {"a": 1, "b": []}) == fingerprint_value(key, {"b": [], "a": 1.0})
    True
    >>> len({fingerprint_value(key, value) for value in (1, "1", b"1", True, [1], [[1]])})
    6
    """
    builder = Builder(key.field, key.p, hash_secret(key, "pair"))
    # By id, with the object itself so that its id is not used again. None marks an open container.
    seen: dict[int, tuple[object, Node | None]] = {}
    root: list[Node] = []
    stack: list[tuple[object, Iterator[object], list[Node]]] = [(None, iter([value]), root)]
    while not root:
        container, children, nodes = stack[-1]
        for child in children:
            if id(child) not in seen:
                if isinstance(child, _CONTAINERS):
                    seen[id(child)] = child, None
                    stack.append((child, _children(child), []))
                    break
                seen[id(child)] = child, builder.leaf(child)
            if (node := seen[id(child)][1]) is None:
                raise ValueError("the value contains itself")
            nodes.append(node)
        else:
            if nodes is not root:
                stack.pop()
                node = (builder.mapping if isinstance(container, Mapping) else builder.array)(nodes)
                seen[id(container)] = container, node
                stack[-1][2].append(node)
    return ValueFingerprint(key, root[0])
