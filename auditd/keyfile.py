"""Key files, for programs that make or read them."""

from auditd.protocol.keyfile import Credentials, generate, read_credentials, read_key

__all__ = ["Credentials", "generate", "read_credentials", "read_key"]
