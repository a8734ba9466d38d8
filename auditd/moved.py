"""Keeps the import paths of earlier releases working after a module has moved.

Importing an old name gives the very module that the new name gives. Applications may use the old
names, and so may a program of an earlier release that is still running during an upgrade: it
starts its agent in a new process, by the name that it knows.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

# Each row has the old package, the new package, and the modules that went from one to the other.
_MOVES = [
    ("kernel", "kernel.batch", "batch_c batch_py"),
    ("kernel", "kernel.field", "field_c field_py"),
    ("kernel", "kernel.intake", "intake_c intake_py"),
    ("kernel", "kernel.json", "json_c json_py trees"),
    ("kernel", "kernel.lines", "lines_c lines_py"),
    ("kernel", "kernel.paths", "paths_c paths_py"),
    ("kernel", "kernel.relay", "relay_c relay_py gauge"),
    ("kernel", "kernel.ring", "ring_c ring_py entries"),
    ("kernel", "kernel.sketch", "sketch_c sketch_py"),
    ("kernel", "kernel.table", "table_c table_py table_store records"),
    ("probe.spool", "forwarder", "agent askable cursor detached drain evidence"),
    ("probe.spool", "forwarder", "folder forwarder source"),
]
NEW_NAMES = {
    f"auditd.{old}.{module}": f"auditd.{new}.{module}"
    for old, new, modules in _MOVES
    for module in modules.split()
}
# These were inner parts of the ledger, whose classes are gone. Each gives the module with its job.
NEW_NAMES |= {
    "auditd.ledger.overdue": "auditd.ledger.judge",
    "auditd.ledger.unnamed": "auditd.ledger.rules.unnamed",
    "auditd.ledger.unseen": "auditd.ledger.rules.numbers",
    "auditd.ledger.verdicts": "auditd.ledger.book",
}


class _Importer:
    """A finder and loader for `sys.meta_path`, which answers only for the old names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in NEW_NAMES:
            return None
        # Inheriting from `importlib.abc.Loader` would slow the start of every probe.
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python then makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(NEW_NAMES[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """`python -m` asks for this, and so an old name runs the new module as a script."""
        run = f"import runpy; runpy.run_module({NEW_NAMES[name]!r}, run_name=__name__)"
        return compile(run, name, "exec")


def install() -> None:
    # It goes first, since a checkout may still hold a library that was built under an old name.
    sys.meta_path.insert(0, _Importer())
