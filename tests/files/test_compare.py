import gzip
import os
import random
import subprocess
import sys
from collections import Counter

import pytest

from auditd.files import verdict as verdicts
from auditd.files.runner import Runner
from auditd.files.source import Source

COMMAND = [sys.executable, "-m", "auditd", "compare"]


def text(records):
    return "".join(f"{record}\n" for record in records)


def listed(names):
    return {named["record"]: named["copies"] for named in names}


@pytest.mark.parametrize("seed", range(20))
def test_verdicts_are_those_of_counting_and_sorting(compare, tiny_blocks, seed):
    rng = random.Random(seed)
    a = rng.choices(["a", "a\tb", "b", "é"], k=rng.randrange(1, 9))
    b = rng.choice([a, sorted(a), rng.sample(a, len(a)), sorted(rng.choices(a, k=len(a)))])
    verdict = compare(text(a), text(b))
    assert listed(verdict["missing"]) == Counter(a) - Counter(b)
    assert listed(verdict["extra"]) == Counter(b) - Counter(a)
    assert verdict["match"] == (Counter(a) == Counter(b))
    assert compare(text(a), text(b), "--ordered")["match"] == (a == b)
    for format in ("lines", "raw"):
        assert compare(text(a), text(b), "--sorted", "--format", format)["match"] == (
            sorted(a) == b
        )


def test_the_output(run, compare):
    a, b = "x\nlost\x1b[2J\ny\n", "y\nx\nx\nx\n"
    assert compare(a, b) == {
        "match": False,
        "left": 3,
        "right": 4,
        "missing": [{"record": "lost\x1b[2J", "copies": 1}],
        "extra": [{"record": "x", "copies": 2}],
        "omitted": 0,
    }
    assert run("compare", "a", "b").stdout.splitlines() == [
        "mismatch: 3 records in a, 4 in b",
        "missing from b:",
        "- lost\\x1b[2J",
        "extra in b:",
        "+ x  (2 copies)",
    ]


def test_faults_of_order_are_located(compare):
    assert "from record 2 on" in compare("a\nb\nc\n", "a\nc\nb\n", "--ordered")["reason"]
    assert "record 3 belongs before" in compare("a\nb\nc\n", "a\nc\nb\n", "--sorted")["reason"]


def test_a_difference_past_the_first_sketch_is_counted_and_the_first_are_listed(compare):
    verdict = compare(text(range(6000)), text([*range(4000, 6000), "x"]), "--max-named", "3")
    assert listed(verdict["missing"]) == {"0": 1, "1": 1, "2": 1}
    assert (listed(verdict["extra"]), verdict["omitted"]) == ({"x": 1}, 3997)


def test_a_difference_past_the_limit_keeps_its_verdict(compare, monkeypatch):
    monkeypatch.setattr("auditd.files.naming._CELL_STEPS", (8, 16))
    verdict = compare(text(range(100)), "0\n")
    assert (verdict["match"], verdict["missing"], verdict["omitted"]) == (False, [], 99)
    assert "distinct records differ" in verdict["reason"]


def test_a_long_record_is_cut(compare):
    [named] = compare("x" * 10_000, "")["missing"]
    assert named["record"] == "x" * 4096 + "… (10,000 bytes)"


def test_empty_files_match_with_a_warning(compare):
    verdict = compare("", "\n")
    assert (verdict["match"], verdict["warnings"]) == (True, ["neither side has any records"])


@pytest.mark.parametrize("stage", ["Sketching", "Naming"])
def test_a_file_that_changes_gets_no_wrong_names(tmp_path, stage):
    a, b = tmp_path / "a", tmp_path / "b"
    a.write_text("1\n2\n")
    b.write_text("1\n")

    def progress(beginning, total):
        if beginning == stage:
            a.write_text("1\n3\n")
        return lambda size: None

    verdict = verdicts.compare([Source(str(a))], [Source(str(b))], "any", 5, Runner(progress))
    assert (verdict.match, verdict.missing) == (False, ())
    assert "changed while" in verdict.reason


def test_a_pipe_gives_the_verdict_and_a_redirected_file_gives_names_too(tmp_path):
    (tmp_path / "a").write_text("1\n2\n")
    (tmp_path / "b").write_text("2\n")

    def run(**stdin):
        done = subprocess.run([*COMMAND, "a", "-"], cwd=tmp_path, capture_output=True, **stdin)
        return done.returncode, done.stdout.decode().splitlines()[-1]

    assert run(input=gzip.compress(b"2\n1\n")) == (0, "match: 2 records in a, 2 in standard input")
    why = "no records are named, because standard input is a pipe, which cannot be read twice"
    assert run(input=b"2\n") == (1, why)
    with (tmp_path / "b").open() as file:
        assert run(stdin=file) == (1, "- 1")


def test_progress_shows_on_a_terminal_and_its_library_loads_only_there(tmp_path):
    (tmp_path / "a").write_text("1\n")
    environment = {**os.environ, "TERM": "xterm", "PYTHONPROFILEIMPORTTIME": "1"}
    arguments = {"args": [*COMMAND, "a", "a"], "cwd": tmp_path, "check": True}
    imports = subprocess.run(**arguments, env=environment, capture_output=True, text=True).stderr
    assert "auditd.files" in imports
    assert not {"rich", "distributed", "zmq"} & set(imports.split())
    del environment["PYTHONPROFILEIMPORTTIME"]
    screen, terminal = os.openpty()
    try:
        subprocess.run(**arguments, env=environment, stderr=terminal)
        seen = b""
        while b"Reading" not in seen:
            seen += os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a absent", "absent: cannot be read: No such file"),
        ("a .", ".: is a folder"),
        ("- -", "only once"),
        ("a a --ordered --sorted", "cannot be used together"),
        ("a a --encoding hex", "not a known text encoding"),
        ("a a --encoding utf-16", "utf-16"),
        ("a a --encoding ascii --format raw", "takes no --encoding"),
        ("a a --encoding ascii --encoding ascii --encoding ascii", "or twice"),
    ],
)
def test_bad_usage(refused, arguments, cause):
    assert cause in refused("compare", *arguments.split(), a="1\n2")
