import json

from auditd.log import logger as log
from tests.harness import PATIENCE


def test_lines_for_a_blocked_reader_are_bounded_and_their_loss_is_logged(monkeypatch):
    written = []
    monkeypatch.setattr(log, "MAX_WAITING", 1000)
    monkeypatch.setattr(log, "_write", written.append)
    sink = log.Sink(on_closed=None)
    logger = log.Log(sink, "json")
    with sink._changed:  # the writer cannot take a line meanwhile
        for n in range(100):
            logger.info("line", n=n)
    sink.flush(PATIENCE)
    logger.report_dropped()
    sink.flush(PATIENCE)
    *kept, confession = map(json.loads, written)
    assert len(kept) + confession["lines"] == 100 and len(kept) < 20 and kept[-1]["n"] == 99


def test_every_line_that_is_held_back_is_counted(monkeypatch):
    written = []
    monkeypatch.setattr(log, "_write", written.append)
    logger = log.Log(log.Sink(on_closed=None), "json")
    for n in range(50):
        logger.limited("probe_lost", probe=f"host:{n}")
    monkeypatch.setattr(log, "QUIET_SECONDS", 0)
    logger.report_suppressed()
    logger.sink.flush(PATIENCE)
    lines = [json.loads(line) for line in written]
    assert len(lines) == log.MAX_KINDS + 1 and lines[-1]["probe"] == "host:49"
    assert sum(1 + line.get("suppressed", 0) for line in lines) == 50
