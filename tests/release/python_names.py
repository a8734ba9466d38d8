"""The public Python names, each with its parameters. As a script, it prints them as JSON."""

import contextlib
import inspect
import json
import os
import pkgutil
import subprocess
import sys

import auditd.fingerprint

# What the manual names beside the two `__all__`.
DOCUMENTED = [
    "auditd.fingerprint.primes.divisor_chance",
    "auditd.fingerprint.sketch.Decoder",
    "auditd.fingerprint.sketch.add_cells",
    "auditd.fingerprint.sketch.encode",
    "auditd.fingerprint.sketch.explains",
    "auditd.fingerprint.sketch.subtract_cells",
]
# The manual has named these since the second release.
DOCUMENTED_LATER = [
    "auditd.keyfile.generate",
    "auditd.keyfile.read_key",
    "auditd.protocol.ids.id_reader",
]
OPERATORS = {
    f"__{name}__"
    for name in ("enter", "exit", "eq", "hash", "len", "mul", "imul", "truediv", "itruediv", "pow")
}
# These have attributes that only an instance shows.
MADE_FROM_A_KEY = ("Sketch", "Decoder")
# In place of the parameters: of what is not called by name, and of C code that declares none.
PRESENT, UNKNOWN = "", "(?)"


def under(kernel):
    """The names as a process with this kernel has them."""
    words = [sys.executable, "-m", __spec__.name]
    environment = os.environ | {"BUS_AUDITD_KERNEL": kernel}
    root = os.path.dirname(os.path.dirname(auditd.__file__))
    return json.loads(subprocess.check_output(words, env=environment, cwd=root))


def _parameters(thing, *, method=False):
    """Such as "(key, messages=...)". Annotations and the values of defaults are left out."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return PRESENT
    try:
        parameters = list(inspect.signature(thing).parameters.values())[method:]
    except ValueError:
        return UNKNOWN
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def _members(cls):
    sample = cls(auditd.Key.generate()) if cls.__name__ in MADE_FROM_A_KEY else cls
    for name in dir(sample):
        member = getattr(cls, name, None)
        if name in OPERATORS:
            if member not in (None, getattr(object, name, None)):
                yield name, PRESENT
        elif not name.startswith("_"):
            static = isinstance(inspect.getattr_static(cls, name, None), staticmethod)
            yield name, _parameters(member, method=not (static or inspect.ismethod(member)))


def _gather():
    modules = auditd, auditd.fingerprint
    found = {}
    exported = [f"{m.__name__}.{name}" for m in modules for name in m.__all__]
    for name in exported + DOCUMENTED + DOCUMENTED_LATER:
        with contextlib.suppress(ImportError, AttributeError):  # the comparison reports it
            thing = pkgutil.resolve_name(name)
            # Its constructor takes an internal type: users get one from `combine`.
            found[name] = PRESENT if name.endswith(".ValueFingerprint") else _parameters(thing)
            # A class that both modules export has its members listed once.
            home = name.replace("auditd.fingerprint.", "auditd.")
            if inspect.isclass(thing) and (home == name or home not in found):
                found |= {f"{name}.{member}": text for member, text in _members(thing)}
    return found


if __name__ == "__main__":
    print(json.dumps(_gather()))
