"""Made-up time, and processes that can be paused and killed in it."""

import heapq
import itertools
import math

# Each event takes this long, so that no two things happen at one moment.
_INSTANT = 1e-6


class Clock:
    def __init__(self):
        self.now = 0.0
        self.notes = []
        self.stopped = False
        self._due, self._order = [], itertools.count()

    def schedule(self, time, process, action, arguments):
        heapq.heappush(self._due, (time, next(self._order), process, action, arguments))

    def at(self, time, action, *arguments):
        self.schedule(time, None, action, arguments)

    def after(self, seconds, action, *arguments):
        self.schedule(self.now + seconds, None, action, arguments)

    @property
    def next_time(self):
        return self._due[0][0] if self._due else math.inf

    def run(self, until):
        due = self._due
        while due and due[0][0] <= until and not self.stopped:
            time, _, process, action, arguments = heapq.heappop(due)
            soonest = self.now + _INSTANT
            self.now = time if time > soonest else soonest
            if process is None:
                action(*arguments)
            elif self.now < process.resumes or process.held:
                process.hold(action, arguments)
            elif process.alive:
                action(*arguments)

    def stop(self):
        self.stopped = True

    def note(self, text):
        self.notes.append((self.now, text))


class Process:
    def __init__(self, clock, name):
        self.clock, self.name = clock, name
        self.alive, self.resumes = True, -1e9
        self.paused_at, self.held = -1e9, []

    def at(self, time, action, *arguments):
        """Do something as this process: not once it is dead, and not until it runs again."""
        self.clock.schedule(time, self, action, arguments)

    def after(self, seconds, action, *arguments):
        self.clock.schedule(self.clock.now + seconds, self, action, arguments)

    def hold(self, action, arguments):
        """Something is due while the process is paused."""
        if not self.held:
            self.clock.at(self.resumes, self._resume)
        self.held.append((action, arguments))

    def _resume(self):
        if self.clock.now < self.resumes:
            return self.clock.at(self.resumes, self._resume)
        held, self.held = self.held, []
        for action, arguments in held:
            self.clock.now += _INSTANT
            if self.alive:
                action(*arguments)

    def pause(self, seconds):
        self.clock.note(f"{self.name} is paused for {seconds:.2f} s")
        if self.clock.now >= self.resumes:
            self.paused_at = self.clock.now
        self.resumes = max(self.resumes, self.clock.now + seconds)
