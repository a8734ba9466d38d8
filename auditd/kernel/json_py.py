"""The residue of a JSON text in plain Python: the specification of ``json_c.c``.

It keeps its own stack. The standard parser recurses, so whether it could read a text would depend
on how deep its caller is, and two probes could disagree about one message.
"""

import json
import re

from auditd.kernel import field
from auditd.kernel.residues import pack
from auditd.kernel.trees import Builder, Node

# Arrays and objects inside each other. Common parsers stop at 64 to 1,000, and the C kernel's
# recursion must fit a small thread's stack.
MAX_DEPTH = 128
# Reading a text can take 16 times its size in memory.
MAX_BYTES = 64 * 1024 * 1024

# An exponent has at most 15 digits, so that sums with it fit a machine word.
_TOKEN = re.compile(
    r"""[ \t\r\n]*+(?:
        (?P<text>"(?:[^"\\]++|\\.)*+")
      | (?P<number>-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][+-]?[0-9]{1,15})?)
      | (?P<symbol>true|false|null)
      | (?P<mark>[][{}:,]|\Z))""",
    re.VERBOSE,
)


class Reader:
    def __init__(self, p: int, secret: int, /) -> None:
        self._builder = Builder(field.Field(p, 0), p, secret)

    def read(self, data: bytes, envelope: int, /) -> bytes | None:
        """The packed residue of the pair (envelope, value), or None unless `data` is JSON."""
        if len(data) > MAX_BYTES:
            return None
        try:
            node = self._parse(data.decode())
        except ValueError:
            return None
        return pack([self._builder.pair((envelope, 0), node)[0]])

    def _parse(self, text: str) -> Node:
        build = self._builder
        outer: list[tuple[str, list[Node]]] = []
        nodes: list[Node] = []
        closer = ""  # the mark that ends the present container; the whole text ends with none
        after_value = False
        at = 0
        while match := _TOKEN.match(text, at):
            at, kind = match.end(), match.lastgroup
            token = match[kind or 0]
            between_members = closer == "}" and len(nodes) % 2 == 0
            in_member = closer == "}" and not between_members
            if token == closer and not in_member and (after_value or (closer and not nodes)):
                if not closer:
                    return nodes[0]
                node = build.mapping(nodes) if closer == "}" else build.array(nodes)
                closer, nodes = outer.pop()
            elif after_value:
                if not closer or token != (":" if in_member else ","):
                    break
                after_value = False
                continue
            elif kind == "text":
                node = build.text(json.loads(token))
            elif between_members:
                break
            elif kind == "number":
                node = build.number(token)
            elif kind == "symbol":
                node = build.symbol(token)
            elif token in ("[", "{") and len(outer) < MAX_DEPTH:
                outer.append((closer, nodes))
                closer, nodes = "]" if token == "[" else "}", []
                continue
            else:
                break
            nodes.append(node)
            after_value = True
        raise ValueError("not JSON")
