"""The page, in headless Chromium."""

import re
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from auditd.web.server import HttpServer
from tests.harness import PATIENCE, send
from tests.tools import HOSTILE_NAME, LISTEN, finding, need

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
    stage.report("mismatch", HOSTILE_NAME, long, [lost], reason=HOSTILE_NAME, lost=1)
    page.set_viewport_size({"width": 340, "height": 640})
    page.goto(stage.url)
    expect(page.locator(".flow h2")).to_have_text(HOSTILE_NAME)
    expect(page.locator(".reason")).to_have_text(HOSTILE_NAME)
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
    expect(page.locator(".point.mismatch .figure b")).to_have_text(["10/s", "2"])
    clean, faulty = (bar.bounding_box() for bar in page.locator(".point.mismatch rect").all())
    assert clean["x"] < faulty["x"] and clean["height"] < faulty["height"]

    light = style(page, "body", "backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert style(page, "body", "backgroundColor") != light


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
