"""The page, in headless Chromium."""

import re
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from auditd.web.server import HttpServer
from tests.harness import PATIENCE, cli, send
from tests.tools import HOSTILE_NAME, LISTEN, finding, need, resolved

FLAGS = ["gpu", "quic", "background-networking", "component-update", "sync"]
TREE = {"f": {"billing": "broker", "broker": "sent", "shipping": "broker"}}

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    path = need("chromium", "chromium")
    with sync_playwright() as playwright:
        flags = [f"--disable-{flag}" for flag in FLAGS]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def page(browser):
    made = browser.new_page()
    made.complaints = []
    made.on("pageerror", lambda error: made.complaints.append(error))
    made.on("console", lambda message: made.complaints.append(message.text))
    yield made
    made.close()


def box(page, name):
    heading = page.locator("h3", has_text=re.compile(f"^{name}"))
    return page.locator(".point", has=heading).bounding_box()


def style(page, selector, name):
    return page.locator(selector).evaluate("(node, name) => getComputedStyle(node)[name]", name)


def test_hostile_ids_from_a_real_bus_are_text(world, page):
    daemon, sender, _ = world.tapped('id = "frame:0"\npreview = 80', top=LISTEN, deadline=0.3)
    url, requested = daemon.wait("started")["http"], []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url)
    expect(page.locator("#no-findings")).to_be_visible()
    shown = {
        b"<script>document.title='x'</script>": "<script>document.title='x'</script>",
        b'"><img src=x onerror=alert(1)>': '"><img src=x onerror=alert(1)>',
        b"a\nb\x1b[31m\xff": r"a\nb\x1b[31m\xff",
        "\u202egpj".encode(): r"\u202egpj",
    }
    send(sender, [[name, b"card number"] for name in shown])
    expect(page.locator("#findings code")).to_have_count(len(shown))
    assert set(page.locator("#findings code").all_text_contents()) == set(shown.values())
    assert page.locator("body img, body script").count() == 0
    assert "card number" not in page.content()
    assert all(address.startswith(f"{url}/") for address in requested)
    assert page.complaints == []


def test_hostile_names_are_text_and_fit_a_phone(staged, page):
    long = "W" * 64
    stage = staged({HOSTILE_NAME: {"__proto__": "sent", long: "sent", HOSTILE_NAME: long}})
    lost = finding("lost", "error", "x" * 256)
    lost["messages"][0]["source"] = f"{HOSTILE_NAME}\u202e{long}"
    event = {"event": "probe_refused", "time": "2026-01-02T03:04:01.000Z", "count": 3}
    lost["events"] = [event | {"point": long, "probe": HOSTILE_NAME, "reason": "a\nb"}]
    stage.report("mismatch", HOSTILE_NAME, long, [lost], reason=HOSTILE_NAME, lost=1)
    page.set_viewport_size({"width": 340, "height": 640})
    page.goto(stage.url)
    expect(page.locator(".flow h2")).to_have_text(HOSTILE_NAME)
    expect(page.locator(".reason")).to_have_text(HOSTILE_NAME)
    expect(page.locator(".source")).to_have_text(rf"by {HOSTILE_NAME}\u202e{long}")
    page.get_by_text("At that time: probe refused").click()
    parts = ["03:04:01 UTC", "probe refused \u00d73", long, HOSTILE_NAME, r"a\nb"]
    expect(page.locator(".event > :visible")).to_have_text(parts)
    assert page.locator(".point").count() == 4 and page.locator("img").count() == 0
    for selector in ("html", ".diagram"):
        assert page.locator(selector).evaluate("node => node.scrollWidth <= node.clientWidth")
    assert page.complaints == []


def test_hops_are_drawn_labelled_and_coloured(staged, page):
    stage = staged(TREE)
    statuses = {"broker": "match", "billing": "mismatch", "shipping": "inconclusive"}
    stage.report(point="billing", received=5)
    for point, status in statuses.items():
        lost = [finding("lost", "error", "1", "2")] if status == "mismatch" else []
        stage.report(status, point=point, findings=lost, received=50)
    page.goto(stage.url)
    expect(page.locator(".hop .word")).to_have_text(list(statuses.values()))
    expect(page.locator("#verdict")).to_have_text("Mismatch")
    assert len({style(page, f".hop.{s} .badge", "borderColor") for s in statuses.values()}) == 3
    sent, broker, billing, shipping = (box(page, name) for name in ("sent", *statuses))
    assert all(a["x"] + a["width"] < b["x"] for a, b in pairwise([sent, broker, billing]))
    assert billing["x"] == shipping["x"] and billing["y"] + billing["height"] < shipping["y"]
    expect(page.locator(".point.mismatch .figure:has(svg) b")).to_have_text(["10/s", "2"])
    clean, faulty = (bar.bounding_box() for bar in page.locator(".point.mismatch rect").all())
    assert clean["x"] < faulty["x"] and clean["height"] < faulty["height"]

    light = style(page, "body", "backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert style(page, "body", "backgroundColor") != light


def test_a_hop_says_how_far_it_is_verified_and_what_is_open(staged, page):
    stage = staged(deadline=1.0)
    stage.report(lag=5.0)
    page.goto(stage.url)
    expect(page.locator(".verified > *")).to_have_text(["verified to 03:04:05 UTC", "lag 5 s"])
    assert page.locator(".behind, .standing").count() == 0
    stage.report("inconclusive", lag=5.5, missing=1200, unresolved=3)
    expect(page.locator(".behind")).to_have_text("lag 5.5 s")
    expect(page.locator(".standing b")).to_have_text(["1,200 still missing", "3 unresolved"])


def test_a_withdrawn_finding_no_longer_looks_like_a_fault(stage, page):
    stage.report("mismatch", findings=[finding("lost", "error", "a")], lost=1, missing=1)
    page.goto(stage.url)
    expect(page.locator(".chip.mismatch")).to_have_text(["1 lost", "1 lost"])
    stage.report(findings=[resolved("lost", "withdrawn", "a")], withdrawn=1)
    expect(page.locator("#findings .kind")).to_have_text(["1 withdrawn", "1 lost closed"])
    expect(page.locator(".totals .chip")).to_have_text(["1 lost", "1 withdrawn"])
    assert style(page, ".message.withdrawn code", "textDecorationLine") == "line-through"
    assert page.locator(".chip.mismatch, .standing").count() == 0
    assert page.complaints == []


def test_a_real_loss_is_closed_by_its_arrival_or_by_acknowledging(world, page):
    daemon, sender, receiver = world.tapped('id = "frame:0"', top=LISTEN, deadline=0.3)
    page.goto(daemon.wait("started")["http"])
    send(sender, [b"slow", b"gone"])
    expect(page.locator(".standing")).to_have_text("2 still missing")
    send(receiver, [b"slow"])
    expect(page.locator(".standing")).to_have_text("1 still missing")
    expect(page.locator(".message.late code")).to_have_text("slow")
    assert cli("acknowledge", "--config", world.folder / "audit.toml").returncode == 0
    expect(page.locator(".chip.mismatch, .standing")).to_have_count(0)


def test_it_follows_the_daemon_through_a_stall_and_a_restart(world, stage, page):
    page.goto(stage.url)
    verdict = page.locator("#verdict")
    expect(verdict).to_have_text("Waiting")
    stage.report("match", overall="mismatch")
    expect(verdict).to_have_text("Match")
    expect(page.locator(".head .chip")).to_have_text("overall mismatch")
    stage.now += 100
    expect(verdict).to_have_text("Reports have stopped")
    stage.server.close()
    expect(verdict).to_have_text("The daemon is unreachable")
    assert style(page, "main", "filter") == "grayscale(1)"

    stage.configure({"g": {"p": "sent"}})
    stage.report("idle", "g")
    world.closers.append(HttpServer("127.0.0.1", urlsplit(stage.url).port, stage.cache, "").close)
    expect(verdict).to_have_text("Idle")
    expect(page.locator(".flow h2")).to_have_text(["g"])
    assert style(page, "main", "filter") == "none"


def test_the_policy_refuses_markup_from_a_string(stage, page):
    page.goto(stage.url)
    with pytest.raises(Exception, match="TrustedHTML"):
        page.evaluate("document.body.innerHTML = '<b>x</b>'")
