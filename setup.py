"""Builds the C kernel. Each part is optional: without a compiler its Python twin runs.

The preloaded library has no twin, so without it `exec` and `watch` say that they cannot run.
"""

import platform
from pathlib import Path

from setuptools import Extension, setup

KERNEL = Path("auditd/kernel")
# The preloaded library must load into musl programs too. On ARM, these two features of GCC would
# make it need symbols that only glibc has.
FOR_MUSL = {"aarch64": ["-mno-outline-atomics", "-fno-stack-protector"]}.get(platform.machine(), [])

setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            depends=[header.as_posix() for header in KERNEL.rglob("*.h")],
            # Moving 128-bit integers through vector registers stalls the short-message path.
            extra_compile_args=["-O3", "-Wall", "-fno-tree-slp-vectorize"],
            optional=True,
        )
        for source in sorted(KERNEL.glob("*/*_c.c"))
    ]
    + [
        # It is for LD_PRELOAD, and is never imported. It must keep its path, which a program that
        # runs through an upgrade hands on to its children.
        Extension(
            "auditd.kernel.zmq_preload",
            [source.as_posix() for source in sorted(KERNEL.glob("preload/*.c"))],
            depends=[header.as_posix() for header in KERNEL.rglob("*.h")],
            extra_compile_args=[
                "-O3",
                "-Wall",
                "-flto",
                "-fvisibility=hidden",
                "-fexceptions",
                *FOR_MUSL,
            ],
            extra_link_args=["-O3", "-flto=auto"],
            libraries=["dl", "pthread"],
            optional=True,
        )
    ]
)
