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
