"""Follows the publishers' own numbers at the sending tap, by connection and topic."""

import math
from collections import deque
from collections.abc import Collection, Container

from auditd.audit.counter import MAX_TOPIC, Counter, News
from auditd.kernel.table.records import When
from auditd.ledger import Cause
from auditd.protocol import marks
from auditd.protocol.rules import Raw

# Counters at one point, at some 500 bytes each.
MAX_COUNTERS = 100_000
# A publisher has one counter for all topics, once so many have carried on from another's number.
_SHARED_AFTER = 8
# A connection that has carried so many messages, and none of a topic, is taken not to have it.
_KNOWN_AFTER = 1_000
# Counters that are kept after their connections have ended.
_MAX_ENDED = 256


class _Publisher:
    def __init__(self) -> None:
        self.counters: dict[bytes, Counter] = {}
        # While its numbers only rise, across topics too, they may all be of this one counter.
        self.overall: Counter | None = None
        self.rising, self.carried_on = True, 0
        self.messages = 0


class Numbering:
    def __init__(self, spec: str, deadline: float) -> None:
        self._reader, self.deadline = marks.MarkReader(spec), deadline
        self._publishers: dict[int, _Publisher] = {}
        self._by_tag: dict[str, dict[Counter, None]] = {}
        self._count = 0
        # The counters of connections that have ended, and when. Their last sends may be unseen.
        self._ended: deque[tuple[Counter, float]] = deque(maxlen=_MAX_ENDED)
        self.connections = 0  # that the point has, with those that have carried nothing yet
        self._news: list[News | Counter] = []
        # Since they were last taken: messages without a number, and those of no counter.
        self.unreadable = self.untracked = 0

    def follow(self, peer: int, messages: Collection[Raw], when: When) -> list[News | Counter]:
        """Take in what came next from one connection. A new counter is news too."""
        if (publisher := self._publishers.get(peer)) is None:
            publisher = self._publishers[peer] = _Publisher()
        publisher.messages += len(messages)
        read, topic_of, counters = self._reader.number, self._reader.topic, publisher.counters
        for message in messages:
            if (number := read(message)) is None:
                self.unreadable += 1
                continue
            topic = topic_of(message)
            if len(topic) > MAX_TOPIC:
                topic = topic[:MAX_TOPIC] + marks.topic_tag(topic).encode()
            counter = counters.get(topic)
            if publisher.rising and self._follow_overall(publisher, counter, number, when):
                continue
            if counter is None:
                counter = Counter(topic_of(message), number, when, self._reader.modulus)
                self._add(publisher, topic, counter)
            elif number == counter.last + 1:
                counter.last, counter.time = number, when.earliest
            else:
                self._news += counter.jump(number, when, self.deadline)
        news, self._news = self._news, []
        return news

    def _follow_overall(
        self, publisher: _Publisher, counter: Counter | None, number: int, when: When
    ) -> bool:
        """True if the topic's own counter need not be asked."""
        if (overall := publisher.overall) is None:
            publisher.overall = Counter(None, number, when, self._reader.modulus)
            return False
        if publisher.carried_on >= _SHARED_AFTER:
            if number != overall.last + 1:
                self._news += overall.jump(number, when, self.deadline)
        elif number <= overall.last:
            publisher.rising = False
            return False
        else:
            other_topic = counter is None or counter.last != overall.last
            publisher.carried_on += other_topic and number == overall.last + 1
            if publisher.carried_on >= _SHARED_AFTER:
                self._remove(publisher)
                self._add(publisher, b"", overall)
            elif counter is not None and other_topic:  # only what is missing by both views
                self._news += overall.jump(number, when, self.deadline)
                counter.last, counter.time = number, when.earliest
                return True
        overall.last, overall.time = number, when.earliest
        return publisher.carried_on >= _SHARED_AFTER

    def _add(self, publisher: _Publisher, topic: bytes, counter: Counter) -> None:
        if self._count >= MAX_COUNTERS:
            self.untracked += 1
            return
        self._count += 1
        self._news.append(counter)
        publisher.counters[topic] = counter
        self._by_tag.setdefault(counter.tag, {})[counter] = None

    def _remove(self, publisher: _Publisher) -> None:
        for counter in publisher.counters.values():
            del self._by_tag[counter.tag][counter]
            if not self._by_tag[counter.tag]:
                del self._by_tag[counter.tag]
        self._count -= len(publisher.counters)
        publisher.counters.clear()

    def forget(self, peer: int, now: float = -math.inf) -> None:
        """The connection has ended, and all of it has been read."""
        if (publisher := self._publishers.pop(peer, None)) is not None:
            self._ended.extend((counter, now) for counter in publisher.counters.values())
            self._remove(publisher)

    def keep_only(self, peers: Container[int]) -> None:
        for peer in [peer for peer in self._publishers if peer not in peers]:
            self.forget(peer)

    def hidden(self, mark: str, earliest: float, latest: float) -> Cause | None:
        """Whether the tap may have missed a message of these times, in no gap that has shown."""
        digits, _, tag = mark.partition("/")
        if mark == marks.UNKNOWN:
            counters = (counter for tagged in self._by_tag.values() for counter in tagged)
            return (
                Cause.AHEAD_OF_TAP if any(counter.time <= latest for counter in counters) else None
            )
        try:
            number = int(digits)
        except ValueError:
            return None
        alike = [*self._by_tag.get(tag, ()), *self._by_tag.get("", ())]
        since = earliest - self.deadline
        ended = [it for it, end in self._ended if end >= since and it.tag in (tag, "")]
        if not alike or any(counter.may_come_to(number, latest) for counter in alike + ended):
            return Cause.AHEAD_OF_TAP
        if self._may_be_new_topic(alike):
            return Cause.AHEAD_OF_TAP
        started = any(counter.started_after(number, since) for counter in alike)
        return Cause.BEFORE_TAP if started else None

    def _may_be_new_topic(self, counters: list[Counter]) -> bool:
        """Whether another publisher may have the topic of these counters, though none was seen."""
        has_one = set(counters)
        known = sum(
            publisher.messages >= _KNOWN_AFTER
            or not has_one.isdisjoint(publisher.counters.values())
            for publisher in self._publishers.values()
        )
        return known < self.connections
