"""Fingerprints of nested values, as trees of pairs."""

from collections.abc import Iterator, Mapping

from auditd.fingerprint.key import Key, hash_secret
from auditd.fingerprint.string import ValueFingerprint
from auditd.kernel.json.trees import Builder, Node

_CONTAINERS = (list, tuple, Mapping)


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
