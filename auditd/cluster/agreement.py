"""The settings that all daemons must share, as digests that say which part differs."""

import hashlib
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from auditd.config import Flow, Point, Settings

_FLOW = "flows."
_MAX_NAMED = 5


def _plain(value: object) -> Any:
    """Without defaults, so that a release with a new setting agrees with the one before."""
    if isinstance(value, Flow | Point):
        usual: Struct = Flow({}) if isinstance(value, Flow) else Point()
        fields = msgspec.structs.asdict(value).items()
        return {name: _plain(it) for name, it in fields if it != getattr(usual, name)}
    if isinstance(value, dict):
        return {name: _plain(it) for name, it in value.items()}
    return "a file" if isinstance(value, Path) else value  # each machine has its own


def digest(value: object) -> str:
    packed = msgspec.msgpack.encode(_plain(value), order="sorted")
    return hashlib.blake2s(packed, digest_size=8).hexdigest()


def parts(settings: Settings) -> dict[str, str]:
    assert settings.cluster is not None
    shared: dict[str, object] = {"interval": settings.interval, "retention": settings.retention}
    shared |= {"probes.timeout": settings.timeout, "cluster.replicas": settings.cluster.replicas}
    shared |= {_FLOW + name: flow for name, flow in settings.flows.items()}
    return {name: digest(value) for name, value in shared.items()}


def flow_names(parts: dict[str, str]) -> list[str]:
    return [name.removeprefix(_FLOW) for name in parts if name.startswith(_FLOW)]


def difference(own: dict[str, str], other: dict[str, str]) -> str:
    """
    >>> difference({"interval": "1", "flows.a": "2"}, {"interval": "1", "flows.b": "2"})
    'flows.a, flows.b'
    """
    names = sorted(name for name in own.keys() | other if own.get(name) != other.get(name))
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more


class Shared:
    """Settings, with their digests."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.parts = settings, parts(settings)
        self.digest = digest(self.parts)
