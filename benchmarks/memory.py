"""The daemon's peak resident memory."""

from collections.abc import Iterator

from benchmarks import rig
from benchmarks.measure import Row

_BURST = 1000
_LIMIT_MB = 300


def _peak(tracked: int, delivered: int, backlog: int) -> float:
    """Deliver some messages, and then send some that stay in flight."""
    flow = f'deadline = "1h"\nmax_tracked = {tracked}'
    with rig.tapped(flow=flow, socket="pull", hwm=1000) as (daemon, [(sent, received)]):
        for done in range(0, delivered + backlog, _BURST):
            burst = rig.messages(done, _BURST)
            for source in (sent, received) if done < delivered else (sent,):
                for message in burst:
                    source.send(message)
        expected = delivered + backlog, delivered
        daemon.wait(lambda: (daemon.total("sent"), daemon.total("delivered")) == expected)
        return daemon.peak_megabytes()


def run(scale: float = 1.0) -> Iterator[Row]:
    tracked = max(1, round(1000 * scale)) * _BURST
    full = _peak(tracked, 0, tracked)
    baseline = f"{full:.0f} MB with `max_tracked` in backlog"
    for work, peak in [
        ("ten times `max_tracked` in backlog", _peak(tracked, 0, 10 * tracked)),
        (f"{20 * tracked:,} messages delivered", _peak(tracked, 20 * tracked, 0)),
    ]:
        yield Row(work, f"{peak:.0f} MB", baseline, peak / full, at_most=1.2)
    worst = _peak(tracked, 2 * tracked, 3 * tracked)
    work = "a full history and a full backlog together"
    yield Row(work, f"{worst:.0f} MB", f"{_LIMIT_MB} MB", worst / _LIMIT_MB, at_most=1)
