"""From the settings to what the NATS client needs for signing in, and for TLS."""

import re
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from auditd.config import Settings
from auditd.errors import InputError
from auditd.text import read_text

_CERTIFICATE = re.compile(r"-----BEGIN [A-Z0-9 ]*CERTIFICATE-----.*?-----END [A-Z0-9 ]+-----", re.S)


def client_options(settings: Settings) -> dict[str, Any]:
    """It reads the files anew, as certificates are renewed. Raises InputError."""
    cluster = settings.cluster
    assert cluster is not None

    def read(name: str) -> str | None:
        if (path := getattr(cluster, name)) is None:
            return None
        try:
            if text := read_text(path).strip():
                return text
            raise InputError(f"{path}: is empty")
        except InputError as error:
            raise InputError(f"{settings.where('cluster', name)}: {error}") from None

    options: dict[str, Any] = {"user": cluster.user}
    options["password"] = cluster.password or read("password_file")
    options["token"] = cluster.token or read("token_file")
    for name in ("credentials", "nkey"):
        if (text := read(name)) is not None:
            options |= _signing(text, settings.where("cluster", name), jwt=name == "credentials")
    certificates = [name for name in ("tls_ca", "tls_cert", "tls_key") if read(name)]
    if certificates or any(url.startswith("tls:") for url in cluster.nats):
        options["tls"] = _tls(settings, cluster.tls_ca, cluster.tls_cert, cluster.tls_key)
    return options


def sign_in_from(url: str) -> dict[str, str]:
    """The user and password, or the token, that an address holds.

    >>> sign_in_from("nats://ann:p%40ss@a:4222")
    {'user': 'ann', 'password': 'p@ss'}
    """
    parts = urlsplit(url)
    if parts.username is None:
        return {}
    if parts.password is None:
        return {"token": unquote(parts.username)}
    return {"user": unquote(parts.username), "password": unquote(parts.password)}


def _signing(text: str, setting: str, *, jwt: bool) -> dict[str, Any]:
    import nkeys
    from nats.aio.client import RawCredentials

    lines = [line.strip() for line in text.splitlines()]
    try:
        seed = next(line for line in lines if line.startswith("SU"))
        nkeys.from_seed(bytearray(seed.encode())).sign(b"")
    except (StopIteration, ValueError, nkeys.NkeysError):
        raise InputError(f"{setting}: has no user's seed, which starts with SU") from None
    if jwt and "BEGIN NATS USER JWT" not in text:
        raise InputError(f"{setting}: has no user JWT; for a seed alone, use nkey")
    whole = RawCredentials("\n".join([*lines, ""]))
    return {"user_credentials": whole} if jwt else {"nkeys_seed_str": seed}


def _tls(settings: Settings, ca: Path | None, own: Path | None, key: Path | None) -> ssl.SSLContext:
    name = "tls_ca"
    try:
        context = ssl.create_default_context(cadata=_certificates(ca) if ca else None)
        name = "tls_cert"
        if own is not None:
            context.load_cert_chain(own, key, password="")  # it must never ask on the terminal
    except (OSError, ValueError, TypeError) as error:
        what = "certificates" if name == "tls_ca" else "a certificate and its unencrypted key"
        raise InputError(
            f"{settings.where('cluster', name)}: needs {what} in PEM: {error}"
        ) from None
    return context


def _certificates(file: Path) -> str:
    """Without the comments between them, as Python takes nothing but ASCII here."""
    if not (found := _CERTIFICATE.findall(read_text(file))):
        raise ValueError("it has no BEGIN CERTIFICATE line")
    return "\n".join(found)
