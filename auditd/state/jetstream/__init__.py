"""The state in NATS JetStream, which a cluster's daemons share. docs/cluster.md has its format."""

from importlib.util import find_spec

from auditd.errors import InputError

if not (find_spec("nats") and find_spec("cryptography")):
    raise InputError("[cluster] needs an extra; install it with: pip install 'bus-auditd[cluster]'")
