"""The values of `[cluster]`, and what cannot work beside it."""

import re
from collections.abc import Iterator
from urllib.parse import urlsplit

from auditd.config import values
from auditd.config.model import SIGN_INS, Cluster, Settings

# NATS allows no more.
MAX_REPLICAS = 5
MAX_SERVERS = 64
FILES = (
    *("key", "password_file", "token_file", "credentials", "nkey"),
    *("tls_ca", "tls_cert", "tls_key"),
)


def servers(value: object) -> tuple[str, ...]:
    """NATS's own tools take them with commas, so this does too.

    >>> servers(["a, tls://b:4443", "nats://[::1]"])
    ('nats://a:4222', 'tls://b:4443', 'nats://[::1]:4222')
    """
    if not isinstance(value, str | list):
        raise ValueError("expected a string or a list of strings")
    found = [server for urls in values.texts(value) for server in _listed(urls)]
    if len(found) > MAX_SERVERS:
        raise ValueError(f"list at most {MAX_SERVERS} servers")
    return tuple(dict.fromkeys(found))


def _listed(urls: str) -> Iterator[str]:
    for url in map(str.strip, urls.split(",")):
        if (server := _server(url)) is not None:
            yield server
            continue
        mend = "write nats://HOST:PORT or tls://HOST"
        if "@" in urls:  # a comma may have cut a password in two, and neither part may be shown
            url = urls
            mend += ", and in a password write / ? # , [ ] as %2F %3F %23 %2C %5B %5D"
        raise ValueError(f"{shown(url)!r} is not a NATS server; {mend}")


def _server(url: str) -> str | None:
    """With its scheme and port, or None if it is no server's address."""
    try:
        parts = urlsplit(url if "://" in url else f"nats://{url}")
        port, host = parts.port, parts.hostname or ""
    except ValueError:
        return None
    sound = parts.scheme in ("nats", "tls") and port != 0 and parts.path in ("", "/")
    cut_short = "@" in parts.query + parts.fragment  # by a ? or # in its password
    if not sound or cut_short or not re.fullmatch(r"[\w.:%-]+", host, re.ASCII):
        return None
    return f"{parts.scheme}://{parts.netloc.rstrip(':')}{'' if port else ':4222'}"


def shown(url: str) -> str:
    """Without any password or token.

    >>> shown("nats://ann:secret@a:4222")
    'nats://a:4222'
    """
    return re.sub(r"(?<=://).*@|^(?!\w+://).*@", "", url)


def name(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", text := values.text(value)):
        raise ValueError(f"{value!r} cannot name a stream; use up to 64 letters, digits, - and _")
    return text


def subject(value: object) -> str:
    if not re.fullmatch(r"[^\s.*>]+(\.[^\s.*>]+)*", text := values.text(value)):
        raise ValueError(f"{value!r} is not a NATS subject; leave out wildcards and a last dot")
    return text


def secret(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("expected text in quotes")
    return value


def conflicts(settings: Settings) -> Iterator[tuple[tuple[str, ...], str]]:
    """Each setting that is at fault, and why."""
    if (cluster := settings.cluster) is None:
        return
    if settings.state_dir is not None:
        mend = "remove this key, and load a backup with `bus-auditd restore`"
        yield ("state_dir",), f"a cluster keeps its state in NATS; {mend}"
    if settings.spool is not None:
        mend = "remove this key, and run `bus-auditd agent` on the folder"
        yield ("spool",), f"a folder cannot move with its flows; {mend}"
    for flow_name, flow in settings.flows.items():
        for point_name, point in flow.points.items():
            key = "flows", flow_name, "points", point_name
            if point.bind:
                mend = "have the tap connect, or use a probe"
                yield (*key, "bind"), f"an address cannot move with its flow; {mend}"
            if point.tapped and point.socket == "pull":
                why = "an owner that is paused would go on taking its share of the copies"
                yield (*key, "socket"), f"{why}; tap a PUB, or use a probe"
            if not point.tapped and settings.probes is None:
                yield key, "has no tap; add connect, or else a [probes] table"
    if settings.probes is None and cluster.key is None:
        yield ("cluster", "key"), "is missing; name a daemon.key from `bus-auditd keygen DIR`"
    if settings.probes is not None and cluster.key not in (None, settings.probes.key):
        yield ("cluster", "key"), "the cluster uses probes.key; remove this key"
    for setting, problem in _sign_in_conflicts(cluster):
        yield ("cluster", setting), problem


def _sign_in_conflicts(cluster: Cluster) -> Iterator[tuple[str, str]]:
    ways = [way for way in SIGN_INS if getattr(cluster, way) is not None]
    if len(ways) > 1:
        yield ways[1], f"does not go with {ways[0]}; sign in one way"
    if cluster.password and cluster.password_file:
        yield "password_file", "does not go with password; drop one"
    if (cluster.user is None) != (cluster.password is None and cluster.password_file is None):
        yield "user", "goes with password or password_file; give both"
    if cluster.tls_key and not cluster.tls_cert:
        yield "tls_key", "needs tls_cert, its certificate"
