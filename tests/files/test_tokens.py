import re
from pathlib import Path

import pytest

from auditd import keyfile
from auditd.errors import InputError
from auditd.files.tokens import read_token

KEY = ("--key", "keys/probe.key")


@pytest.fixture
def token(run, tmp_path):
    keyfile.generate(tmp_path / "keys")

    def token(*arguments, **files):
        result = run("fingerprint", *arguments, **files)
        assert result.exit_code == 0
        return result.stdout.strip()

    return token


def test_a_token_carries_a_fresh_key_and_its_format(run, token):
    made = token("a", "--format", "jsonl", a='{"a":1,"b":2}\n3\n')
    assert made != token("a", "--format", "jsonl")
    assert len(made) == 75
    assert run("verify", "b", made, b='3.0\n{"b":2,"a":1}').exit_code == 0
    verdict = run("verify", "b", "-", "--json", stdin=made.encode("utf-16"), b="3\n").verdict
    assert (verdict["match"], verdict["left"], verdict["right"]) == (False, 2, 1)
    assert "a token holds none" in verdict["reason"]


@pytest.mark.parametrize("options", [(), ("--ordered",)])
def test_shards_merge_into_the_token_of_the_whole(run, token, options):
    a = token("a", *KEY, *options, a="1\n2\n")
    b = token("b", "--key", "keys/daemon.key", *options, b="2\n3\n4")
    whole = token("c", *KEY, *options, c="1\n2\n2\n3\n4\n")
    assert token("a", "b", *KEY, *options) == whole
    assert (
        run("merge", a, b).stdout == run("merge", "-", stdin=f"{a}\r\n{b}").stdout == whole + "\n"
    )
    assert run("verify", "a", "b", whole, *KEY).exit_code == 0
    assert run("verify", "c", run("merge", b, a).stdout).exit_code == len(options)


def test_a_sort_is_verified_across_shards(run, token):
    made = token("a", a="3\n1\n4\n2\n")
    assert (
        run("verify", "b", "c", "d", made, "--sorted", b="1\n2\n", c="", d="3\n4\n").exit_code == 0
    )
    assert "record 3 belongs" in run("verify", "d", "c", "b", made, "--sorted").stdout
    assert "record 4 belongs" in run("verify", "b", "d", made, "--sorted", d="4\n3\n").stdout


def test_a_token_does_not_carry_the_daemons_key(token):
    carried = read_token(token("a", *KEY, a="1")).summary.fingerprint.key
    assert carried.p != keyfile.read_key(KEY[1]).p
    assert carried.p.bit_length() == 127


def test_tokens_that_do_not_belong_together(token, refused):
    plain, fresh = token("a", *KEY, a="1"), token("a")
    assert "different keys" in refused("merge", plain, fresh)
    assert "format lines" in refused("merge", plain, token("a", *KEY, "--format", "raw"))
    assert "--ordered" in refused("merge", plain, token("a", *KEY, "--ordered"))
    assert "different key" in refused("verify", "a", fresh, *KEY)
    assert "--format lines" in refused("verify", "a", plain, "--format", "raw")
    assert "does not hold the order" in refused("verify", "a", plain, "--ordered")
    assert "one token" in refused("verify", "a", "-", stdin=f"{plain} {plain}")
    assert "no token" in refused("merge", "-", stdin="\n")


def test_a_damaged_token_is_no_verdict_and_is_never_quoted(token, refused):
    made = token("a", a="1")
    for at in range(len(made) - 1):
        for damaged in (made[:at], made[:at] + ("A" if made[at] != "A" else "B") + made[at + 1 :]):
            with pytest.raises(InputError):
                read_token(damaged)
    message = refused("merge", made, made[:-5])
    assert "token 2 is damaged" in message
    assert made[4:20] not in message
    assert "upgrade" in refused("verify", "a", made.replace("fp1", "fp2", 1))


def test_the_documented_token_still_verifies(run):
    page = (Path(__file__).parents[2] / "docs/files.md").read_text()
    [made] = re.findall(r"fp1_[\w-]{71,}", page)
    assert run("verify", "a", made, a="a\nb\n").exit_code == 0
    assert run("verify", "a", made, a="b\na\n").exit_code == 1
