"""No package reaches into another's private names. import-linter checks the layers."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Python's own, which are public despite the underscore.
PUBLIC = {"_replace", "_asdict", "_make", "_exit", "_getframe", "_current_frames"}
# pyzmq has no public way to change an asyncio socket in place, nor `re` to parse a pattern, nor the
# NATS client to hear of an account's limits, or of an error as the server wrote it.
FOREIGN = {"_shadow_sock", "_parser", "_compiler", "_process_info", "_process_err"}


def private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC | FOREIGN


def intrusions(files):
    """`files` has the text of each path."""
    owned, used = defaultdict(set), []
    for path, text in files.items():
        package = ".".join(path.parent.parts[:2])
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and not f"{node.module}.".startswith(f"{package}."):
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                yield from (f"{path}: {name}" for name in names if private(name))
            elif isinstance(node, ast.FunctionDef):
                owned[package].add(node.name)
            elif isinstance(node, ast.Attribute) and private(node.attr):
                if getattr(node.value, "id", None) == "self":  # its own, or inherited
                    owned[package].add(node.attr)
                else:
                    used.append((package, path, node.attr))
    yield from (f"{path}: {name}" for package, path, name in used if name not in owned[package])


def test_private_names_stay_in_their_package():
    paths = [p for top in ("auditd", "producers", "benchmarks") for p in (ROOT / top).rglob("*.py")]
    assert not list(intrusions({path.relative_to(ROOT): path.read_text() for path in paths}))


def test_an_intrusion_is_noticed():
    files = {
        Path("auditd/a/x.py"): "from auditd.b._y import z\nthing._secret",
        Path("auditd/b/_y.py"): "self._secret = other._secret",
    }
    assert list(intrusions(files)) == ["auditd/a/x.py: _y", "auditd/a/x.py: _secret"]
