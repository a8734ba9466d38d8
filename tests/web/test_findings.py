"""What becomes of the findings that the page lists."""

import pytest

from auditd.web.findings import MAX_FINDINGS
from tests.tools import fetch, fetch_json, finding, resolved


def listed(stage):
    """Oldest first."""
    return fetch_json(stage.url, "/overview")["findings"][::-1]


def outcomes(line):
    return [(m["id"], m["copies"], m.get("outcome")) for m in line["messages"]]


def each(line, **fields):
    messages = [message | fields for message in line["messages"]]
    return line | {"messages": messages, "count": sum(m["copies"] for m in messages)}


def test_a_finding_is_open_until_each_copy_has_an_outcome(stage):
    stage.report("mismatch", findings=[each(finding("lost", "error", "a"), copies=2)], missing=9)
    stage.report("mismatch", findings=[resolved("lost", "withdrawn", "a")], missing=8)
    lost, line = listed(stage)
    assert lost["open"] and outcomes(lost) == [("a", 1, "withdrawn"), ("a", 1, None)]
    assert (line["kind"], line["outcome"], line["open"]) == ("lost", "withdrawn", False)
    stage.report("mismatch", findings=[resolved("lost", "late", "a")], missing=7)
    lost = listed(stage)[0]
    assert not lost["open"] and outcomes(lost) == [("a", 1, "withdrawn"), ("a", 1, "late")]


def test_a_late_message_is_listed_once(stage):
    stage.report(findings=[finding("late", "info", "a"), resolved("lost", "late", "a")])
    assert [(line["kind"], line["outcome"]) for line in listed(stage)] == [("lost", "late")]


def test_an_id_that_recurs_is_resolved_in_its_own_finding(staged):
    stage = staged({"f": {"p": "sent", "q": "sent"}})
    for point, kind, second in ("qa2", "pb2", "pa1", "pa2", "pa2"):
        line = finding({"a": "lost", "b": "corrupted"}[kind], "error", "x")
        line = each(line, seen=f"2026-01-02T03:04:0{second}.000Z")
        stage.report("mismatch", point=point, findings=[line], missing=9)
    line = each(resolved("lost", "withdrawn", "x"), seen="2026-01-02T03:04:02.001Z")
    stage.report("mismatch", findings=[line], missing=8)
    assert [line["open"] for line in listed(stage)[:5]] == [True, True, True, False, True]


@pytest.mark.parametrize(
    ("cleared", "still_open"),
    [
        ({}, ["lost", "corrupted", "unverified"]),
        ({"missing": 0}, ["corrupted", "unverified"]),
        ({"unresolved": 0}, ["lost", "corrupted"]),
        ({"overall": "inconclusive", "missing": 0}, ["unverified"]),
    ],
)
def test_a_report_closes_findings_for_good_without_naming_them(stage, cleared, still_open):
    standing = {"overall": "mismatch", "missing": 1, "unresolved": 1}
    levels = {"lost": "error", "corrupted": "error", "unverified": "warning"}
    stage.report(findings=[finding(*pair, "a") for pair in levels.items()], **standing)
    stage.report(**standing | cleared)
    stage.report(**standing)
    assert [line["kind"] for line in listed(stage) if line["open"]] == still_open


def test_resolved_lines_are_bounded_and_hold_no_payload(stage):
    stage.report(findings=[finding("late", "info", "a")])
    for n in range(50):
        stage.report(findings=[resolved("lost", "withdrawn", str(n))])
    assert [line["kind"] for line in listed(stage)] == ["late"] + ["lost"] * MAX_FINDINGS[
        "resolved"
    ]
    assert "secret" not in fetch(stage.url, "/overview").text
