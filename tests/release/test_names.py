"""No released name is gone, and every released call still binds. New names are welcome."""

import inspect
import logging
import shutil
import tomllib
from pathlib import Path

import pytest

from auditd import Probe, config
from tests.harness import cli
from tests.release import names, python_names
from tests.release.releases import RELEASES, SECOND

RELEASED = {each: tomllib.loads((each.fixtures / "names.toml").read_text()) for each in RELEASES}
# For a test that gathers today's names once, holds them to all releases, and needs any key files.
once = pytest.mark.parametrize("release", [SECOND], ids=[""])


def gone(section, today):
    return [
        f"{release.name} {section}: {name}"
        for release, released in RELEASED.items()
        for name in names.gone(released[section], today)
    ]


def binds(released, today):
    """Whether each argument of every released call reaches the parameter that it did."""
    old, new = (inspect.signature(eval(f"lambda {t[1:-1]}: 0")) for t in (released, today))
    everything = list(old.parameters.values())
    for given in (everything, [p for p in everything if p.default is p.empty]):
        only = [p.name for p in given if p.kind is p.POSITIONAL_ONLY]
        either = [p.name for p in given if p.kind is p.POSITIONAL_OR_KEYWORD]
        for positional in (only, only + either):
            keywords = {p.name: p.name for p in given if p.name not in positional}
            try:
                bound = new.bind(*positional, **keywords).arguments
            except TypeError:
                return False
            if any(bound.get(name) != name for name in either):
                return False
    return True


@pytest.mark.parametrize(
    ("today", "expected"),
    [
        ("(z, /, b, c=..., e=..., *, d=..., f=...)", True),
        ("(a, b=..., c=..., d=...)", True),
        ("(a, /, x, c=..., *, d=...)", False),
        ("(a, /, b, e=..., c=..., *, d=...)", False),
        ("(a, /, b, c, *, d=...)", False),
        ("(a, /, b, *, c=..., d=...)", False),
        ("(a, b, /, c=..., *, d=...)", False),
        ("(a, /, b, c=...)", False),
        ("(a, /, b, c=..., *, d=..., e)", False),
    ],
)
def test_which_changes_keep_a_call_binding(today, expected):
    assert binds("(a, /, b, c=..., *, d=...)", today) == expected


@pytest.mark.parametrize("kernel", ["python", ""], ids=["python", "default"])
def test_python(release, kernel):
    today, released = python_names.under(kernel), RELEASED[release]["python"]
    assert not released.keys() - today.keys()
    # A C method that declares no parameters is held to them through its twin.
    changed = {
        name: (was, now)
        for name, was in released.items()
        if was and ((now := today[name]) != python_names.UNKNOWN or kernel == "python")
        if now in (python_names.PRESENT, python_names.UNKNOWN) or not binds(was, now)
    }
    assert not changed


@once
def test_the_probes_logger(world, keys, caplog):
    probe = Probe(world.endpoint(), "f", "sent", keys / "probe.key")
    probe.close(0)
    probe.record(b"too late")
    assert ("auditd.probe", logging.WARNING) in [entry[:2] for entry in caplog.record_tuples]


def test_commands_and_flags():
    assert not gone("commands", names.commands())


def test_settings(world, release, keys):
    result = cli("check-config", shutil.copy(release.fixtures / "settings.toml", world.folder))
    assert result.returncode == 0, result.stderr
    # These name files of secrets, which `check-config` would want to read.
    for file in release.fixtures.glob("settings-*.toml"):
        assert config.load(Path(shutil.copy(file, world.folder))).cluster
    # That means something only while a setting that is not known is refused.
    text = (release.fixtures / "settings.toml").read_text()
    unknown = world.write(text.replace("queue", "no_such"))
    assert cli("check-config", unknown).returncode == 2


@once
def test_log_fields_metrics_and_routes(world, keys):
    today = names.of_a_daemon(world)
    assert not [name for part in ("log", "metrics", "routes") for name in gone(part, today[part])]
