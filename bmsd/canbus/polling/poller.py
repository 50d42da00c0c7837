"""Which request is sent, and when none is. This writes to a vehicle's bus."""

import math
from collections import deque
from collections.abc import Sequence

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.frame import STANDARD_MASK, IdFilter, exact_filter, format_id
from bmsd.canbus.link.base import Link, Outgoing, word_of
from bmsd.canbus.polling.exchange import LONGEST_S, Exchange, Request, Result
from bmsd.canbus.polling.sleep import Sleep
from bmsd.config.polling import MOST_REQUESTS_A_SECOND

LISTEN_S = 2.0  # for another tester, before the first request on a link
YIELD_S = 60.0  # after another tester was last heard
TRIES = 3
SLOW_PERIOD_S = 60.0  # of a request that keeps failing while others are answered
_LOOK_S = 0.01  # between reads of the link while a reply is awaited; the pack waits for flow control
_MOST_WAITING = 1024
_ANY = (IdFilter(0, 0, False), IdFilter(0, 0, True))
_TESTERS = (
    exact_filter(0x7DF, False),
    IdFilter(0x7E0, 0x7F8, False),
    IdFilter(0x18DA00F0, 0x1FFE00F0, True),
)


class Pace:
    """The rate limit, shared by the packs on a link."""

    def __init__(self) -> None:
        self.free_s = -math.inf


class Poller:
    """One request at a time. It is handed the time, and does nothing between steps."""

    def __init__(self, decoder: PackDecoder, requests: Sequence[Request], link: Link, pace: Pace) -> None:
        self.requests, self._decoder, self._link, self._pace = requests, decoder, link, pace
        self._exchange: Exchange | None = None
        self._last = requests[0]
        self._sleep = Sleep(decoder.pack.poll_retry_s)
        self._replies: deque[tuple[float, int, bool, bytes]] = deque(maxlen=_MOST_WAITING)
        self._tester: tuple[float, str] | None = None  # when it was last heard, and where
        self._now_s = self._asked_s = -math.inf
        own = [exact_filter(*request.identifier) for request in requests]
        replies = [request.reply_filter for request in requests]
        link.listen([*own, *(_TESTERS if any(r.config.read for r in requests) else ())], self._hear_tester)
        link.listen(replies, lambda *frame: self._replies.append(frame))

    @property
    def hindrance(self) -> str | None:
        """What a person should look into. A sleeping pack is none."""
        if self._tester:
            return f"another tester is heard on {self._tester[1]}, so nothing is asked until it has left"
        refused = (r for r in self.requests if r.refusal)
        return "; ".join(f"the pack refuses {r.name} with {r.refusal}" for r in refused) or None

    def step(self, now_s: float) -> float:
        """Do what is due, and return when the next thing is."""
        self._now_s = now_s
        if self._tester and now_s - self._tester[0] >= YIELD_S:
            self._tester = None
        while self._replies:
            self._hear_reply(*self._replies.popleft())
        if self._exchange and (result := self._exchange.outcome(now_s)):
            self._finish(self._exchange.request, result)
        if self._sleep.since_s is not None and self._sleep.is_over(now_s):
            self._wake()
        is_asleep = self._sleep.since_s is not None
        self._decoder.why_unasked = "polling has stopped, as the pack does not answer" * is_asleep
        if self._tester or is_asleep or self._link.fault:
            self._exchange = None
            return math.inf
        if self._exchange is None:
            request = self._next(now_s)
            due_s = max(request.due_s, self._pace.free_s, self._link.opened_s + LISTEN_S)
            if now_s < due_s:
                return due_s
            self._asked_s, self._pace.free_s = now_s, now_s + 1 / MOST_REQUESTS_A_SECOND
            self._last, request.due_s = request, now_s + request.config.period_s
            self._exchange = Exchange(request, now_s, self._send)
        return now_s + _LOOK_S

    def _next(self, now_s: float) -> Request:
        """The longest due. But a slow pack's current must not wait behind a whole round of its cells."""
        period_s = self._last.config.period_s
        urgent = [r for r in self.requests if r.due_s <= now_s and r.config.period_s < period_s]
        return min(urgent or self.requests, key=lambda request: request.due_s)

    def _send(self, can_id: int, data: bytes) -> None:
        self._link.send(
            self._now_s, Outgoing(word_of(can_id, can_id > STANDARD_MASK), data, False, lambda _: None)
        )

    def _hear_tester(self, time_s: float, can_id: int, is_extended: bool, data: bytes) -> None:
        # Some packs are asked, and answer, on one identifier.
        if not any(request.reply_filter.matches(can_id, is_extended) for request in self.requests):
            self._tester, self._exchange = (time_s, format_id(can_id, is_extended)), None

    def _hear_reply(self, time_s: float, can_id: int, is_extended: bool, data: bytes) -> None:
        askers = [request for request in self.requests if request.reply_filter.matches(can_id, is_extended)]
        if self._is_for_another(time_s, askers, data):
            self._tester, self._exchange = (time_s, format_id(can_id, is_extended)), None
        elif self._exchange and self._exchange.request in askers and time_s >= self._asked_s - _LOOK_S:
            self._exchange.hear(time_s, data)

    def _is_for_another(self, time_s: float, askers: list[Request], data: bytes) -> bool:
        """Behind a gateway, another tester shows only in the replies that it gets."""
        if not (askers[0].config.read and len(data) > 2 and data[0] >> 4 <= 1):
            return False
        start = data[2:] if data[0] >> 4 or not data[0] else data[1:]
        is_ours = start[0] == 0x7F or any(request.is_echoed_in(start) for request in askers)
        return not is_ours or time_s - self._asked_s > LONGEST_S

    def _finish(self, request: Request, result: Result) -> None:
        self._exchange = None
        if result is Result.ANSWERED:
            request.failures, request.was_answered, request.refusal = 0, True, None
            self._sleep.answered()
            for each in self.requests:
                each.misses = 0
            return
        request.failures += 1
        request.misses += 1
        # A request that this pack never took says nothing of whether it is awake.
        tells = request.was_answered or not any(each.was_answered for each in self.requests)
        if tells and request.misses >= TRIES:
            self._sleep.begin(self._now_s)
            self._link.listen(_ANY, self._sleep.hear)
        elif request.failures >= TRIES and (request.misses < request.failures or not tells):
            request.due_s = max(request.due_s, self._now_s + SLOW_PERIOD_S)

    def _wake(self) -> None:
        self._sleep.since_s = None
        self._link.ignore(self._sleep.hear)
        for request in self.requests:
            request.due_s, request.failures, request.misses = self._now_s, 0, 0
