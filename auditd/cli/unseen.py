"""Lets a program that cannot take the preloaded library run as it would alone, and says so."""

import os
import subprocess
import sys

from auditd.cli import executables
from auditd.cli.streams import say
from auditd.probe import preload
from auditd.text import printable

_LOADER_VARIABLES = ("LD_PRELOAD", "LD_LIBRARY_PATH")
# Seconds for a loader to list a program's libraries, which usually takes milliseconds.
_LISTING_TIMEOUT = 10


def environment_for(command: str, environment: dict[str, str]) -> dict[str, str]:
    """Takes an environment that preloads the library, and returns the one to start with."""
    if (program := executables.program_of(command)) is None:
        return environment
    loader = executables.loader_of(program)
    if privilege := executables.privilege_of(program):
        _say_unseen(program, f"it {privilege}", "The programs that it starts are not seen either")
        return _without_library(environment)
    if loader == "" and not executables.is_loader(program):
        # The variables do it no harm, and it may be a launcher for a program that can be seen.
        _say_unseen(program, "it is linked statically", "The programs that it starts may be")
        return environment
    if loader and _refuses_library(loader, program, environment):
        why = f"{loader} cannot load the library that records sockets"
        _say_unseen(program, why, "BUS_AUDITD_LIBRARY can name a build for it")
        return _without_library(environment)
    return environment


def _say_unseen(program: str, why: str, more: str) -> None:
    say(printable(f"bus-auditd: {program} is not seen, because {why}. {more}."))


def _refuses_library(loader: str, program: str, environment: dict[str, str]) -> bool:
    """A loader for 32 bits or for an older glibc would print an error, or not start the program.

    The library was built for Python's own loader. Any other is asked to list the program's
    libraries, which runs none of the program's code.
    """
    if loader == executables.loader_of(sys.executable) or not executables.is_loader(loader):
        return False
    try:
        listing = subprocess.run(
            [loader, "--list", os.path.abspath(program)],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_LISTING_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return os.fsencode(os.path.basename(preload.library())) in listing.stderr


def _without_library(environment: dict[str, str]) -> dict[str, str]:
    others = {name: value for name, value in environment.items() if name not in _LOADER_VARIABLES}
    return others | {name: os.environ[name] for name in _LOADER_VARIABLES if name in os.environ}
