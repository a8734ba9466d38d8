"""Builds the C kernel. Each part is optional: without a compiler its Python twin runs."""

from pathlib import Path

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            include_dirs=["auditd/fingerprint"],
            depends=[header.as_posix() for header in Path("auditd").rglob("*.h")],
            # Moving 128-bit integers through vector registers stalls the short-message path.
            extra_compile_args=["-O3", "-Wall", "-fno-tree-slp-vectorize"],
            optional=True,
        )
        for source in sorted(Path("auditd").rglob("_*_c.c"))
    ]
)
