"""The docs' examples run, and their links lead somewhere."""

import ast
import doctest
import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from auditd import Fingerprint, Key, config, keyfile
from auditd.ledger import COUNTS
from auditd.protocol import wire
from tests.brokers.rig import section
from tests.harness import PATIENCE, cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

RECIPES = sorted((ROOT / "producers/recipes").glob("[a-z]*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_settings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for block in blocks(page, "toml"):
        assert config.parse(tomllib.loads(block), page).flows


@pytest.mark.parametrize("page", ["README.md", "docs/mathematics.md"])
def test_sessions(page):
    result = doctest.testfile(str(ROOT / page), module_relative=False)
    assert result.attempted and not result.failed


def test_every_setting_and_count_is_described():
    keys = {*config.Flow.__struct_fields__, *config.Point.__struct_fields__} - {"points"}
    cluster = config.Cluster.__struct_fields__
    for page, names in (("settings.md", keys), ("reports.md", COUNTS), ("cluster.md", cluster)):
        text = (ROOT / "docs" / page).read_text()
        assert not [name for name in names if f"`{name}`" not in text]


def test_the_example_settings_are_valid(tmp_path):
    keyfile.generate(tmp_path / "keys")
    for name in ("taps.toml", "probes.toml", "spool.toml", "cluster.toml"):
        assert cli("check-config", shutil.copy(ROOT / "config" / name, tmp_path)).returncode == 0


def test_the_probe_example(world):
    endpoint = world.endpoint()
    keyfile.generate(world.folder / "config/keys")
    settings = (ROOT / "config/probes.toml").read_text().replace("tcp://127.0.0.1:7400", endpoint)
    file = world.folder / "config/probes.toml"
    file.write_text("interval = 0.1\n" + settings.replace(":9478", ":0").replace('"10s"', '"1s"'))
    daemon = world.run("--config", file).ready()
    code = blocks("docs/probes.md", "python")[0].replace("tcp://127.0.0.1:7400", endpoint)
    assert world.process(sys.executable, "-c", code, cwd=world.folder).wait(PATIENCE) == 0
    daemon.wait("finding", kind="lost")
    assert daemon.named("lost") == ["2"]


def test_the_protocols_vectors_follow_from_its_text_and_match_the_code():
    vectors = json.loads(blocks("docs/protocol.md", "json")[0])
    p, r = int(vectors["p"], 16), int(vectors["r"], 16)
    key, factors = Key(p, r), []
    for message, expected in vectors["residues"]:
        x = 1
        for frame in map(str.encode, message):
            words = math.ceil(len(frame) / 8)
            x = (x * 2**64 + len(frame)) * 2 ** (64 * words) + int.from_bytes(frame, "little")
        assert (x % p).to_bytes(16, "little").hex() == expected == key.digest([message])[0].hex()
        factors.append(x + r)
    product = math.prod(factors[2:]) * pow(factors[0], -1, p) % p
    packed = product.to_bytes(16, "little") + (2).to_bytes(8, "little") + bytes(8)
    assert packed.hex() == vectors["fingerprint"]
    assert Fingerprint.from_bytes(key, packed).value == product

    secret = hashlib.blake2s(b"tag", key=p.to_bytes(16, "little") + r.to_bytes(16, "little"))
    tag = hashlib.blake2s(b"\1" + bytes(31), key=secret.digest(), digest_size=6).hexdigest()
    assert tag == vectors["key_tag"] == Fingerprint(key).tag()

    probe, records = bytes(range(16)), wire.Records(*key.digest([["ab", "c"]]), ["17"])
    frames = [wire.from_probe(bytes.fromhex(vectors[name])) for name in ("hello", "batch")]
    assert frames[0] == wire.Hello(probe, "orders", "sent", tag)
    assert frames[1] == wire.Batch(probe, 1, 0.5, 1.5, records=records)


def test_the_readmes_program_loses_messages(tmp_path):
    program = ROOT / "producers/lossy.py"
    assert blocks("README.md", "python")[0] == program.read_text()
    result = cli("watch", "--", sys.executable, program)
    assert result.returncode == 1 and "10,000" in result.stderr and "mismatch" in result.stderr


def test_the_tutorial(world):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script = "set -e; trap 'kill $daemon 2>/dev/null || :' EXIT\n" + "".join(
        blocks("docs/tutorial.md", "sh")
    )
    options = dict(cwd=world.folder, env={**os.environ, "PATH": path}, text=True)
    shell = world.process(
        "sh", "-c", script, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
    )
    output = shell.communicate(timeout=2 * PATIENCE)[0]
    assert shell.returncode == 0, output
    for promised in (
        "never read",
        "exit 1",
        '"overall": "match"',
        "lost  jobs/received  3 by probe",
    ):
        assert promised in output
    assert [output.count(f"id job-{n} ") for n in range(6, 10)] == [0, 2, 2, 2]


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.name)
def test_a_recipe_is_quoted_as_it_is_and_stands_alone(recipe):
    text = recipe.read_text()
    functions = text[re.search(r"^(async )?def ", text, re.M).start() :]
    assert re.findall(r"^```python\n(.*?)^```", section(recipe), re.S | re.M) == [functions]
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    ours = r"(from|import) (\.|auditd|producers|benchmarks|tests)"
    lines = [line for line in map(ast.unparse, imports) if re.match(ours, line)]
    assert lines == ["from auditd import Probe"]
