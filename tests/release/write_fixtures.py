"""Has a release write those of its fixtures that are missing. None is ever written again.

`make fixtures` runs this inside each release, so `auditd` and `tests.harness` are the release's.
"""

import contextlib
import importlib
import itertools
import json
import pickle
import shutil
import tempfile
import textwrap
import tomllib
from functools import partial
from pathlib import Path

import auditd
from auditd import Fingerprint, config
from auditd.keyfile import read_key
from tests.harness import World, cli
from tests.release import names, python_names
from tests.release.write_state import HIDE_THE_HOST, write_state

own = importlib.import_module(f"tests.release.{Path.cwd().name}.write")
FIXTURES = Path(own.__file__).resolve().with_name("fixtures")

# Each format reads these differently, and they are valid in all three.
SHARDS = ['{"id": 1, "item": "th\u00e9"}\r\n{"id": 2.0}\n\n', '[3, null]\n{"id": 2.0}\n']


def output(*arguments):
    result = cli(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def write_json(file, value):
    file.write_text(json.dumps(value, indent=2) + "\n")


def write_tokens(world, json_file):
    files = [world.folder / f"shard-{n}" for n in range(len(SHARDS))]
    for file, shard in zip(files, SHARDS, strict=True):
        file.write_bytes(shard.encode())
    tokens = []
    for format, ordered in itertools.product(("lines", "jsonl", "raw"), (False, True)):
        command = "fingerprint", "--format", format, *["--ordered"] * ordered
        whole = output(*command, *files)
        first = output(*command, "--key", FIXTURES / "keys/probe.key", files[0])
        tokens.append(dict(format=format, ordered=ordered, whole=whole, first_shard=first))
    write_json(json_file, {"shards": SHARDS, "tokens": tokens})


def write_pickles(_, file):
    key = read_key(FIXTURES / "keys/probe.key")
    fingerprint = Fingerprint(key, [b"a", b"b", b"b", [b"two", b"frames"]])
    fingerprint.remove(b"never added")
    file.write_bytes(pickle.dumps(key))
    (FIXTURES / "fingerprint.pickle").write_bytes(pickle.dumps(fingerprint))
    packed = fingerprint.to_bytes().hex()
    write_json(FIXTURES / "fingerprint.json", {"bytes": packed, "tag": fingerprint.tag()})


def write_settings(_, file):
    """There may be several files, as some settings exclude each other."""
    tops = [tomllib.loads(text) for text in own.SETTINGS.values()]
    flows = [flow for top in tops for flow in top["flows"].values()]
    tables = {
        model: [top.get(name, {}) if name else top for top in tops]
        for name, model in own.TABLES.items()
    }
    tables[config.Flow] = flows
    tables[config.Point] = [point for flow in flows for point in flow["points"].values()]
    for model, found in tables.items():
        assert set(model.__struct_fields__) - {"file"} == set().union(*found), model
    for name, text in own.SETTINGS.items():
        file.with_name(name).write_text(text)
        config.load(file.with_name(name))
    output("check-config", file)


def write_names(world, file):
    # Only the Python twins have signatures, and only what both kernels offer is public.
    twins, compiled = python_names.under("python"), python_names.under("")
    python = {name: signature for name, signature in twins.items() if name in compiled}
    assert python.keys() >= set(python_names.DOCUMENTED)
    assert python_names.UNKNOWN not in python.values()
    sections = {"python": python, "commands": names.commands(), **names.of_a_daemon(world)}
    write_sections(file, sections)


def write_sections(file, sections):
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
    file.write_text("\n".join(lines) + "\n")


def main():
    assert Path(auditd.__file__).parent.parent == Path.cwd(), "run this with `make fixtures`"
    exec(HIDE_THE_HOST, {})
    if not (FIXTURES / "keys").exists():
        output("keygen", FIXTURES / "keys")
    writers = {
        "key.pickle": write_pickles,
        "tokens.json": write_tokens,
        "settings.toml": write_settings,
        "state.db.gz": partial(write_state, check=own.check_state),
        "names.toml": write_names,
    }
    for name, gather in own.MORE_NAMES.items():
        writers[name] = lambda world, file, gather=gather: write_sections(file, gather(world))
    for name, write in (own.WRITERS | writers).items():
        if (FIXTURES / name).exists():
            continue
        with tempfile.TemporaryDirectory() as path, contextlib.closing(World(Path(path))) as world:
            shutil.copytree(FIXTURES / "keys", world.folder / "keys")
            write(world, FIXTURES / name)
        print("Wrote", FIXTURES / name)


if __name__ == "__main__":
    main()
