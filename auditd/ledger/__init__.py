"""The verdicts on one pair of points: did everything that the first sent reach the second?

A ledger has no socket and no clock. Evidence and the time go in, and reports come out. The words
that are used here are defined in docs/glossary.md.

Take one message. The sending point reports a *send* of it, and the receiving point a *receipt*.
These are its two *halves*, and either may be reported first. The first waits in a table, and the
second finds it there, which makes a delivery. Nearly every message ends that way, inside the
kernel (`messages.py`).

A half that stays alone becomes *overdue*: the other side has handed in all of its evidence up to a
deadline later, and the other half was not among it. That makes it ready for the rules, though they
may still have it wait, as they do for a send in a durable queue. The daemon calls `judge` many
times a second, and `judge.py` then takes each overdue half through three steps.

1. `table_facts.py` gathers what is known of the half.
2. `rules.classify` gives it a *fate*: `Wait`, `Delivered`, `Dropped` or `Finding`. This is a pure
   function, and its rules read from top to bottom. Start there to learn why a message was reported
   as it was.
3. `book.py` applies the fate. It is the only place that counts, and `report` in `base.py` hands
   the counts out.

Three things shape that fate more than any other. `coverage.py` knows how far each side's evidence
has come, and when its point was blind. `deadlines.py` knows when a send's deadline starts. And
`credit.py` explains what happens to copies of one payload, which cannot be told apart.

A finding is not final. It stays in `open_findings.py`, where the missing half can still overturn
it. When the times at which a point was blind change, `revisions.py` has it judged again.

Two kinds of evidence have no single messages. A *window* is the fingerprint of all messages with
one label (`windows.py`), and a *fold* is that of the messages for which there was no room
(`fold.py`). Either is a delivery if it balances. If not, it becomes a finding without names, unless
the probes can still name what a window lacks.

Beside all this, `balance.py` keeps one running fingerprint for each side. It knows nothing of the
table or the rules, so each report uses it to check them.
"""

from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import (
    COUNTS,
    KINDS,
    RECEIVED,
    SENT,
    STATUSES,
    Evidence,
    Named,
    Outcome,
    Report,
    ReportedFinding,
    Resolution,
    Side,
)
from auditd.ledger.messages import Ledger
from auditd.ledger.windows import WindowLedger

# The name under which earlier releases export it. Inside the ledger, `Finding` is a fate.
Finding = ReportedFinding

__all__ = [
    "COUNTS",
    "KINDS",
    "RECEIVED",
    "SENT",
    "STATUSES",
    "Cause",
    "Doubt",
    "Evidence",
    "Finding",
    "Ledger",
    "Named",
    "Outcome",
    "Report",
    "ReportedFinding",
    "Resolution",
    "Side",
    "WindowLedger",
]
