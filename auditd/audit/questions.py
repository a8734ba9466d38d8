"""Questions to probes. Each is put again on every new connection, while its probe lives."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count

from auditd.audit.actions import Action, Send
from auditd.audit.probed import ProbedPoint
from auditd.protocol import wire


@dataclass(eq=False)
class Request:
    point: ProbedPoint
    probe: bytes
    question: wire.Question
    asked: float | None = None
    routes: list[bytes] = field(default_factory=list)
    # The answer, or why there will be none.
    outcome: wire.Answer | str | None = None


class Questions:
    def __init__(self, routes: Mapping[bytes, bytes], actions: list[Action]) -> None:
        """`routes` has the present connection of each probe."""
        self.answered = False  # since the last `press`
        self._routes, self._actions = routes, actions
        self._numbers = count(1)
        self._waiting: dict[int, Request] = {}

    def ask(
        self, point: ProbedPoint, probe: bytes, make: Callable[[int], wire.Question]
    ) -> Request:
        request = Request(point, probe, make(next(self._numbers)))
        if probe in point.state.live:
            self._waiting[request.question.request] = request
        else:
            request.outcome = "a probe is gone"
        return request

    def cancel(self, requests: Iterable[Request]) -> None:
        for request in requests:
            self._waiting.pop(request.question.request, None)

    def take_answer(self, route: bytes, answer: wire.Answer) -> None:
        if (request := self._waiting.get(answer.request)) and route in request.routes:
            self._close(request, answer)
            self.answered = True

    def press(self, now: float, patience: float) -> None:
        """Send what has not been sent on its probe's connection, and give up on the hopeless."""
        self.answered = False
        for request in list(self._waiting.values()):
            request.asked = now if request.asked is None else request.asked
            if request.probe not in request.point.state.live:
                self._close(request, "a probe is gone")
            elif now > request.asked + patience:
                self._close(request, "a probe did not answer")
            elif (route := self._routes.get(request.probe)) and route not in request.routes:
                request.routes.append(route)
                self._actions.append(Send(route, request.question))

    def _close(self, request: Request, outcome: wire.Answer | str) -> None:
        request.outcome = outcome
        self.cancel([request])
