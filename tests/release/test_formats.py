"""Tokens and pickles that each release wrote. Its key files serve here and in every other test."""

import json
import pickle
import tomllib

import pytest

from auditd import Fingerprint, Key
from tests.harness import cli
from tests.release.releases import RELEASES

STORED = {each: json.loads((each.fixtures / "tokens.json").read_text()) for each in RELEASES}
each_token = pytest.mark.parametrize(
    ("release", "token"),
    [
        pytest.param(
            each, token, id=f"{each.name}-{token['format']}{'-ordered' * token['ordered']}"
        )
        for each, stored in STORED.items()
        for token in stored["tokens"]
    ],
)


def file_of(folder, text):
    path = folder / "records"
    path.write_bytes(text.encode())
    return path


@each_token
def test_a_token_knows_its_records_format_and_order(tmp_path, release, token):
    def matches(text):
        result = cli("verify", file_of(tmp_path, text), token["whole"])
        assert result.returncode in (0, 1), result.stderr
        return result.returncode == 0

    first, second = STORED[release]["shards"]
    whole = first + second
    assert matches(whole)
    assert not matches(whole.replace("null", "true"))
    assert matches(second + first) == (not token["ordered"])
    assert matches(whole.replace("\r\n", "\n")) == (token["format"] != "raw")
    assert matches(whole.replace("2.0", "2")) == (token["format"] == "jsonl")


@each_token
def test_a_released_token_merges_with_one_of_today(tmp_path, release, token):
    first, second = STORED[release]["shards"]
    # The release made its token with the other file of the pair.
    key = "--key", release.fixtures / "keys/daemon.key"
    flags = "--format", token["format"], *["--ordered"] * token["ordered"]
    today = cli("fingerprint", *key, *flags, file_of(tmp_path, second)).stdout.strip()
    merged = cli("merge", *key, token["first_shard"], today)
    assert merged.returncode == 0, merged.stderr
    result = cli("verify", *key, *flags, file_of(tmp_path, first + second), merged.stdout.strip())
    assert result.returncode == 0, result.stdout + result.stderr


def test_a_pickled_key_is_that_of_the_key_files(release):
    key = pickle.loads((release.fixtures / "key.pickle").read_bytes())
    fields = tomllib.loads((release.fixtures / "keys/probe.key").read_text())
    assert key == Key(int(fields["p"], 16), int(fields["r"], 16))


def test_a_fingerprint_pickled_or_packed_holds_its_messages(release):
    pickled = pickle.loads((release.fixtures / "fingerprint.pickle").read_bytes())
    key = pickle.loads((release.fixtures / "key.pickle").read_bytes())
    stored = json.loads((release.fixtures / "fingerprint.json").read_text())
    for fingerprint in (pickled, Fingerprint.from_bytes(key, bytes.fromhex(stored["bytes"]))):
        assert (fingerprint.key, fingerprint.count, fingerprint.tag()) == (key, 3, stored["tag"])
        fingerprint.add(b"never added")
        assert fingerprint == Fingerprint(key, [b"a", b"b", b"b", [b"two", b"frames"]])
