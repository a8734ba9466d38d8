"""The installed package, away from the checkout, and the demo."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.harness import numbered, send
from tests.programs.rig import PRELUDE

ROOT = Path(__file__).parent.parent
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]


def run(*words, cwd=None, **environment):
    words = [*map(str, words)]
    return subprocess.run(words, check=True, cwd=cwd, env=os.environ | environment, timeout=100)


def pip(*words, **environment):
    run(sys.executable, "-m", "pip", words[0], *OFFLINE, *words[1:], **environment)


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    litter = shutil.ignore_patterns("*.so", "__pycache__")
    for folder in ("auditd", "producers"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=litter)
    for file in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / file, copy)
    return copy


def audit_with(world, site):
    """The kernel that the installed command used, to find a loss."""
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()
    flags = "--sent", a, "--received", b, "--interval", "100ms", "--deadline", "1s"
    environment = os.environ | {"PYTHONPATH": str(site), "BUS_AUDITD_KERNEL": ""}
    daemon = world.run(*flags, command=[site / "bin/bus-auditd"], cwd=site.parent, env=environment)
    daemon.ready()
    send(sent_tap, numbered(3))
    send(received_tap, numbered(2))
    assert daemon.settled(3, 2)["lost"] == 1
    return daemon.lines[0]["kernel"]


def watch_with(site):
    code = (
        PRELUDE + "send(push := make('PUSH', connect=(pull := make('PULL', TCP))), 1); pull.recv()"
    )
    words, environment = (
        [site / "bin/bus-auditd", "watch", sys.executable, "-c", code],
        {"PYTHONPATH": str(site)},
    )
    return subprocess.run(
        words, capture_output=True, text=True, cwd=site.parent, env=os.environ | environment
    )


@pytest.mark.full
def test_from_a_wheel(world, source, tmp_path):
    pip("wheel", "--wheel-dir", tmp_path, source, CFLAGS="-O0")
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"auditd"}
    assert any(name.endswith(".html") for name in names)
    pip("install", "--target", tmp_path / "site", wheel)
    assert audit_with(world, tmp_path / "site") in ("c", "c-avx2", "c-ifma")
    assert watch_with(tmp_path / "site").returncode == 0


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_from_a_git_url_without_a_compiler(world, source, tmp_path):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.com"
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]):
        run("git", *words, cwd=source)
    pip("install", "--target", tmp_path / "site", f"git+{source.as_uri()}", CC="false")
    assert audit_with(world, tmp_path / "site") == "python"
    result = watch_with(tmp_path / "site")
    assert result.returncode == 2 and "was not built" in result.stderr


@pytest.mark.full  # It is slow.
def test_the_demo_finds_what_it_injects():
    words = [sys.executable, "-m", "producers", "demo", "--phase", "2.5"]
    result = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stdout + result.stderr
    assert " mismatch " in result.stdout and "exactly what was injected" in result.stdout
    assert result.stdout.endswith("the killed worker took with it: job-7 job-8 job-9\n")
    # Among the events of the finding.
    assert "probe_died  worker" in result.stdout.partition("id job-9")[2]
