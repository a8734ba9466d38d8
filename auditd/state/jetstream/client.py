"""The NATS client, with what it lacks, and its errors in words that name the cause and the mend."""

import logging
import os
import ssl
from typing import Any

import nats.aio.client
import nats.errors
import nats.protocol.parser

# The client starts TLS in a way that makes asyncio warn whenever a server hangs up.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received" not in str(record.msg))

# OpenSSL's codes for a certificate that is sound, but for another host name or address.
_OTHER_HOST = 62, 64
# And for one whose authority is not known.
_UNKNOWN_AUTHORITY = 2, 18, 19, 20, 21
_OWN_CERTIFICATE = "it asks for a client certificate that it trusts; check tls_cert and tls_key"


class Client(nats.aio.client.Client):
    greeted = False  # the server has sent its first INFO
    last_said = ""  # the server's last error
    _wants_certificate = False

    async def _process_err(self, err_msg: str) -> None:
        """The parser hands an error over in lower case, but a subject in it must keep its own."""
        as_sent = nats.protocol.parser.ERR_RE.match(self._ps.buf)
        self.last_said = as_sent[1].decode(errors="replace").strip("'") if as_sent else err_msg
        await super()._process_err(err_msg)

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        """An account's own `max_payload` comes in a later INFO, which the client would ignore."""
        self.greeted = True
        self._wants_certificate |= bool(info.get("tls_verify"))
        self._max_payload = info.get("max_payload", self._max_payload)
        await super()._process_info(info, initial_connection)

    @property
    def ssl_context(self) -> ssl.SSLContext:
        """It accepts the certificates that NATS's own tools accept, on every version of Python.

        From 3.13 on, Python refuses an authority that does not list its key's uses, as one from
        `openssl req -x509` does not. Before that, it refuses a `tls_ca` that is not a root.
        """
        context = super().ssl_context
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    def explain(self, error: Exception) -> str:
        """Why this client could not connect, or has lost its connection."""
        hung_up = isinstance(error, ssl.SSLError | ConnectionError) or "empty" in str(error)
        if isinstance(error, ssl.SSLCertVerificationError):
            return _explain_certificate(error)
        if isinstance(error, nats.errors.SecureConnWantedError):
            return "it does not offer TLS; turn that on there, or drop tls:// and the tls_ keys"
        if hung_up and self._wants_certificate and not self.is_closed:
            return f"{cause(error)}; {_OWN_CERTIFICATE}"
        return cause(error)


def _explain_certificate(error: ssl.SSLCertVerificationError) -> str:
    said = f"certificate verify failed: {error.verify_message.rstrip('.')}"
    if error.verify_code in _OTHER_HOST:
        return f"{said}; in cluster.nats, use a name that the server's certificate lists"
    if error.verify_code in _UNKNOWN_AUTHORITY:
        return f"{said}; set cluster.tls_ca to the authority that signed the server's certificate"
    return said


def is_refusal(error: Exception) -> bool:
    """Whether only other settings can help."""
    certain = ssl.SSLError, nats.errors.SecureConnWantedError, nats.errors.AuthorizationError
    return isinstance(error, certain) or "authorization violation" in str(error).lower()


def is_plain_greeting(error: Exception) -> bool:
    """Whether a TLS handshake failed because the server spoke first, in plain text."""
    reasons = "WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG"
    return isinstance(error, ssl.SSLError) and error.reason in reasons


def cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if (
        isinstance(error, OSError)
        and not isinstance(error, ssl.SSLError)
        and (error.errno or 0) > 0
    ):
        return os.strerror(error.errno or 0)
    return str(error).removeprefix("nats: ").strip("'") or type(error).__name__
