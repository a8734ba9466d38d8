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
    peaks = []
    for work, small, large in [
        ("in backlog", (0, tracked), (0, 10 * tracked)),
        ("delivered", (tracked, 0), (20 * tracked, 0)),
    ]:
        base, peak = _peak(tracked, *small), _peak(tracked, *large)
        peaks.append(peak)
        baseline = f"{base:.0f} MB at `max_tracked`"
        yield Row(
            f"{sum(large):,} messages {work}", f"{peak:.0f} MB", baseline, peak / base, at_most=1.2
        )
    for work, peak in [
        ("the larger of those", max(peaks)),
        ("a full history and a full backlog together", _peak(tracked, 2 * tracked, 3 * tracked)),
    ]:
        yield Row(work, f"{peak:.0f} MB", f"{_LIMIT_MB} MB", peak / _LIMIT_MB, at_most=1)
