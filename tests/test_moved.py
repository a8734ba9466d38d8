"""The import paths of the last release keep working."""

import ast
import importlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

from auditd.moved import NEW_NAMES

ROOT = Path(__file__).parent.parent
RELEASE = "a327a7b"


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(("old", "new"), NEW_NAMES.items())
def test_an_old_name_gives_the_very_module_of_the_new_name(old, new):
    if new.endswith("_c") and importlib.util.find_spec(new) is None:
        pytest.skip("the kernel is not built")
    assert importlib.import_module(old) is importlib.import_module(new)
    assert sys.modules[new].__name__ == new


def git(*words):
    found = subprocess.run(["git", "-C", ROOT, *words], capture_output=True, text=True)
    if found.returncode:
        pytest.skip("needs the git history")
    return found.stdout


def module_name(path):
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


@pytest.mark.full
def test_every_module_of_the_release_can_be_found():
    paths = git("ls-tree", "-r", "--name-only", RELEASE, "auditd").split()
    names = [module_name(path) for path in paths if path.endswith(".py")]
    assert [name for name in names if not importlib.util.find_spec(name)] == []


@pytest.mark.full
def test_every_name_that_the_release_exported_is_still_there():
    for place in git("grep", "-l", "^__all__ = ", RELEASE, "--", "auditd/*.py").split():
        (listed,) = re.findall(r"^__all__ = (\[.*?\])", git("show", place), re.M | re.S)
        module = importlib.import_module(module_name(place.partition(":")[2]))
        assert [name for name in ast.literal_eval(listed) if not hasattr(module, name)] == [], place


@pytest.mark.parametrize(
    "statement",
    [
        "from auditd.probe.spool.detached import main",  # how an older program starts its agent
        "from auditd.probe.spool import agent; agent.Agent",
        "import auditd.probe.spool.agent; auditd.probe.spool.agent.Agent",
    ],
)
def test_an_old_name_may_be_the_first_import_of_a_process(statement):
    done = python("-c", statement)
    assert (done.returncode, done.stderr) == (0, "")


def test_an_old_name_runs_as_a_script():
    done = python("-m", "auditd.probe.spool.detached")
    assert (done.returncode, done.stderr) == (0, "")
