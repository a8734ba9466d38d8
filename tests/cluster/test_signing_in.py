"""Signing in to NATS, and TLS."""

import datetime
import ipaddress
import re
import ssl
import subprocess
from urllib.parse import quote

import nkeys
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from auditd import config
from auditd.config.cluster import servers
from auditd.errors import InputError
from auditd.state.jetstream.connection import Connection, patiently
from auditd.state.jetstream.streams import Streams
from tests.cluster.rig import Cluster, flows
from tests.tools import need

TLS = "cert_file: server.pem, key_file: server.key"
TRUST = 'tls_ca = "server.pem"'


def certificate(folder, name):
    """It signs itself, so it is its own authority."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    signed = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}.pem").write_bytes(signed.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(secret)


def test_credentials_and_tls(world):
    for name in ("server", "client"):
        certificate(world.folder, name)
    seed = nkeys.encode_seed(bytes(range(32)), nkeys.PREFIX_BYTE_USER)
    public = nkeys.from_seed(bytearray(seed)).public_key.decode()
    # As an editor on Windows saves them.
    (world.folder / "password").write_text("open sesame\r\n", encoding="utf-16")
    (world.folder / "seed").write_bytes(seed + b"\r\n")
    rights = """permissions: {subscribe: ["bus-auditd.audit.>", "_INBOX.>"],
        publish: ["$JS.API.>", "$KV.bus-auditd-audit.>", "bus-auditd.audit.>"]}"""
    server = f"""tls {{cert_file: server.pem, key_file: server.key
        ca_file: client.pem, verify: true}}
        authorization {{users: [{{user: ann, password: "open sesame", {rights}}}
        {{nkey: {public}}}]}}"""
    own = 'tls_cert = "client.pem"\ntls_key = "client.key"\n'
    tls, ann = f'{own}tls_ca = "server.pem"\n', 'user = "ann"\npassword_file = "password"'
    cluster = Cluster(world, flows("f", "g"), nats=server, more=tls + ann)
    cluster.launch(0), cluster.launch(1, more=f'{tls}nkey = "seed"')
    wrong = {
        "Authorization Violation": cluster.launch(2, more=f'{tls}user = "ann"\npassword = "guess"'),
        "certificate verify failed": cluster.launch(3, more=own + ann),
        "cluster.tls_ca: needs certificates": cluster.launch(4, more='tls_ca = "seed"'),
    }
    for error, daemon in wrong.items():
        assert daemon.end() == 2 and error in daemon.errors and "guess" not in daemon.errors
    cluster.await_balance()
    cluster.pair("f", [0]), cluster.pair("g", [0])
    assert cluster.command("acknowledge").returncode == 0


async def use(cluster, more=None):
    """Connect with a daemon's settings, and make the streams."""
    settings = config.load(cluster.file(0, more=more))
    connection = Connection(settings, settings.credentials())
    async with connection.running():
        await patiently(lambda: Streams(connection).create(60))


def test_a_server_that_wants_the_handshake_first(world):
    certificate(world.folder, "server")
    server = f"tls {{{TLS}, handshake_first: true}}"
    cluster = Cluster(world, flows("f"), nats=server, more=TRUST).start(0)
    cluster.pair()
    assert cluster.command("acknowledge").returncode == 0

    # The server goes back to the usual order, and the daemon follows it.
    cluster.nats.kill(0)
    file = world.folder / "nats-0.conf"
    file.write_text(file.read_text().replace("first: true", "first: false"))
    cluster.nats.start(0)
    cluster.pair()


async def test_an_authority_from_openssls_defaults_with_a_comment(world, monkeypatch):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (world.folder / "names").write_text("subjectAltName=IP:127.0.0.1")
    for words in (
        f"req -x509 {key} -keyout ca.key -out ca.pem -subj /CN=ca",
        f"req {key} -keyout server.key -out server.csr -subj /CN=nats",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -extfile names -out server.pem",
    ):
        command = [need("openssl", "openssl"), *words.split()]
        subprocess.run(command, cwd=world.folder, check=True, capture_output=True)
    authority = world.folder / "ca.pem"
    authority.write_text(f"# F\u0151tan\u00fas\u00edtv\u00e1ny\n{authority.read_text()}", "utf-8")

    def as_from_python_3_13(*arguments, usual=ssl.create_default_context, **options):
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    cluster = Cluster(world, flows("f"), nats=f"tls {{{TLS}}}")
    await use(cluster, 'tls_ca = "ca.pem"')
    monkeypatch.setenv("SSL_CERT_FILE", str(authority))  # as one of the system's own
    await use(cluster)


@pytest.mark.parametrize(
    ("server", "more", "host", "mend"),
    [
        (f"tls {{{TLS}}}", "", "127.0.0.1", "set cluster.tls_ca"),
        (f"tls {{{TLS}, handshake_first: true}}", "", "127.0.0.1", "set cluster.tls_ca"),
        (f"tls {{{TLS}}}", TRUST, "localhost", "a name that the server's certificate lists"),
        (f"tls {{{TLS}, verify: true}}", TRUST, "127.0.0.1", "check tls_cert"),
        ("", TRUST, "127.0.0.1", "does not offer TLS"),
    ],
)
async def test_tls_that_cannot_work_gives_the_mend(world, server, more, host, mend):
    certificate(world.folder, "server")
    cluster = Cluster(world, flows("f"), nats=server)
    cluster.nats.urls = [f"nats://{host}:{cluster.nats.ports[0]}"]
    with pytest.raises(InputError, match=re.escape(mend)):
        await use(cluster, more)


@pytest.mark.parametrize("user", ["ann", None])
async def test_a_password_or_token_in_an_address_is_percent_decoded(world, user):
    secret = "p@ss/w:o,r#d 100%"
    way = f'user: {user}, password: "{secret}"' if user else f'token: "{secret}"'
    cluster = Cluster(world, flows("f"), nats=f"authorization {{{way}}}")
    sign_in = (f"{user}:" if user else "") + quote(secret, safe="")
    cluster.nats.urls = [f"nats://{sign_in}@127.0.0.1:{cluster.nats.ports[0]}"]
    await use(cluster)


@pytest.mark.parametrize("scheme", ["", "nats://"])
@pytest.mark.parametrize("password", ["sec/ret", "sec,ret", "12#secret", "sec?ret"])
def test_a_password_that_needs_encoding_gives_the_mend_and_is_not_shown(scheme, password):
    with pytest.raises(ValueError, match="%2F") as raised:
        servers(f"{scheme}ann:{password}@a")
    assert "sec" not in str(raised.value) and "ret" not in str(raised.value)
