"""The residue of a JSON text in plain Python: the specification of ``json_c.c``.

It keeps its own stack. The standard parser recurses, so whether it could read a text would depend
on how deep its caller is, and two probes could disagree about one message.
"""

import heapq
import json
import re
import struct
from collections.abc import Iterator
from itertools import groupby, starmap
from operator import itemgetter

from auditd.kernel import field
from auditd.kernel.json.trees import Builder, Node, Run
from auditd.kernel.residues import pack

# Arrays and objects inside each other. Common parsers stop at 64 to 1,000, and the C kernel's
# recursion must fit a small thread's stack.
MAX_DEPTH = 128
# An object's members are held to be sorted, which can take seven times the size of their text.
MAX_BYTES = 64 * 1024 * 1024
# Past this many, an object's members are packed, to a seventh of their size in a dict.
_MANY_MEMBERS = 4096
_MEMBER = struct.Struct("<16s16sI")

# An exponent has at most 15 digits, so that sums with it fit a machine word.
_TOKEN = re.compile(
    rb"""[ \t\r\n]*+(?:
        (?P<text>"(?:[^"\\]++|\\.)*+")
      | (?P<number>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][+-]?[0-9]{1,15})?)
      | (?P<symbol>true|false|null)
      | (?P<non_finite>NaN|-?Infinity)
      | (?P<mark>[][{}:,]|\Z))""",
    re.VERBOSE,
)
# Up to 64 kB of a string, cut within no character, escape or pair of surrogates.
_PIECE = re.compile(
    rb"(?:[^\\]{1,256}[\x80-\xbf]{0,3}|\\u[dD][89abAB]..(?:\\u[dD][c-fC-F]..)|\\u....|\\.){1,256}+",
    re.DOTALL,
)


def _unescaped(literal: bytes) -> bytearray:
    """A string's UTF-8. It goes by pieces, as a `str` can take four times the size."""
    text = bytearray()
    for piece in _PIECE.finditer(literal, 1, len(literal) - 1):
        text += json.loads(f'"{piece[0].decode()}"').encode("utf-8", "surrogatepass")
    return text


class _Members:
    """The names and values of an object, which come in turn."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._name: Node | None = None
        self._latest: dict[Node, Node] = {}
        self._packed: list[bytes] = []  # earlier members, in sorted parts

    def append(self, node: Node) -> None:
        if self._name is None:
            self._name = node
            return
        self._latest[self._name], self._name = node, None
        if len(self._latest) >= _MANY_MEMBERS:
            self._pack()

    def _pack(self) -> None:
        members = sorted(self._latest.items())
        rows = ((name.to_bytes(16), x.to_bytes(16), height) for (name, _), (x, height) in members)
        self._packed.append(b"".join(starmap(_MEMBER.pack, rows)))
        self._latest.clear()

    def _sorted(self) -> Iterator[tuple[Node, Node]]:
        if not self._packed:
            yield from sorted(self._latest.items())
            return
        self._pack()
        # The merge is stable, so the first of each name is from the latest part.
        rows = heapq.merge(*map(_MEMBER.iter_unpack, reversed(self._packed)), key=itemgetter(0))
        for _, namesakes in groupby(rows, itemgetter(0)):
            name, value, height = next(namesakes)
            yield (int.from_bytes(name), 0), (int.from_bytes(value), height)

    def close(self, brackets: str) -> Node:
        return self._builder.sorted_mapping(self._sorted())


class Reader:
    def __init__(self, p: int, secret: int, /) -> None:
        self._builder = Builder(field.Field(p, 0), p, secret)

    def read(self, data: bytes, envelope: int, non_finite: bool = False, /) -> bytes | None:
        """The packed residue of the pair (envelope, value), or None unless `data` is JSON.

        With `non_finite`, NaN, Infinity and -Infinity are values too.
        """
        if len(data) > MAX_BYTES:
            return None
        try:
            node = self._parse(data, non_finite)
        except ValueError:
            return None
        return pack([self._builder.pair((envelope, 0), node)[0]])

    def _parse(self, text: bytes, non_finite: bool) -> Node:
        build = self._builder
        outer: list[tuple[bytes, Run | _Members, int]] = []
        nodes: Run | _Members = Run(build)
        closer = b""  # the mark that ends the present container; the whole text ends with none
        after_value = False
        at = count = 0
        while match := _TOKEN.match(text, at):
            at, kind = match.end(), match.lastgroup
            token = match[kind or 0]
            between_members = closer == b"}" and count % 2 == 0
            in_member = closer == b"}" and not between_members
            if closer and token == closer and not in_member and (after_value or not count):
                node = nodes.close("{}" if closer == b"}" else "[]")
                closer, nodes, count = outer.pop()
            elif after_value:
                if token != (b":" if in_member else b","):
                    break
                after_value = False
                continue
            elif kind == "text":
                node = build.utf8(_unescaped(token))
            elif between_members:
                break
            elif kind == "number":
                node = build.number(token.decode())
            elif kind == "symbol":
                node = build.symbol(token.decode())
            elif kind == "non_finite" and non_finite:
                node = build.leaf(float(token))
            elif token in (b"[", b"{") and len(outer) < MAX_DEPTH:
                outer.append((closer, nodes, count))
                closer, count = b"]" if token == b"[" else b"}", 0
                nodes = Run(build) if token == b"[" else _Members(build)
                continue
            else:
                break
            if not closer:
                if (end := _TOKEN.match(text, at)) and end["mark"] == b"":
                    return node
                break
            nodes.append(node)
            after_value, count = True, count + 1
        raise ValueError("not JSON")
