"""Writes fixtures/ with the released code. `make fixtures` runs it inside the installed release."""

import contextlib
import itertools
import json
import pickle
import shutil
import tempfile
import textwrap
import tomllib
from pathlib import Path

import auditd
from auditd import Fingerprint, config
from auditd.config.model import Http
from auditd.keyfile import read_key
from tests.harness import World, cli
from tests.release import names, python_names
from tests.release.stored import FIXTURES
from tests.release.write_state import write_state

# Each format reads these differently, and they are valid in all three.
SHARDS = ['{"id": 1, "item": "th\u00e9"}\r\n{"id": 2.0}\n\n', '[3, null]\n{"id": 2.0}\n']

SETTINGS = r"""# Every released setting, and every word that one may be set to.
interval = "250ms"
state_dir = "state"
retention = "30d"

[http]
listen = "127.0.0.1:9478"

[probes]
bind = "tcp://127.0.0.1:7400"
key = "keys/daemon.key"
timeout = "2m"

[flows.tapped]
deadline = "5s"
id = "json:order.id"
preview = 80
max_named = 10
max_tracked = 1_000
max_message = "1MiB"
duplicates = "allow"
canonical = "json"

[flows.tapped.points.sent]
connect = ["tcp://127.0.0.1:5556", "127.0.0.1:5557", "tcp://[::1]:5558"]
socket = "sub"
capture = true
topics = ["orders", "refunds"]

[flows.tapped.points.received]
after = "sent"
bind = "ipc://@received"
socket = "pull"
sources = 2
frames = "1:"
queue = 1_000

[flows.ordered]
deadline = 5
id = "frame:1"
duplicates = "fault"
canonical = "bytes"
ordered = true
points = { sent = {}, received = {} }

[flows.windowed]
deadline = "1h"
id = 'regex:id=(\d+)'
windowed = true
points = { sent = {}, received = {} }
"""


def output(*arguments):
    result = cli(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def write_json(name, value):
    (FIXTURES / name).write_text(json.dumps(value, indent=2) + "\n")


def write_tokens(world):
    files = [world.folder / f"shard-{n}" for n in range(len(SHARDS))]
    for file, shard in zip(files, SHARDS, strict=True):
        file.write_bytes(shard.encode())
    tokens = []
    for format, ordered in itertools.product(("lines", "jsonl", "raw"), (False, True)):
        command = "fingerprint", "--format", format, *["--ordered"] * ordered
        whole = output(*command, *files)
        first = output(*command, "--key", FIXTURES / "keys/probe.key", files[0])
        tokens.append(dict(format=format, ordered=ordered, whole=whole, first_shard=first))
    write_json("tokens.json", {"shards": SHARDS, "tokens": tokens})


def write_pickles():
    key = read_key(FIXTURES / "keys/probe.key")
    fingerprint = Fingerprint(key, [b"a", b"b", b"b", [b"two", b"frames"]])
    fingerprint.remove(b"never added")
    (FIXTURES / "key.pickle").write_bytes(pickle.dumps(key))
    (FIXTURES / "fingerprint.pickle").write_bytes(pickle.dumps(fingerprint))
    packed = fingerprint.to_bytes().hex()
    write_json("fingerprint.json", {"bytes": packed, "tag": fingerprint.tag()})


def write_settings():
    top = tomllib.loads(SETTINGS)
    flows = top["flows"].values()
    for model, tables in [
        (config.Settings, [top]),
        (Http, [top["http"]]),
        (config.Probes, [top["probes"]]),
        (config.Flow, flows),
        (config.Point, [point for flow in flows for point in flow["points"].values()]),
    ]:
        assert set(model.__struct_fields__) - {"file"} == set().union(*tables)
    (FIXTURES / "settings.toml").write_text(SETTINGS)
    output("check-config", FIXTURES / "settings.toml")


def write_names(world):
    # Only the Python twins have signatures, and only what both kernels offer is public.
    twins, compiled = python_names.under("python"), python_names.under("")
    python = {name: signature for name, signature in twins.items() if name in compiled}
    assert python.keys() >= set(python_names.DOCUMENTED)
    assert python_names.UNKNOWN not in python.values()
    sections = {"python": python, "commands": names.commands(), **names.of_a_daemon(world)}
    lines = ["# The released names, written by `make fixtures`. Settings are in settings.toml."]
    for section, entries in sections.items():
        lines += ["", f"[{section}]"]
        for name, value in sorted(entries.items()):
            text = json.dumps(value if isinstance(value, str) else sorted(value))
            if isinstance(value, set) and len(name + text) > 95:
                # Only the spaces between items may become line ends.
                items = " ".join(
                    json.dumps(item).replace(" ", "\0") + "," for item in sorted(value)
                )
                rows = textwrap.wrap(items, 96, break_on_hyphens=False)
                text = "[\n" + "".join(f"    {row}\n" for row in rows).replace("\0", " ") + "]"
            lines.append(f'"{name}" = {text}')
    (FIXTURES / "names.toml").write_text("\n".join(lines) + "\n")


def main():
    site = Path(auditd.__file__).parent.parent
    assert site == Path.cwd() and (site / "COMMIT").exists(), "run this with `make fixtures`"
    shutil.rmtree(FIXTURES, ignore_errors=True)
    output("keygen", FIXTURES / "keys")
    write_pickles()
    write_settings()
    for write in (write_tokens, write_state, write_names):
        with tempfile.TemporaryDirectory() as name, contextlib.closing(World(Path(name))) as world:
            shutil.copytree(FIXTURES / "keys", world.folder / "keys")
            write(world)


if __name__ == "__main__":
    main()
