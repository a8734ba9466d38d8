"""One simulation: a bus, its workers, a daemon, and what befalls them."""

import itertools
import math
import random

from auditd import Key
from tests.simulator.alike_ids import plain_name
from tests.simulator.areas import AREAS, OF_QUEUES, draw
from tests.simulator.bus import Bus
from tests.simulator.clock import Clock
from tests.simulator.daemon import Daemon, Disk
from tests.simulator.oracle import Oracle, Violation
from tests.simulator.roster import Roster
from tests.simulator.scenario import TRAFFIC
from tests.simulator.spool import Machine, Spooler
from tests.simulator.truth import Truth
from tests.simulator.workers import Prober, Publisher

KEY = Key(2**127 - 1 - 24, 0x123456789ABCDEF0123456789ABCDEF)


# One seed in so many is thorough. It idles for a long time after its last verdict, in case a late
# timer spoils that, and it makes every write to the store, even those that nobody will read.
_THOROUGH_EVERY = 16
# A run does not wait longer than this for a disturbance to pass, as some never do.
_LONGEST_DISTURBANCE = 60


class World:
    def __init__(self, seed, areas=AREAS, *, thorough=False):
        """A thorough run does all that the quick one does, at the same times, and then goes on."""
        self.scenario = scenario = draw(seed, areas)
        self.thorough = thorough or seed % _THOROUGH_EVERY == 0
        self.rng, self.key = random.Random(seed), KEY
        self.clock, self.truth = Clock(), Truth()
        self.roster, self.oracle = Roster(self), Oracle(scenario, self.truth)
        self.workers, self.publishers, self._names = [], {}, itertools.count()
        self.connections = itertools.count()  # their numbers
        self.daemon = self._backup = None
        self._disk = Disk(0.0, lazy=not self.thorough) if scenario.stored else None
        self.checkpoints = []  # when each was stored, and when it was made
        self._summaries, self._killed_at = {}, 0.0
        self._ready_at = self._exited = None
        self._end = TRAFFIC + scenario.deadline + 5
        self._busy_until, self._misfortunes_left = TRAFFIC, len(scenario.misfortunes)
        self._settled = {}  # for each point with nothing in flight, how far it has been judged
        self._stopped = []  # workers that will start again once the spool has been deleted
        self.machine = Machine(self) if scenario.spooled else None
        for point, place in scenario.places.items():
            for slot in range(place.workers if place.audited or self.rng.random() < 0.5 else 0):
                self._start_worker(point, slot)
        self.bus = Bus(self)
        self._restarts = 1 + sum(kind in _RESTARTS for _, kind in scenario.misfortunes)
        self.clock.after(self.rng.choice([0, 0, 1.5]), self._start_daemon)
        for time, kind in scenario.misfortunes:
            self.clock.at(time, self._befall, kind)
            if kind in _GOING_BACK:
                self.clock.at(max(0.1, time - self.rng.uniform(0.5, 4)), self._back_up)

    def run(self):
        """Raises Violation."""
        try:
            while not self.clock.stopped and self.clock.next_time <= (end := self._last_moment()):
                self.clock.run(end)
        finally:
            if self.machine:
                self.machine.close()
        if not self._exited:
            self.oracle.check_end(self.clock.now)

    def _last_moment(self):
        """Every verdict must be in by this time. It only ever moves later."""
        disturbed = min(_LONGEST_DISTURBANCE, self.truth.disturbed_until)
        return max(self._end, disturbed) + 4 * self.scenario.deadline + 3

    def go_on(self, until):
        """The time that the daemon has for its last verdicts starts no sooner than this."""
        self._end = max(self._end, until)
        self.expect(until)

    def expect(self, time):
        """Something will happen at this time, so the run is not settled before it."""
        self._busy_until = max(self._busy_until, time)

    def _is_settled(self):
        """Nothing more will happen, and every point has been judged well past the last event."""
        if self._misfortunes_left or self.scenario.duration is not None:
            return False
        last = max(self._busy_until, self.truth.disturbed_until) + self.scenario.deadline
        points = [p for p, place in self.scenario.places.items() if place.audited and place.after]
        return all(self._settled.get(point, -math.inf) > last for point in points)

    def timeline(self):
        lines = [f"{time:7.3f}  {text}" for time, text in sorted(self.clock.notes)]
        return "\n".join([str(self.scenario), *lines])

    # What the daemon tells

    def ready(self, time):
        self.clock.note("ready")
        self._ready_at = time
        for point, place in self.scenario.places.items():
            if place.audited:
                self.truth.ready.setdefault(point, self.clock.now)

    def report(self, made, report, news):
        for line in news:
            for message in line["messages"]:
                message["id"] = plain_name(message["id"])
            names = " ".join(
                f"{m['id']}" + f"x{m['copies']}" * (m["copies"] > 1) for m in line["messages"]
            )
            what = f"{line['count']} {line['kind']} {line.get('outcome', '')}"
            self.clock.note(f"  {line['point']}: {what} {names} {line.get('reason', '')}")
        summary = report["status"], report["overall"], report.get("reason", "")
        if self._summaries.get(report["point"]) != summary:
            self._summaries[report["point"]] = summary
            status, overall, reason = summary
            self.clock.note(
                f"  {report['point']}: {status}, overall {overall}, lag {report['lag']} {reason}"
            )
        self.oracle.check_report(made, report, news)
        active = news or report["in_flight"]
        self._settled[report["point"]] = -math.inf if active else made - report["lag"]
        if not self.thorough and self._is_settled():
            self.clock.stop()

    def exit(self, verdict):
        self.clock.note(f"the daemon exits: {verdict}")
        self._exited = True
        self.clock.stop()
        if verdict == "match":
            self.oracle.check_exit(self.clock.now, self._ready_at + self.scenario.duration)

    def seen_until(self, point):
        """How far a tap's evidence is stored."""
        return (
            self.checkpoints[-1][1] if self.checkpoints and point in self.truth.ready else -math.inf
        )

    # Processes

    def _start_worker(self, point, slot):
        if (present := self.publishers.get(f"{point}/{slot}")) and present.alive:
            return present  # two misfortunes have replaced one worker, and only one can bind
        probe = Spooler if self.machine else Prober
        kind = Publisher if self.scenario.places[point].tapped else probe
        self.workers.append(worker := kind(self, point, slot, f"{point}#{next(self._names)}"))
        self.clock.note(f"{worker.name} starts")
        if kind is Publisher:
            self.publishers[worker.endpoint] = worker
        return worker

    def _start_daemon(self, harm=None):
        now, kept = self.clock.now, self._disk.written if self._disk else -math.inf
        self.clock.note("the daemon starts" + f" after: {harm}" * bool(harm))
        ran, complete = self.daemon is not None, -math.inf
        was_ready = list(self.truth.ready)
        if harm in _GOING_BACK and self._backup:
            kept, began, data, memory, ready, complete, probes = self._backup
            self._disk = Disk(began, data, lazy=not self.thorough)
            self._disk.written, self.truth.ready = kept, dict(ready)
            self.oracle.recall(memory)
            self.roster.recall(probes)
        elif ran and (harm or not self._disk):
            kept, self.truth.ready = -math.inf, {}
            self._disk = self._disk and Disk(now, lazy=not self.thorough)
            self.oracle.recall(None)
        self.checkpoints = [pair for pair in self.checkpoints if pair[0] <= kept]
        if ran and (harm or not self._disk):
            self._lose_evidence(kept, complete)
            self.truth.gaps = {}
            if self.truth.added:
                self.truth.rules_forgotten = now
        if harm == "lose commits":  # the file `last-commit` shows it
            self._disk.mark_rolled_back()
            self.truth.loss_unnoticed = False
            self.truth.gaps = dict.fromkeys(was_ready, now)
        for dark in self.truth.darkness:
            if dark.point is None:  # a probe may tell of the loss only now, and not of when it was
                dark.end = now
        self.truth.downtimes.append((self._killed_at, now))
        self.roster.restart(kept)
        self.truth.disturb(now)
        self._restarts -= 1
        self.daemon = Daemon(self, self._disk, None if self._restarts else self.scenario.duration)

    def _lose_evidence(self, kept, complete):
        self.truth.darken(None, min(kept, complete) - 1, self.clock.now)
        for passing in self.truth.in_order:
            if passing.arrived is not None and passing.arrived > kept:
                passing.arrived, passing.erased = None, True
                self.truth.loss_unnoticed |= passing.worker.probes

    def _back_up(self):
        if self._disk and self._disk.written > 0:
            disk, memory = self._disk, self.oracle.remember()
            self._backup = (
                disk.written,
                disk.began,
                disk.read().serialize(),
                memory,
                dict(self.truth.ready),
                self.roster.complete_until(self.workers),
                self.roster.remember(),
            )
            self.clock.note("the state is backed up")

    def _befall(self, kind):
        rng, clock, daemon = self.rng, self.clock, self.daemon
        if kind in _OF_THE_DAEMON and not (daemon and daemon.alive):
            return clock.after(rng.uniform(0.3, 1.5), self._befall, kind)
        seconds = rng.choice([0.3, 1.0, 2.5, 4.0, 8.0]) * rng.uniform(0.8, 1.2)
        self._misfortunes_left -= 1
        self._end = max(self._end, clock.now + seconds + 3)
        self.expect(clock.now + seconds + 1)
        if kind in _RESTARTS:
            clock.note("the daemon is killed")
            daemon.kill()
            self._killed_at = clock.now
            harm = kind if kind in _HARMS else None
            clock.after(seconds, self._start_daemon, harm)
            if kind == "senders in turn":
                self._jobs_in_turn("sent", seconds)
            elif kind == "delete spool":
                self._leave_spool_unread(seconds)
        elif kind == "pause daemon":
            daemon.pause(seconds)
        elif kind == "stutter daemon":
            for turn in range(8):
                daemon.after(1.4 * turn, daemon.pause, 0.4)
                self.expect(clock.now + 1.4 * turn + 1)
        elif kind in _RELOADS:
            daemon.after(0, self._reload, kind)
        elif kind == "acknowledge":
            daemon.after(0, daemon.acknowledge)
        elif kind == "outage of the bus":
            self.bus.down_until = clock.now + seconds
        elif kind in ("kill agent", "pause agent"):
            machine = self.machine
            machine.kill_agent(seconds) if kind == "kill agent" else machine.agent.pause(seconds)
            self.truth.disturb(clock.now + seconds + 0.5)
        elif kind in _OF_AREAS:
            _OF_AREAS[kind](self, seconds)
        elif kind in OF_QUEUES:
            self._befall_queue(kind, seconds)
        elif workers := [worker for worker in self.workers if worker.working]:
            self._befall_worker(kind, rng.choice(workers), seconds)

    def _befall_queue(self, kind, seconds):
        point = "sent" if kind == "cut sender" else self.rng.choice(["a", *self.bus.queues])
        queue, long = self.bus.queues.get(point), seconds + self.rng.uniform(1, 6)
        if kind == "replay":
            queue.replay()
        elif kind == "lag consumer":
            queue.lag(long)
        elif kind in ("stall consumer", "trim backlog"):
            queue.stall(long)
            if kind == "trim backlog":
                self.clock.after(self.rng.uniform(0.5, 1) * long, queue.trim)
        elif workers := self._working(point):
            kind = "cut link" if kind == "cut sender" else kind.replace("consumer", "worker")
            self._befall_worker(kind, self.rng.choice(workers), long)

    def _befall_worker(self, kind, worker, seconds):
        now = self.clock.now
        if kind in ("kill worker", "replace worker"):
            worker.kill() if kind == "kill worker" else worker.after(0, worker.leave)
            again = max(0, worker.resumes - now) + self.rng.choice([0.01, seconds / 2])
            self.expect(now + again)
            self.clock.after(again, self._start_worker, worker.point, worker.slot)
        elif kind == "pause worker":
            worker.pause(seconds)
        elif kind == "cut link":
            worker.cut(seconds)
        elif kind == "slow link":
            self.clock.note(f"{worker.name} has a slow link for {seconds:.2f} s")
            worker.link.slow_until = now + seconds
        elif kind == "damage ring":
            worker.to_damage = True
        elif worker.probes:
            self._start_worker(worker.point, None).cut(seconds)
        self.truth.disturb(now + seconds)

    def _working(self, point):
        return [worker for worker in self.workers if worker.working and worker.point == point]

    def _restart_sender(self, seconds):
        for worker in self._working("sent")[:1]:
            self._befall_worker("replace worker", worker, seconds)

    def _count_again(self, seconds):
        for worker in self._working("sent")[:1]:
            worker.numbers.start_again()

    def _drop_a_burst(self, seconds):
        self.bus.full_until = self.clock.now + seconds / 4

    def _hold_back_the_first_messages(self, seconds):
        seconds = self.scenario.deadline + self.rng.uniform(2, 4)
        if self.bus.queues:
            self.bus.queues["a"].stall(seconds)
            self.clock.after(seconds + 0.05, self.bus.queues["a"].replay)
        else:
            self.bus.down_until = seconds

    def _run_job(self, point, seconds):
        """One more worker, which leaves after this time."""
        worker = self._start_worker(point, None)
        worker.after(seconds, lambda: worker.working and worker.leave())
        self.expect(self.clock.now + seconds)
        self.truth.disturb(self.clock.now + seconds)

    def _second_sender(self, seconds):
        self._run_job("sent", seconds)

    def _jobs_in_turn(self, point, seconds):
        """The point's workers leave. Two jobs follow one after the other, and then new workers."""
        leaving, start = self._working(point), self.clock.now
        for worker in leaving:
            worker.after(0, worker.leave)
            start = max(start, worker.resumes)
        for _ in range(2):
            start += self.rng.choice([0.05, 0.5])
            self.clock.at(start, self._run_job, point, seconds / 4)
            start += seconds / 4
        for worker in [worker for worker in leaving if worker.slot is not None]:
            self.clock.at(start + 0.05, self._start_worker, point, worker.slot)
        self.expect(start + 1)

    def _short_jobs(self, seconds):
        self._jobs_in_turn(self.rng.choice(["sent", "a"]), seconds)

    def _stop_programs(self, seconds):
        """They say goodbye, so that the daemon will miss nobody when their spool is deleted."""
        for worker in [worker for worker in self.machine.workers.values() if worker.working]:
            self._stopped.append(worker)
            worker.after(0, worker.leave)

    def _leave_spool_unread(self, seconds):
        """Nothing reads the spool while the daemon is down. Jobs run, and then it is deleted."""
        self.machine.stop_agent(seconds)
        complete = self.roster.complete_until(self.workers)
        for point, place in self.scenario.places.items():
            if place.audited and not place.tapped:
                self._run_job(point, seconds / 2)
        self.clock.after(0.9 * seconds, self._delete_spool, min(complete, self._killed_at))

    def _delete_spool(self, complete):
        """As a reboot does, this ends the programs too. Others take their places."""
        now, places = self.clock.now, self.scenario.places
        self.clock.note("the spool is deleted")
        ended, self._stopped = self.machine.delete() + self._stopped, []
        for worker in ended:
            if worker.slot is not None:
                self.clock.after(0.01, self._start_worker, worker.point, worker.slot)
        self.truth.darken(None, complete - 1, now)
        for point in self.truth.ready:
            if not all(places[each].tapped for each in (point, places[point].after or point)):
                self.truth.gaps[point] = now

    def _crowd(self, seconds):
        """So many workers join one point that they alone are as many as the forwarder reads."""
        point = self.rng.choice(["sent", "a"])
        for _ in range(self.scenario.max_rings):
            self._run_job(point, 2 + seconds)

    def _reload(self, kind):
        scenario, now = self.scenario, self.clock.now
        self.clock.note(f"the daemon reloads: {kind}")
        scenario.max_named += 1
        if kind == "change rules":
            scenario.canonical = "json" if scenario.canonical == "bytes" else "bytes"
            self.truth.rules_changed = now
        elif kind == "switch patience":
            scenario.patient, self.truth.switched["patience"] = not scenario.patient, now
        elif kind == "switch delivery":
            scenario.at_least_once, self.truth.switched["delivery"] = (
                not scenario.at_least_once,
                now,
            )
        elif kind == "add point" and not scenario.places["b"].audited:
            place = scenario.places["b"]
            place.audited = True
            slots = {worker.slot for worker in self.workers if worker.point == "b"}
            for slot in [slot for slot in range(place.workers) if slot not in slots]:
                self._start_worker("b", slot)
            self.truth.added["b"] = now
        self.truth.disturb(now)
        self.daemon.reload()


_OF_AREAS = {
    "restart sender": World._restart_sender,
    "count again": World._count_again,
    "drop a burst": World._drop_a_burst,
    "second sender": World._second_sender,
    "hold back the first messages": World._hold_back_the_first_messages,
    "short jobs": World._short_jobs,
    "crowd": World._crowd,
    "stop the programs": World._stop_programs,
}
_GOING_BACK = ("restore backup", "lose commits")
_HARMS = (*_GOING_BACK, "lose state")
_RESTARTS = ("kill daemon", "senders in turn", "delete spool", *_HARMS)
_RELOADS = ("reload", "add point", "change rules", "switch patience", "switch delivery")
_OF_THE_DAEMON = (*_RESTARTS, *_RELOADS, "pause daemon", "stutter daemon", "acknowledge")


def simulate(seed, areas=AREAS, *, thorough=False):
    """The world at its end. A Violation has the seed and the timeline."""
    world = World(seed, areas, thorough=thorough)
    try:
        world.run()
    except Exception as error:
        text = f"seed {seed}, at {world.clock.now:.3f} s: {error}\n{world.timeline()}"
        raise Violation(text) from (None if isinstance(error, Violation) else error)
    return world


def first_violation(seeds):
    """How many seeds it took to break a rule, and which; or None."""
    for count, seed in enumerate(seeds, 1):
        try:
            World(seed).run()
        except Violation as violation:
            return f"{count} seeds, {violation}"
    return None
