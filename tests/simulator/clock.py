"""Made-up time, and processes that can be paused and killed in it."""

import heapq
import itertools

# Each event takes this long, so that no two things happen at one moment.
_INSTANT = 1e-6


class Clock:
    def __init__(self):
        self.now = 0.0
        self.notes = []
        self._due, self._order = [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._due, (time, next(self._order), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def run(self, until):
        """`until` is asked before each event."""
        while self._due and self._due[0][0] <= until():
            time, _, action, arguments = heapq.heappop(self._due)
            self.now = max(time, self.now + _INSTANT)
            action(*arguments)

    def note(self, text):
        self.notes.append((self.now, text))


class Process:
    def __init__(self, clock, name):
        self.clock, self.name = clock, name
        self.alive, self.resumes = True, -1e9
        self.paused_at, self._held = -1e9, []

    def at(self, time, action, *arguments):
        """Do something as this process: not once it is dead, and not until it runs again."""
        self.clock.at(time, self._run, action, arguments)

    def after(self, seconds, action, *arguments):
        self.at(self.clock.now + seconds, action, *arguments)

    def _run(self, action, arguments):
        if self.clock.now < self.resumes or self._held:
            if not self._held:
                self.clock.at(self.resumes, self._resume)
            self._held.append((action, arguments))
        elif self.alive:
            action(*arguments)

    def _resume(self):
        if self.clock.now < self.resumes:
            return self.clock.at(self.resumes, self._resume)
        held, self._held = self._held, []
        for action, arguments in held:
            self.clock.now += _INSTANT
            if self.alive:
                action(*arguments)

    def pause(self, seconds):
        self.clock.note(f"{self.name} is paused for {seconds:.2f} s")
        if self.clock.now >= self.resumes:
            self.paused_at = self.clock.now
        self.resumes = max(self.resumes, self.clock.now + seconds)
