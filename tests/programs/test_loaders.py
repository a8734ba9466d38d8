"""However a program is linked, it runs as it does alone. It is seen, or said once to be unseen."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from auditd.cli import executables
from auditd.probe import preload
from tests.harness import cli
from tests.programs.rig import SOURCES, Watched

HERE = Path(__file__).parent
SHARED = "-shared", "-fPIC"
NOBODY = 65534


def compiled(compiler, output, *words):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    subprocess.run([compiler, "-o", output, *words], check=True)
    return output


def toy(folder, compiler="cc", *flags):
    """A program that prints each message that it passes through a stand-in for libzmq."""
    zmq = HERE / "toy_zmq.c"
    if not any(flag.startswith("-static") for flag in flags):
        zmq = compiled(compiler, folder / "libzmq.so", zmq, *SHARED)
    return compiled(compiler, folder / "toy", HERE / "toy_user.c", zmq, *flags, "-ldl")


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def with_library(path):
    return {**os.environ, "BUS_AUDITD_LIBRARY": str(path)}


def said_by_exec(folder, *words, **options):
    """Checks that the command does what it does alone, and returns the lines that `exec` adds."""
    alone = subprocess.run(words, capture_output=True, text=True, cwd=folder, **options)
    run = cli("exec", "--spool", ".", "--send", "f/sent", "--", *words, cwd=folder, **options)
    assert alone.stdout and (run.returncode, run.stdout) == (alone.returncode, alone.stdout)
    assert run.stderr.endswith(alone.stderr)
    return run.stderr.removesuffix(alone.stderr).splitlines()


def check_seen(folder, *words, **options):
    assert said_by_exec(folder, *words, **options) == []
    run = Watched(folder, *words, **options)
    delivered = sum(link["delivered"] for link in run.links)
    assert run.overall == "match" and delivered == run.output.count("received") == 6


def check_unseen(folder, why, *words, **options):
    (line,) = said_by_exec(folder, *words, **options)
    assert "is not seen" in line and why in line
    assert not [*folder.glob("*.ring")]
    run = Watched(folder, *words, **options)
    assert run.overall == "inconclusive" and run.table.count(line) == 1


@pytest.mark.full
@pytest.mark.parametrize("way", ["directly", "as a child", "by a script", "by its loader"])
def test_a_musl_program_is_seen(tmp_path, way):
    program = toy(tmp_path, "musl-gcc")
    words = {
        "directly": [program],
        "as a child": ["sh", "-c", f"{program} || exit $?"],
        "by a script": [script(tmp_path / "job", f"#!{program}\n")],
        "by its loader": [executables.loader_of(program), program],
    }
    check_seen(tmp_path, *words[way])


@pytest.mark.full
@pytest.mark.parametrize(
    "build", [("musl-gcc", "-Wall", "-Werror"), ("cc", "-D_FORTIFY_SOURCE=2")], ids=lambda it: it[0]
)
def test_another_build_of_the_library_serves_musl(tmp_path, build):
    compiler, *flags = build
    flags += "-O1", "-fvisibility=hidden", *SHARED
    library = compiled(compiler, tmp_path / "other.so", *flags, *SOURCES)
    check_seen(tmp_path, toy(tmp_path, "musl-gcc"), env=with_library(library))


@pytest.mark.full
@pytest.mark.parametrize("build", [("musl-gcc", "-static"), ("cc", "-static-pie")], ids="".join)
def test_a_static_program_is_unseen(tmp_path, build):
    check_unseen(tmp_path, "linked statically", toy(tmp_path, *build))


@pytest.mark.full
@pytest.mark.parametrize("line", ["#!{}/toy -x", "#!/usr/bin/env toy"])
def test_a_script_with_a_static_interpreter_is_unseen(tmp_path, line):
    toy(tmp_path, "musl-gcc", "-static")
    job = script(tmp_path / "job", line.format(tmp_path) + "\n")
    environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    check_unseen(tmp_path, "toy is not seen", job, env=environment)


@pytest.mark.full
def test_what_a_static_launcher_starts_is_seen(tmp_path):
    source = tmp_path / "launcher.c"
    source.write_text("#include <unistd.h>\nint main(int n, char **w) { execv(w[1], w + 1); }")
    launcher = compiled("musl-gcc", tmp_path / "launcher", source, "-static")
    assert Watched(tmp_path, launcher, toy(tmp_path)).overall == "match"


@pytest.mark.full
@pytest.mark.parametrize("name", ["library.so", "my programs/library.so"])
@pytest.mark.parametrize(("kind", "mode"), [("setuid", 0o4755), ("setgid", 0o2755)])
def test_a_privileged_program_is_unseen(tmp_path, kind, mode, name):
    """With a space in the library's path, the loader would complain of not finding it."""
    (tmp_path / name).parent.mkdir(exist_ok=True)
    environment = with_library(shutil.copy(preload.library(), tmp_path / name))
    if os.getuid() != 0:  # Only root can give a file away, so one of the system's must do.
        assert len(said_by_exec(tmp_path, "su", "--version", env=environment)) <= 1
        return
    program = shutil.copy(shutil.which("id"), tmp_path)
    os.chown(program, NOBODY, NOBODY)
    os.chmod(program, mode)
    if str(NOBODY) in subprocess.check_output([program], text=True):
        check_unseen(tmp_path, kind, program, env=environment)
    else:  # The file system or a sandbox forbids it, so it is an ordinary program.
        assert said_by_exec(tmp_path, program, env=environment) == []


def test_a_setuid_program_of_ones_own_is_seen(tmp_path):
    (program := toy(tmp_path)).chmod(0o4755)
    check_seen(tmp_path, program)


@pytest.mark.full
def test_a_library_that_musl_cannot_load_is_left_out(tmp_path):
    (source := tmp_path / "needy.c").write_text("int absent(void); int f() { return absent(); }")
    library = compiled("cc", tmp_path / "needy.so", source, *SHARED)
    check_unseen(tmp_path, "cannot load", toy(tmp_path, "musl-gcc"), env=with_library(library))


@pytest.mark.full
def test_a_program_with_a_glibc_of_its_own(tmp_path):
    loader = shutil.copy(executables.loader_of(sys.executable), tmp_path)
    program = toy(tmp_path, "cc", f"-Wl,--dynamic-linker={loader}")
    # This copy of the library needs a newer glibc than the program has.
    newer = Path(preload.library()).read_bytes().replace(b"GLIBC_2.", b"GLIBC_9.")
    (library := tmp_path / "newer.so").write_bytes(newer)
    check_unseen(tmp_path, "cannot load", program, env=with_library(library))
    check_seen(tmp_path, program)


@pytest.mark.parametrize(
    "content",
    [b"", b"#!", b"#!./job\n", b"#!/usr/bin/env\0\n", b"\x7fELF", b"\x7fELF\2\1" + b"\xff" * 99],
    ids=repr,
)
def test_a_file_that_is_no_program_is_left_to_the_system(tmp_path, monkeypatch, content):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "job", "").write_bytes(content)
    program = executables.program_of("./job")
    assert program is None or executables.loader_of(program) != ""
